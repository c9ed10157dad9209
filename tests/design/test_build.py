import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesmeth import BayesmethWarning, InputError, Model
from bayesmeth._design.build import prepare

pytestmark = pytest.mark.filterwarnings("error::bayesmeth.BayesmethWarning")


def model(formula="x", response=None, intercept="flat", **process):
    return Model(
        response=response or {"family": "binomial", "min_trials": 2},
        covariates={"formula": formula, "intercept": intercept},
        latent=[{"kind": "rw1", "by": "chrom"} | process],
    )


@pytest.fixture
def sites():
    return pd.DataFrame(
        {
            "chrom": ["b", "a", "a", "b", "a", "a", "b", "a"],
            "pos": [5, 9, 2, 1, 9, 4, 7, 12],
            "methylated": [1, 0, 3, 0, 2, 1, 0, 4],
            "total": [4, 2, 3, 0, 5, 1, 6, 4],
            "x": [0.5, 1.5, 2.0, 4.0, 3.0, 0.25, 8.0, 1.0],
            "on": [True, False, True, True, False, False, False, True],
            "context": ["CG", "CHH", "CHG", "CG", "CG", "CHH", "CHG", "CHH"],
        }
    )


def in_input_order(design):
    return design.x[np.argsort(design.row)]


def test_sites_are_sorted_along_chains_and_ties_keep_their_order(sites):
    design = prepare(model(), sites)
    assert design.row.tolist() == [2, 5, 1, 4, 7, 3, 0, 6]
    assert design.segment.tolist() == [0, 0, 0, 0, 0, 1, 1, 1]
    assert design.position.tolist() == [2, 4, 9, 9, 12, 1, 5, 7]
    assert design.fitted.tolist() == [True, False, True, True, True, False, True, True]
    assert design.value.tolist() == [3, 1, 0, 2, 4, 0, 1, 0]
    assert design.x[:, 0].tolist() == sites.x[design.row].tolist()


@given(st.permutations(range(12)))
def test_row_order_and_index_do_not_matter(order):
    sites = pd.DataFrame({"chrom": list("abc") * 4, "pos": range(12), "x": np.arange(12.0) ** 2})
    sites = sites.assign(methylated=sites.pos % 4, total=4, f=list("uv") * 6)
    clean, shuffled = (prepare(model("x * f"), table) for table in (sites, sites.iloc[order]))
    for name in ("x", "value", "segment", "position"):
        np.testing.assert_array_equal(getattr(shuffled, name), getattr(clean, name))
    np.testing.assert_array_equal(np.array(order)[shuffled.row], clean.row)


def test_chains_by_several_columns(sites):
    design = prepare(model(by=["chrom", "on"]), sites)
    assert design.row.tolist() == [5, 1, 4, 2, 7, 6, 3, 0]
    assert design.segment.tolist() == [0, 0, 0, 1, 1, 2, 3, 3]


@pytest.mark.parametrize(
    "formula",
    ["x * context", "x:context", "C(chrom) + log(x) + I(x**2 / 3)", "scale(x) + x:np.sqrt(x)"],
)
def test_columns_are_those_of_formulaic(sites, formula):
    expected = formulaic.model_matrix(formula, sites).iloc[:, 1:]
    design = prepare(model(formula), sites)
    assert design.columns == tuple(expected.columns)
    np.testing.assert_allclose(in_input_order(design), expected.to_numpy(float))


def test_comparisons_and_logic(sites):
    design = prepare(model('I((x > 1) & ~on) + I(context != "CG" or on)'), sites)
    expected = [(sites.x > 1) & ~sites.on, (sites.context != "CG") | sites.on]
    with pytest.warns(BayesmethWarning, match="never 'CpG'|constant"):
        prepare(model('I(context == "CpG")'), sites)
    np.testing.assert_array_equal(in_input_order(design).T, expected)


def test_a_factor_is_one_term_and_keep_drops_all_its_columns(sites):
    spec = Model(
        response={"family": "binomial"},
        covariates={"formula": "x + context + on", "always": "on", "inclusion": {"context": 0.2}},
    )
    design = prepare(spec, sites)
    assert design.term_of_column.tolist() == [0, 1, 1, 2]
    kept = design.keep(np.array([False, True, True]))
    assert kept.columns == ("context[T.CHG]", "context[T.CHH]", "on")
    assert (kept.always.tolist(), kept.inclusion.tolist()) == ([False, True], [0.2, 0.5])
    assert kept.fingerprint() == prepare(spec.with_terms("context + on"), sites).fingerprint()
    assert design.fingerprint() != prepare(spec, sites.assign(x=sites.x + 1e-9)).fingerprint()


def test_names_match_loosely_but_an_exact_one_wins(sites):
    loose = sites.rename(columns={"total": " Total ", "pos": "POS"}).assign(X=-sites.x)
    assert prepare(model(), loose).fingerprint() == prepare(model(), sites).fingerprint()


def test_a_factor_with_one_level_is_the_baseline(sites):
    sites["context"] = pd.Categorical(["CG"] * 8, categories=["CG", "CHG"])
    with pytest.warns(BayesmethWarning, match="constant"):
        design = prepare(model("context + x:context"), sites)
    np.testing.assert_array_equal(in_input_order(design).T, [np.zeros(8), sites.x])


def test_numbers_held_as_text_are_a_factor_with_a_warning(sites):
    text = sites.assign(x=["0.5", "2", "10", "2"] * 2, on=sites.on.astype(int).astype(str))
    with pytest.warns(BayesmethWarning, match="'x' holds numbers as text"):
        assert len(prepare(model("x"), text).columns) == 2
    assert len(prepare(model("C(x)"), text).columns) == 2
    assert len(prepare(model("x"), text.astype({"x": "category"})).columns) == 2
    np.testing.assert_array_equal(in_input_order(prepare(model("on"), text))[:, 0], sites.on)


def test_a_duplicated_covariate_is_legal_with_a_warning(sites):
    with pytest.warns(BayesmethWarning, match="'z' equals 'x'"):
        assert prepare(model("x + z"), sites.assign(z=sites.x)).x.shape == (8, 2)


def test_missing_values_and_zero_exposure_are_predicted(sites):
    sites["y"] = pd.array([1, None, 3, 0, 2, 1, 0, 4], dtype="Int64")
    poisson = {"family": "poisson", "value": "y", "exposure": "total"}
    for response, unfitted in [(poisson, [1, 3]), ({"family": "gaussian", "value": "y"}, [1])]:
        design = prepare(model(response=response), sites)
        assert sorted(design.row[~design.fitted]) == unfitted
        assert np.isfinite([design.value, design.size]).all()


@pytest.mark.parametrize(
    ("column", "value", "expected"),
    [
        ("methylated", 6, r"'methylated' \(6\) is above 'total' \(5\)"),
        ("methylated", -1, "negative"),
        ("methylated", 0.4, "0.4, not a whole number"),
        ("total", None, "'total' is missing"),
        ("total", "five", "'five', not a finite number"),
        ("x", None, "'x' is missing"),
        ("x", np.inf, "not a finite number"),
        ("x", "3,0", "among numbers"),
        ("pos", None, "'pos' is missing"),
        ("chrom", None, "'chrom' is missing"),
        ("context", " ", "'context' is missing"),
    ],
)
def test_a_bad_cell_is_named_with_its_row(sites, column, value, expected):
    sites[column] = sites[column].astype(object)
    sites.loc[4, column] = value
    with pytest.raises(InputError, match=f"row 4: .*{expected}") as caught:
        prepare(model("x + context"), sites)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("spec", "change", "expected"),
    [
        (model(), lambda s: s.iloc[:0], "no rows"),
        (model(), lambda s: s.to_dict(), "DataFrame"),
        (model("contxt"), lambda s: s, "no column 'contxt'.*did you mean 'context'"),
        (model(), lambda s: pd.concat([s, s.x], axis=1), "2 columns 'x'"),
        (model(by=[]), lambda s: s, "'b' and 'a' overlap.*by = \"chrom\""),
        (model(by="on"), lambda s: s, r'by = \["chrom", "on"\]'),
        (model(), lambda s: s.assign(total=1, methylated=0), "lower min_trials"),
        (model(), lambda s: s.assign(methylated=0), "count of zero.*intercept = "),
        (model(), lambda s: s.assign(methylated=s.total), "fully methylated"),
        (model("log(x - 1)"), lambda s: s, r"row 0 \(and 2 more\): log\(x - 1\) is nan"),
        (model("I(log(x - 1) > 0)"), lambda s: s, "is nan"),
        (model("I(x > 1 & on)"), lambda s: s.assign(on=s.x), "values of 0 or 1"),
        (model("Intercept"), lambda s: s.assign(Intercept=s.x), "rename"),
        (model("C(x)"), lambda s: s.loc[[0] * 600].assign(x=range(600)), "600 levels"),
    ],
)
def test_a_table_that_cannot_be_fitted_says_why(sites, spec, change, expected):
    with pytest.raises(InputError, match=expected):
        prepare(spec, change(sites))


def test_all_zero_counts_are_legal_under_a_proper_intercept(sites):
    design = prepare(model(intercept={"precision": 0.1}), sites.assign(methylated=0))
    assert design.fitted.sum() == 6


def test_the_papers_three_stretches_form_one_chain(real_data):
    design = prepare("paper", pd.read_csv(real_data / "data" / "arabidopsis.csv"))
    assert (design.x.shape, design.fitted.sum(), design.segment.max()) == ((1502, 17), 950, 0)


def test_a_covariate_of_lists_is_refused(sites):
    with pytest.raises(InputError, match="'x' holds lists"):
        prepare(model(), sites.assign(x=[[1, 2]] * len(sites)))


def test_positions_that_would_be_rounded_are_refused(sites):
    with pytest.raises(InputError, match="'pos' is beyond 1e15"):
        prepare(model(), sites.assign(pos=sites["pos"] + 2**60))


def test_a_missing_strand_group_points_to_annotate(sites):
    with pytest.raises(InputError, match="annotate derives it"):
        prepare(model(by="strand_group"), sites)
