"""`fit` and `select` by blocks, against the same data in memory."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesmeth as bm
from bayesmeth._blocks import modes, passes
from bayesmeth.methods import METHODS
from bayesmeth.model.spec import as_model
from bayesmeth.search.blocks import route_search

pytestmark = pytest.mark.filterwarnings("ignore::bayesmeth.BayesmethWarning")
LEVELS = ("mean", "lower", "upper", "p_methylated")


def assert_same_levels(found, expected, tolerance):
    for name in LEVELS:
        np.testing.assert_allclose(found[name], expected[name], atol=tolerance, err_msg=name)
    for name in ("imputed", "naive"):
        np.testing.assert_array_equal(found[name], expected[name])


@pytest.mark.parametrize("process", ["ou", "rw1", None])
def test_fit_agrees_with_memory(model_of, shrink, process):
    sites = bm.simulate(4000, latent=process or "iid", decay=0.03, chromosomes=2, seed=3)
    sites = sites.sample(frac=1, random_state=1)
    model = model_of("context + CODE", *filter(None, [process, "iid"]))
    expected = bm.fit(model, sites, seed=1, draws=4, threshold=0.3)
    shrink()
    found = bm.fit(model, sites, seed=1, draws=4000, threshold=0.3)
    assert "latent" in expected and "latent" not in found
    # What differs is that theta is normal here, and that sites take it at its mode.
    assert_same_levels(found["sites"], expected["sites"], 0.012)
    for name, drawn in found["posterior"].data_vars.items():
        mean, sd = (expected["posterior"][name].attrs[each] for each in ("mean", "sd"))
        assert drawn.attrs["mean"] == pytest.approx(mean, abs=0.2 * sd), name
        assert drawn.attrs["sd"] == pytest.approx(sd, rel=0.1), name
        assert drawn.mean() == pytest.approx(drawn.attrs["mean"], abs=5 * sd / np.sqrt(4000))
        assert drawn.std() == pytest.approx(drawn.attrs["sd"], rel=0.08)


@pytest.fixture(scope="module")
def weak(model_of):
    effects = {"CG": 3.0, "CHG": 0.12, "STRD": 0.08, "DT1": 0.1, "DT2": -0.1}
    sites = bm.simulate(3000, effects=effects, latent="ou", decay=0.03, chromosomes=2, seed=4)
    process = {"kind": "ou", "over": "pos", "by": "chrom", "decay": 0.03}
    formula = "CG + CHG + STRD + DT1 + DT2 + DT3"
    iid = {"kind": "iid", "precision": 4.0}
    model = model_of(formula, process | {"precision": {"gamma": [1, 1]}}, iid, precision=10.0)
    return model, sites, bm.select(model, sites, seed=1)


def evidence_by_model(result, name="log_evidence"):
    keys = map(bytes, result.models.values)
    return pd.Series(result[name].values, keys).sort_index()


def test_screening_keeps_inclusion_when_many_models_share_the_mass(weak, shrink):
    model, sites, expected = weak
    assert expected.probability[0] < 0.3
    shrink()
    calls = []
    found = bm.select(model, sites, models=6, seed=1, progress=lambda *call: calls.append(call))
    np.testing.assert_allclose(found.inclusion, expected.inclusion, atol=0.02)
    assert found.n_models == found.scored_in_full.sum() == 6 and found.n_screened == 64
    assert found.scored_in_full[0]
    assert_same_levels(found, expected, 0.01)
    done, total = np.array(calls).T
    assert (np.diff(done) >= 0).all() and (done[:-1] < total[:-1]).all() and done[-1] == total[-1]


@pytest.mark.parametrize(("most_work", "n_models"), [(4e7, 4), (1, 2)])
def test_scoring_in_full_is_bounded_whatever_the_budget(
    weak, shrink, monkeypatch, most_work, n_models
):
    model, sites, _ = weak
    shrink()
    limits = {"_MOST_WORK": most_work, "_FEWEST_IN_FULL": 2, "_MOST_IN_FULL": 4}
    for name, value in limits.items():
        monkeypatch.setattr(f"bayesmeth.search.blocks.{name}", value)
    assert bm.select(model, sites, models=50, seed=1, threshold=None).n_models == n_models


def test_all_scores_every_model_in_full(weak, shrink, model_of):
    model, sites, _ = weak
    model = model.with_terms("CG + CHG + STRD")
    expected = bm.select(model, sites, seed=1, threshold=None, rescore="laplace")
    shrink()
    found = bm.select(model, sites, models="all", seed=1, threshold=None, rescore="laplace")
    assert found.n_models == 8 and found.scored_in_full.all() and "mean" not in found
    np.testing.assert_allclose(evidence_by_model(found), evidence_by_model(expected), atol=0.05)
    assert found.laplace_error.item() == pytest.approx(expected.laplace_error.item(), abs=0.3)


@pytest.mark.parametrize("rescore", ["ep", "ep-corrected"])
def test_rescoring_and_the_model_prior(weak, shrink, rescore):
    model, sites, _ = weak
    tables = model.with_terms("CG + CHG * STRD").model_dump()
    tables["covariates"] |= {"always": ["CG"], "heredity": "strong"}
    model = bm.Model(**tables)
    expected = bm.select(model, sites, seed=1, threshold=None, rescore=rescore)
    shrink()
    found = bm.select(model, sites, seed=1, threshold=None, rescore=rescore)
    assert found.sizes["model"] == 5 and found.rescored[0] and found.attrs["method"] == rescore
    np.testing.assert_allclose(evidence_by_model(found), evidence_by_model(expected), atol=0.1)
    np.testing.assert_allclose(found.inclusion, expected.inclusion, atol=0.02)


def test_a_shared_precision_with_two_modes_is_summed_out(model_of, shrink):
    """A weak effect leaves it open whether the coefficients are switched off."""
    sites = bm.simulate(3000, effects={"CG": 0.15}, intercept=-1, latent="iid", seed=3)
    model = model_of("CG + STRD + CODE", "iid", precision={"gamma": [1, 5e-5]})
    expected = bm.select(model, sites, seed=1, threshold=None)
    shrink()
    for models in ("all", 1):
        found = bm.select(model, sites, models=models, seed=1, threshold=None)
        np.testing.assert_allclose(found.inclusion, expected.inclusion, atol=0.02)
        np.testing.assert_allclose(evidence_by_model(found), evidence_by_model(expected), atol=0.15)
    assert "far from normal" in bm.fit(model, sites, seed=1, draws=4).attrs["warnings"]


def test_a_rare_strong_effect_switches_the_coefficients_on(model_of, shrink):
    sites = bm.simulate(3000, effects={}, intercept=-1, latent="iid", seed=3)
    rare = sites.index.isin(range(150, 170))  # between the stretches of the first subsample
    sites = sites.assign(rare=rare, methylated=sites.methylated.mask(rare, sites.total * 4 // 5))
    model = model_of("rare", "iid", precision={"gamma": [1, 5e-5]})
    expected = bm.fit(model, sites, seed=1, draws=4)["posterior"]["rare"].attrs
    shrink()
    found = bm.fit(model, sites, seed=1, draws=4)["posterior"]["rare"].attrs
    assert found["mean"] == pytest.approx(expected["mean"], abs=0.2 * expected["sd"])


def test_nothing_to_select(sites, model_of, shrink):
    shrink()
    assert bm.select(model_of("1", "iid"), sites, threshold=None).probability.item() == 1


def test_thousands_of_tiny_contigs_and_unmethylated_ones(sites, model_of, shrink):
    contig = np.minimum(np.arange(len(sites)) // 3 * 2 + (np.arange(len(sites)) % 3 > 0), 2200)
    sites = sites.assign(chrom=[f"scaffold{n}" for n in contig])
    sites.loc[(contig % 5 == 0), "methylated"] = 0  # the one long contig too
    sites.loc[(contig % 7 == 0), ["methylated", "total"]] = 0
    model = model_of("CG + CHG", "ou", "iid")
    expected = bm.fit(model, sites, seed=1, draws=4)
    shrink()
    assert_same_levels(bm.fit(model, sites, seed=1, draws=4)["sites"], expected["sites"], 0.02)


def test_a_process_that_the_pilot_switches_off_is_found(model_of, shrink, monkeypatch):
    sites = bm.simulate(6000, latent="iid", iid_precision=10.0, seed=5)
    model = model_of("CG + CHG + CODE", {"kind": "iid"})
    shrink()
    off = [modes.InitialPoint(np.array([9.9]), np.array([-2.0, 3.0, 1.5, 1.5]))]
    monkeypatch.setattr(modes, "first_points", lambda _: off)
    assert 7 < bm.fit(model, sites, draws=4)["posterior"]["iid.precision"].attrs["mean"] < 15


def test_it_warns_of_cuts_separation_and_copies(model_of, shrink, monkeypatch):
    sites = bm.simulate(4000, latent="rw1", precision=1e5, seed=6)
    sites = sites.assign(methylated=sites.methylated * (1 - sites.DT4), copy=sites.CG, one=1.0)
    shrink()
    monkeypatch.setattr(modes, "_HALOS", (4,))
    with pytest.warns(bm.BayesmethWarning) as caught:
        fit = bm.fit(model_of("CG + DT4 + copy + one", "rw1"), sites, draws=4)
    said = " ".join(str(each.message) for each in caught)
    for words in (
        "overlap by 16 sites",
        "bound 'DT4' on one side",
        "'copy' equals 'CG'",
        ": 'one'",
    ):
        assert words in said
    assert fit["sites"].cut_error > 0.1 and "overlap" in json.loads(fit.attrs["warnings"])[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: s.assign(methylated=s.methylated.mask(s.index == 3210, 999)), "row 3210"),
        (lambda s: s.assign(CG=s.CG.mask(s.index == 2500)), "row 2500.*'CG' is missing"),
        (lambda s: s.drop(columns="CG"), "no column 'CG'"),
        (lambda s: s.assign(methylated=0), "count of zero"),
        (lambda s: s.assign(methylated=0, total=0), "nothing to fit"),
    ],
)
def test_bad_input(sites, model_of, shrink, change, message):
    shrink()
    with pytest.raises(bm.InputError, match=message):
        bm.fit(model_of("CG", "ou"), change(sites))


def test_a_checkpoint_resumes_and_refuses(weak, shrink, tmp_path, monkeypatch):
    model, sites, _ = weak
    shrink()
    path, made, summaries = tmp_path / "checkpoint", [], passes.Passes.summaries

    def counted(self, request):
        made.append(len(request.theta) > 1)
        if sum(made) == limit:
            raise KeyboardInterrupt
        return summaries(self, request)

    def run(model=model, sites=sites, **keywords):
        made.clear()
        return bm.select(model, sites, models=4, threshold=None, **keywords)

    monkeypatch.setattr(passes.Passes, "summaries", counted)
    limit = -1
    expected, in_all = run(seed=7), sum(made)
    limit = 9
    with pytest.raises(KeyboardInterrupt):
        run(seed=7, checkpoint=path)
    with np.load(path) as archive:
        assert len(archive["lengths"]) == 8
    limit = -1
    resumed = run(checkpoint=path, threads=1)
    assert sum(made) == in_all - 8
    xr.testing.assert_equal(resumed, expected)

    other = sites.assign(total=sites.total + (sites.index == 5))
    for name, keywords in {
        "table of sites": {"sites": other},
        "model": {"model": model.with_terms("CG")},
        "seed": {"seed": 8},
    }.items():
        with pytest.raises(bm.InputError, match=f"its {name} differs"):
            run(checkpoint=path, **keywords)
    path.write_text("notes of mine")
    with pytest.raises(bm.InputError, match="not a checkpoint"):
        run(checkpoint=path)
    assert path.read_text() == "notes of mine"


@pytest.mark.parametrize("precision", [1.0, {"gamma": [2, 2]}])
def test_a_product_is_coded_as_each_model_would_have_it(model_of, shrink, precision):
    effects = {"CG": 0.0, "DT1": 0.0}
    sites = bm.simulate(3000, effects=effects, latent="iid", seed=2)
    rng = np.random.default_rng(2)
    x = rng.normal(size=len(sites))
    logit = x * sites.context.map({"CG": 1.0, "CHG": -1.0, "CHH": 0.3}).astype(float)
    sites = sites.assign(x=x, methylated=rng.binomial(sites.total, 1 / (1 + np.exp(-logit))))
    sites["methylated"] = sites.methylated.mask(sites.index % 50 == 0)
    model = model_of("context * x", {"kind": "iid", "precision": 50.0}, precision=precision)
    expected = bm.select(model, sites, models="all", seed=1)
    shrink()
    found = bm.select(model, sites, models="all", seed=1)
    assert found.term[found.best_model].values.tolist() == ["context:x"]
    # Models that are 700 nats behind have a predicted correction, here held to 1% of that.
    for name, tolerance in (("log_evidence_laplace", 0.05), ("log_evidence", 7.0)):
        both = (evidence_by_model(each, name) for each in (found, expected))
        np.testing.assert_allclose(*both, atol=tolerance)
    assert_same_levels(found, expected, 0.01)


def test_error_rates_converge_where_most_sites_lie_at_the_floor(model_of, shrink, monkeypatch):
    """EP holds many weights at 0 there, and its evidence is then not stationary in the factors."""
    effects = {"CG": 4.0, "STRD": 0.3}
    sites = bm.simulate(2500, effects=effects, intercept=-6.5, latent="ou", decay=0.03, seed=5)
    sites["methylated"] += np.random.default_rng(1).binomial(sites.total - sites.methylated, 0.01)
    process = {"kind": "ou", "by": "chrom", "decay": 0.03, "precision": {"gamma": [1, 1]}}
    response = {"family": "binomial", "error_rates": [0.01, 0]}
    priors = {"precision": 0.3, "intercept": {"precision": 0.01}, "always": ["CG"]}
    model = model_of("CG + STRD", process, response=response, **priors)
    options = {"seed": 1, "threshold": None, "method": "ep", "rescore": "ep"}
    expected = bm.select(model, sites, **options)
    shrink()
    made, expand = [], passes.Passes.expand
    monkeypatch.setattr(passes.Passes, "expand", lambda *a: made.append(1) or expand(*a))
    found = bm.select(model, sites, **options)
    assert len(made) < 30
    np.testing.assert_allclose(evidence_by_model(found), evidence_by_model(expected), atol=0.05)


def test_a_search_goes_the_cheaper_way_unless_it_is_resumed(model_of, tmp_path):
    def by_blocks(model, n_sites, models=10_000, checkpoint=None):
        how = {"logic": False, "checkpoint": checkpoint}
        routed = route_search(model, sites[:n_sites], METHODS["laplace"], models, **how)
        return not isinstance(routed, pd.DataFrame)

    sites, paper = bm.simulate(20_000, seed=1), as_model("paper")
    assert not by_blocks(paper, 1502) and by_blocks(paper, 20_000)
    assert not by_blocks(paper, 20_000, 50) and not by_blocks(paper, 20_000, "all")
    assert by_blocks(as_model("methylome"), 1000) and not by_blocks(as_model("methylome"), 999)

    small = model_of("CG", "iid")
    options = {"seed": 1, "threshold": None, "rescore": "laplace"}
    bm.select(small, sites[:100], checkpoint=tmp_path / "in memory", **options)
    assert by_blocks(small, 20_000)
    assert not by_blocks(small, 20_000, checkpoint=tmp_path / "in memory")
