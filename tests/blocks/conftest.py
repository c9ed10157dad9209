import pytest

import bayesmeth as bm
from bayesmeth._blocks import modes, routing, store, tiling
from bayesmeth.io import sites as site_tables
from bayesmeth.io import stream

LATENT = {
    "ou": {"kind": "ou", "over": "pos", "by": "chrom", "precision": {"gamma": [1, 1]}},
    "rw1": {"kind": "rw1", "over": "pos", "by": "chrom"},
    "iid": {"kind": "iid", "precision": {"gamma": [1, 0.15]}},
}


@pytest.fixture
def shrink(monkeypatch):
    """Scales every size down, so that 2,000 sites take the path of a genome."""

    def apply():
        for module, name, value in (
            (routing, "MANY_SITES", 2000),
            (routing, "MOST_ROWS_IN_MEMORY", 2500),
            (tiling, "BLOCK_SITES", 1024),
            (tiling, "_HALOS_A_BLOCK", 4),
            (modes, "_PILOT_SITES", 1500),
            (store, "PAGE_SITES", 700),
            (stream, "BLOCK_BYTES", 30_000),
            (site_tables, "GROUP_SITES", 1200),
            (site_tables, "BAND_SITES", 900),
        ):
            monkeypatch.setattr(module, name, value)

    return apply


@pytest.fixture(scope="session")
def model_of():
    def build(formula, *latent, response=None, **covariates):
        return bm.Model(
            response=response or {"family": "binomial"},
            covariates={"formula": formula, "precision": 0.01} | covariates,
            latent=[LATENT[each] if isinstance(each, str) else each for each in latent],
        )

    return build


@pytest.fixture(scope="session")
def sites():
    return bm.simulate(4000, latent="ou", decay=0.03, chromosomes=2, seed=1)
