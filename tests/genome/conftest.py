import pytest

import bayesmeth as bm
from bayesmeth._api.methods import scale
from bayesmeth._genome import approach, blocks, coding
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
            (scale, "MANY_SITES", 2000),
            (scale, "MOST_ROWS_IN_MEMORY", 2500),
            (blocks, "BLOCK_SITES", 1024),
            (blocks, "_HALOS_A_BLOCK", 4),
            (approach, "_PILOT_SITES", 1500),
            (coding, "PAGE_SITES", 700),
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
