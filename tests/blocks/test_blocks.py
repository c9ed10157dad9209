"""The store, the cuts, and the sum over blocks against a dense solve and the fit in memory."""

import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

import bayesmeth as bm
from bayesmeth._blocks import modes, tiling
from bayesmeth._blocks.coefficients import Profile
from bayesmeth._blocks.modes import InitialPoint
from bayesmeth._blocks.passes import Passes, PassProgress
from bayesmeth._blocks.store import Store, code
from bayesmeth._design.build import prepare
from bayesmeth._runtime.executor import Executor
from bayesmeth.io.sites import narrowest
from bayesmeth.methods import METHODS

NUMBERS = st.one_of(st.floats(), st.integers(-(2**33), 2**33).map(float), st.sampled_from([0, 1]))


@given(st.lists(st.lists(NUMBERS, min_size=1, max_size=8), min_size=1, max_size=5), st.data())
def test_a_store_returns_any_stretch_exactly(pages, data):
    whole = np.concatenate(pages, dtype=float)
    start = data.draw(st.integers(0, len(whole) - 1))
    stop = data.draw(st.integers(start + 1, len(whole)))
    with tempfile.TemporaryDirectory() as folder:
        store = Store(Path(folder) / "store")
        for page in pages:
            store.append({"x": np.array(page, dtype=float)})
        np.testing.assert_array_equal(store.read(start, stop)["x"], whole[start:stop])
    assert narrowest(np.array([0.0, 1.0])).itemsize == 1


@given(
    st.lists(st.integers(1, 300), min_size=1, max_size=8),
    st.floats(0, 1),
    st.integers(1, 60),
    st.integers(8, 100),
)
def test_every_site_counts_once_and_has_its_halo(lengths, share, halo, size):
    segment = np.repeat(np.arange(len(lengths)), lengths)
    fitted = np.random.default_rng(size).random(len(segment)) < share
    with tempfile.TemporaryDirectory() as folder:
        store = Store(Path(folder) / "store")
        store.append({"segment": segment, "size": fitted * 1.0})
        tiler = tiling.Tiler(store, 0, len(segment), linked=True)
    counted, cores, cuts = np.zeros(len(segment)), np.zeros(len(segment)), tiler.cuts(size)
    for first, end in zip(cuts, cuts[1:], strict=False):
        (_, start, stop), pieces, core = tiler.block(first, end, halo)
        cores[start:stop][core] += 1
        for sign, part in pieces:
            counted[start:stop][part] += sign
        before = (segment == segment[first]) & fitted
        assert before[start:first].sum() == min(halo, before[:first].sum())
        after = (segment == segment[end - 1]) & fitted
        assert after[end:stop].sum() == min(halo, after[end:].sum())
    assert (counted == 1).all() and (cores == 1).all()


def by_blocks(model, sites, folder, halo, method="laplace"):
    """The log evidence at fixed hyperparameters, and the measured error of the cuts."""
    coded = code(model, lambda: [sites], folder / f"{halo}{method}")
    tiled = tiling.tile([tiling.Tiler(coded.store, 0, len(sites), linked=True)], halo)
    passes = Passes(coded, Executor(1), PassProgress(1, {}, None), None, tiled.blocks)
    passes = passes.by(METHODS[method].engine)
    start = InitialPoint(np.empty(0), np.zeros(1 + len(coded.shell.columns)))
    (mode,) = modes.modes_of(passes, passes.axes(), [start], probing=False)
    passes = passes.given(mode.covariance).with_slopes(mode.coefficients, mode.theta)
    (mode,) = modes.modes_of(passes, passes.axes(), [mode], probing=False)
    assert len(tiled.trials) >= 2
    return mode.log_mass, modes.cut_errors(passes, tiled.trials, passes.axes(), mode).sum()


def fixed(kind, **more):
    return {"kind": kind, "over": "pos", "by": "chrom"} | more


def test_gaussian_evidence_is_the_dense_density(model_of, monkeypatch, tmp_path):
    monkeypatch.setattr(tiling, "BLOCK_SITES", 200)
    monkeypatch.setattr(tiling, "_HALOS_A_BLOCK", 1)
    sites = bm.simulate(800, latent="ou", seed=2)
    sites["y"] = sites.true_latent + sites.CG + np.random.default_rng(0).normal(size=800)
    response = {"family": "gaussian", "value": "y", "precision": 1.0}
    process = fixed("ou", precision=2.0, decay=0.01)
    model = model_of("CG + STRD", process, response=response, intercept={"precision": 0.1})
    x, pos = sites[["CG", "STRD"]].to_numpy(float), sites.pos.to_numpy()
    covariance = 10 + 100 * x @ x.T + np.exp(-0.01 * abs(pos - pos[:, None])) / 2 + np.eye(800)
    exact = multivariate_normal(cov=covariance).logpdf(sites.y)
    assert by_blocks(model, sites, tmp_path, 64)[0] == pytest.approx(exact, abs=1e-6)
    # A halo that is far too short is wrong, and the trials show it.
    rough, measured = by_blocks(model, sites, tmp_path, 2)
    assert 0.05 < abs(rough - exact) < measured


@pytest.mark.parametrize("method", ["laplace", "ep", "ep-corrected"])
@pytest.mark.parametrize(
    ("process", "response"),
    [
        (fixed("rw1", precision=100.0), {"family": "binomial", "min_trials": 4}),
        (fixed("ar", order=2, precision=1.0, pacf=[0.8, 0.3]), {"family": "binomial"}),
        (
            fixed("ou", precision=1.0, decay=0.02),
            {"family": "poisson", "value": "methylated", "exposure": "total"},
        ),
    ],
)
def test_evidence_equals_that_in_memory(
    sites, model_of, shrink, tmp_path, process, response, method
):
    # Replicates, and columns that are collinear at a scale of 1e4.
    sites = sites.assign(pos=sites.pos // 2)
    formula = "CG + CHG + CODE + EXPR + EXPRa + EXPRg + EXPRd"
    model = model_of(formula, process, {"kind": "iid", "precision": 4.0}, response=response)
    expected = bm.evidence(
        model, sites, method=method if method != "laplace" else "ep"
    ).log_evidence
    if method == "laplace":
        with pytest.warns(bm.BayesmethWarning, match="Laplace evidence"):
            expected = bm.evidence(model, sites).log_evidence
    shrink()
    value, cut_error = by_blocks(model, sites, tmp_path, 256, method)
    assert value == pytest.approx(expected, abs=0.01)
    assert cut_error < 1e-3


def test_pages_are_coded_as_the_whole_table_is(sites, model_of, shrink, tmp_path):
    shuffled = sites.sample(frac=1, random_state=0)
    shuffled["kind"] = np.where(shuffled.pos > shuffled.pos.max() - 40, "a rare", shuffled.strand)
    formula = "context * STRD + kind + scale(log(center(EXPR) + 1e5)) + C(DT1 + CG) + center(pos)"
    model = model_of(f"{formula} + I(kind == 'a rare'):CG", "ou")
    design = prepare(model, shuffled)
    shrink()
    parts = [part for _, part in shuffled.groupby("chrom")]
    coded = code(model, lambda: parts, tmp_path / "store")
    stored = coded.store.read(0, len(sites))
    assert coded.shell.columns == design.columns
    x = np.array([stored[column] for column in range(len(design.columns))]).T
    np.testing.assert_allclose(x, design.x, atol=1e-9)
    np.testing.assert_allclose(coded.candidates.mean, design.x[design.fitted].mean(0), atol=1e-9)
    triangle, centred = coded.candidates.triangle, design.x[design.fitted] - coded.candidates.mean
    np.testing.assert_allclose(triangle @ triangle.T, centred.T @ centred, atol=1e-4)


@pytest.mark.parametrize("share", [0.2, 0.45, 0.5, 4.0])
def test_a_mode_is_found_from_a_kept_curvature_that_is_wrong(share):
    """At half the true curvature, plain Newton steps swing about the mode for ever."""
    true, one, none = np.array([[300.0, 40.0], [40.0, 9.0]]), np.eye(1), np.zeros((1, 2))

    def expand(axes, point, theta):
        value, still = -theta @ true @ theta / 2, np.zeros(1)
        found = Profile(theta, value, -true @ theta, value, still, still, one, still, none, None)
        return SimpleNamespace(profile=lambda _: found, summary=SimpleNamespace(extent=np.ones(1)))

    start = np.array([0.02, 0.2])
    initial = InitialPoint(start, np.zeros(1), modes.Hessian(share * true, none, start))
    mode = modes.optimise(expand, SimpleNamespace(embed=one), initial, same=np.inf)
    assert mode.theta @ true @ mode.theta < 0.2  # under half a standard deviation from the top
