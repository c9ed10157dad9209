import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayesmeth import InputError, Model
from bayesmeth.model.formula import parse_formula

BASE = Model(response={"family": "binomial"})


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("1", []),
        ("1 + b + a + b", ["b", "a"]),
        ("a * b", ["a", "b", "a:b"]),
        ("(a + b + c)**2 - a:c", ["a", "b", "c", "a:b", "b:c"]),
        ("`a b` + log(`c-d`+1) + gene.body", ["a b", "log(`c-d` + 1)", "gene.body"]),
        ("I((a > 1) & ~b) + {a * 2}", ["I((a > 1) & ~b)", "a * 2"]),
    ],
)
def test_terms_and_their_spelling(formula, names):
    model = BASE.with_terms(formula)
    assert [term.name for term in model.covariates.terms] == names
    assert [term.name for term in model.with_terms(names).covariates.terms] == names


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("", "empty"),
        ("a - 1", "intercept"),
        ("y ~ a", "covariates alone"),
        ("a +", "cannot read"),
        ("log(a", "cannot read"),
        ("2:a", "not a term"),
        ("lg(a)", "did you mean 'log'"),
        ("log(a, 2)", "one argument"),
        ("log(C(a))", "outermost"),
        ("I(a[0])", "compute it as a column"),
        ("I([x for x in a])", "compute it as a column"),
        ("I(lambda: 1)", "compute it as a column"),
        ("a.sum()", "not a transform"),
        ("I(a @ b)", "unknown operator"),
        ("*".join(f"x{i}" for i in range(30)), "over 2000 terms"),
        ("(a + b + c)**40", "over 2000 terms"),
    ],
)
def test_refusals(formula, expected):
    with pytest.raises(InputError, match=expected):
        BASE.with_terms(formula)


def test_a_formula_is_never_run(tmp_path):
    marker = tmp_path / "ran"
    for call in (f"open('{marker}', 'w')", f"np.save('{marker}', 1)"):
        for formula in (call, f"I({call})", f"{{{call}}}"):
            with pytest.raises(InputError, match="not a transform"):
                BASE.with_terms(formula)
    assert not list(tmp_path.iterdir())


@settings(max_examples=400)
@given(
    st.lists(st.sampled_from([*"ab12+-*/:^()`{}[]~|.,' ", "**", "log(", "I(", "%in%"]), max_size=8)
)
def test_any_text_gives_terms_or_a_reason(pieces):
    try:
        terms = parse_formula("".join(pieces))
    except ValueError as error:
        assert type(error) is ValueError
        assert "\n" not in str(error)
    else:
        again = parse_formula(" + ".join(term.source for term in terms) or "1")
        assert [term.key for term in again] == [term.key for term in terms]
