import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import cbook

import bayesmeth as bm
from bayesmeth.results import plots
from bayesmeth.results.figures import plain, save_png
from bayesmeth.results.plots import GenomeAxis
from bayesmeth.results.run import FinishedRun

pytestmark = pytest.mark.filterwarnings("ignore::bayesmeth.BayesmethWarning")
TERMS = ["CG", "DIST", "DT1", "constant"]
MODEL = bm.Model(
    response={"family": "binomial", "min_trials": 3},
    covariates={"formula": " + ".join(TERMS)},
    latent=[{"kind": "rw1", "by": "chrom"}],
)


@pytest.fixture(scope="module")
def sites():
    drawn = bm.simulate(600, chromosomes=2, seed=1).assign(constant=0.1)
    return drawn.sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def selection(sites):
    return bm.select(MODEL, sites, seed=1)


def drawn(axes, label):
    (values,) = [line.get_ydata() for line in axes.lines if line.get_label() == label]
    return np.asarray(values)[~np.isnan(values)]


def test_each_context_shows_its_own_sites_in_genome_order(selection, sites):
    table = sites.assign(mean=selection["mean"].values).sort_values(["chrom", "pos"])
    reads, *panels = bm.plot(selection, "sites", sites=sites).axes
    np.testing.assert_array_equal(drawn(reads, "all reads"), table["total"])
    for axes, (context, group) in zip(panels, table.groupby("context", observed=True), strict=True):
        assert axes.get_ylabel() == f"{context} methylation"
        np.testing.assert_allclose(drawn(axes, "posterior mean"), group["mean"], rtol=1e-6)
        naive = (group["methylated"] / group["total"]).dropna()
        np.testing.assert_allclose(drawn(axes, "naive"), naive, rtol=1e-6)
        assert len(drawn(axes, "imputed")) == (group["total"] < 3).sum()


def test_a_region_keeps_its_sites(selection, sites):
    reads = bm.plot(selection, "sites", sites=sites, region="2:100-300").axes[0]
    inside = sites[(sites["chrom"] == "chr2") & sites["pos"].between(100, 300)]
    np.testing.assert_array_equal(drawn(reads, "all reads"), inside.sort_values("pos")["total"])


def test_many_sites_are_averaged_in_windows_within_chromosomes(selection, sites, monkeypatch):
    monkeypatch.setattr(plots, "MOST_SINGLE_SITES", 100)
    monkeypatch.setattr(plots, "_SITES_A_WINDOW", 600)
    monkeypatch.setattr(GenomeAxis, "length", property(lambda _: 1e4, lambda *_: None), False)
    cg = bm.plot(selection, "sites", sites=sites).axes[1]
    in_cg = sites[sites["CG"] == 1]
    naive = (in_cg["methylated"] / in_cg["total"]).groupby(in_cg["chrom"], observed=True).mean()
    np.testing.assert_allclose(drawn(cg, "naive"), naive, rtol=1e-5)
    close_up = plots.busiest_region(FinishedRun(selection, sites), 50)
    reads = bm.plot(selection, "sites", sites=sites, region=close_up).axes[0]
    assert len(drawn(reads, "all reads")) == 50


@given(st.lists(st.tuples(st.sampled_from("abc"), st.integers(1, 10**9)), min_size=1, unique=True))
def test_the_axis_keeps_the_order_and_its_ticks_tell_true_positions(places):
    chrom, pos = map(np.array, zip(*places, strict=True))
    axis = GenomeAxis(pd.Categorical(chrom), pos.astype(float))
    assert (np.diff(axis.x[np.lexsort((pos, chrom))]) > 0).all()
    assert 0 < axis.x.min() <= axis.x.max() < axis.length
    for x, position in axis._ticks():
        site = abs(axis.x - x).argmin()
        assert x - axis.x[site] == pytest.approx(position - pos[site], abs=1e-3)


def test_a_long_gap_is_cut_out():
    pos = np.r_[1:101, 10**6 : 10**6 + 100].astype(float)
    assert GenomeAxis(pd.Categorical(["a"] * 200), pos).length < 220


def test_correlations_are_over_the_fitted_sites(selection, sites):
    axes = bm.plot(selection, "correlation", sites=sites).axes[0]
    matrix = axes.images[0].get_array()
    np.testing.assert_allclose(matrix[:3, :3], sites[sites["total"] >= 3][TERMS[:3]].corr())
    assert matrix.mask[3].all()
    assert [label.get_text() for label in axes.get_yticklabels()] == TERMS


def test_bars_and_cells_sit_by_their_terms(selection):
    axes = bm.plot(selection, "inclusion").axes[0]
    names = [label.get_text() for label in axes.get_yticklabels()]
    widths = [bar.get_width() for bar in axes.patches]
    assert widths == sorted(widths, reverse=True) == list(selection["inclusion"].sel(term=names))

    grid, bars = bm.plot(selection, "models").axes
    names = [label.get_text() for label in grid.get_xticklabels()]
    best = selection["models"].sel(term=names)[:12]
    np.testing.assert_array_equal(grid.collections[0].get_array(), best)
    assert [bar.get_width() for bar in bars.patches] == list(selection["probability"][:12])


def test_a_search_of_any_score_can_be_drawn_without_pyplot():
    pyplot = sys.modules.get("matplotlib.pyplot")
    before = pyplot and pyplot.get_fignums()
    found = bm.mjmcmc(lambda _: 0.0, 60, models=200, seed=1)
    count, share = bm.plot(found, "trace").axes[0].lines[0].get_data()
    np.testing.assert_allclose(share, count / 200)
    for kind in ("inclusion", "models"):
        assert bm.plot(found, kind)._repr_png_().startswith(b"\x89PNG")
    assert sys.modules.get("matplotlib.pyplot") is pyplot
    assert (pyplot and pyplot.get_fignums()) == before


@given(st.text("$\\x^{\n", max_size=40))
def test_no_name_is_read_as_mathematics(name):
    assert not cbook.is_math_text(plain(name))


@pytest.mark.filterwarnings("error:Glyph")
def test_awkward_names_are_drawn(selection):
    renamed = selection.assign_coords(term=["$x^$", "基因", "long" * 100, "_\\"])
    assert save_png(bm.plot(renamed, "inclusion")).startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("kind", "keywords", "cause"),
    [
        ("model", {}, "did you mean 'models'"),
        ("sites", {}, "sites="),
        ("trace", {"region": "chr1"}, "region"),
        ("sites", {"sites": True, "region": "chr9"}, "its chromosomes are chr1"),
    ],
)
def test_refusals(selection, sites, kind, keywords, cause):
    with pytest.raises(bm.InputError, match=cause):
        bm.plot(selection, kind, **{k: sites if k == "sites" else v for k, v in keywords.items()})


def test_a_fit_has_no_search_to_draw(sites):
    with pytest.raises(bm.InputError, match="select or mjmcmc"):
        bm.plot(bm.fit(MODEL, sites), "inclusion")
