"""The shipped default model, on what callers write."""

import numpy as np
import pandas as pd
import pytest

import bayesmeth as bm
from bayesmeth._core.marginals import mixture as explore
from validation import held_out

pytestmark = pytest.mark.filterwarnings("ignore::bayesmeth.BayesmethWarning")
COUNTS = ["chrom", "pos", "methylated", "total"]
SHAPES = {
    "counts only": lambda sites: sites[COUNTS],
    "one context": lambda sites: sites[sites.context == "CG"],
    "one site": lambda sites: sites[sites.total > 0][:1],
    "five sites": lambda sites: sites[:5],
    "a contig a site": lambda sites: sites.assign(chrom=[f"c{i}" for i in sites.index], pos=7),
    "no methylation": lambda sites: sites.assign(methylated=0),
    "full methylation": lambda sites: sites.assign(methylated=sites.total),
    "single cell": lambda sites: sites.assign(total=1, methylated=sites.methylated.clip(upper=1)),
    "amplicon": lambda sites: sites.assign(
        total=sites.total * 10**4, methylated=sites.methylated * 10**4
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_it_fits_any_table_of_counts(shape):
    whole = bm.simulate(300, latent="ou", seed=1)[[*COUNTS, "strand", "context"]]
    sites = SHAPES[shape](whole)
    found = bm.fit("methylome", bm.annotate(sites), draws=40, seed=0)["sites"]
    mean, lower, upper = (found[name].to_numpy() for name in ("mean", "lower", "upper"))
    assert ((lower >= 0) & (lower < upper) & (upper <= 1)).all()
    # With vague priors the fitted reads are close to the observed ones in sum.
    assert mean @ sites.total == pytest.approx(sites.methylated.sum(), abs=1, rel=1e-3)


def test_a_large_region_reaches_the_same_fit_by_way_of_laplace(monkeypatch):
    sites = bm.annotate(bm.simulate(1500, latent="ou", seed=2)[[*COUNTS, "strand", "context"]])
    direct = bm.fit("methylome", sites, draws=4)["sites"]
    monkeypatch.setattr(explore, "_LARGE", 0)
    found = bm.fit("methylome", sites, draws=4)["sites"]
    np.testing.assert_allclose(found["mean"], direct["mean"], atol=3e-3)


def test_the_smoother_weighs_by_distance_within_a_context():
    sites = pd.DataFrame(
        {
            "chrom": "1",
            "pos": [3, 4, 9],
            "context": ["CG", "CHH", "CG"],
            "methylated": [1, 2, 0],
            "total": 4,
        }
    )
    near = np.exp(-6 / 5)
    expected = [[1, 2, near], [4 + 4 * near, 4, 4 + 4 * near]]
    np.testing.assert_allclose(held_out.window_sums(sites, 5), expected)


def test_thinning_splits_the_reads_and_the_scores_are_per_read():
    sites = pd.DataFrame({"methylated": [3000, 0], "total": [4000, 6000]})
    kept, dropped = held_out.thin(sites, 0.25, np.random.default_rng(0))
    pd.testing.assert_frame_equal(kept + dropped, sites)
    np.testing.assert_allclose(kept, sites / 4, atol=4 * np.sqrt(6000 * 0.25 * 0.75))
    level = np.array([0.5, 0.1])
    assert held_out.log_loss(sites, level) == pytest.approx(-0.4 * np.log(0.5) - 0.6 * np.log(0.9))
    assert held_out.squared_error(sites, level) == pytest.approx(0.4 * 0.25 + 0.6 * 0.01)


@pytest.mark.parametrize(
    "name", ["dmrcaller_WT_Chr3.CX_report.txt.gz", "arabidopsis_chr1.CGmap.gz"]
)
def test_it_imputes_better_than_a_tuned_smoother(real_data, name):
    sites = bm.annotate(bm.read_sites(real_data / "samples" / "regions" / name).iloc[:15_000])
    training, test = held_out.hold_out(sites, seed=0)
    found = bm.fit("methylome", training, draws=4, seed=0)["sites"]
    assert found["imputed"].to_numpy()[test.total > 0].all()
    loss = held_out.log_loss(test, found["mean"].to_numpy())
    assert loss < held_out.best_smoother(training, test)
