"""Expressions against truth tables."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesmeth as bm
from bayesmeth._design.build import prepare
from bayesmeth._design.logic import OPERATORS, Expressions, count, join, spell
from bayesmeth.model.formula import parse_formula

NAMES = list("abcd")
TABLE = pd.DataFrame(itertools.product([False, True], repeat=4), columns=NAMES).assign(y=0.5)


def model(formula, **covariates):
    response = {"family": "gaussian", "value": "y"}
    return bm.Model(response=response, covariates={"formula": formula, **covariates})


def expressions(formula="a + b + c + d", table=TABLE, **covariates):
    return Expressions(prepare(model(formula, **covariates), table), table)


def every_tree(leaves):
    """Every binary tree on these leaves, with many repeats."""
    if len(leaves) == 1:
        yield from (leaves[0], -leaves[0])
    for size in range(1, len(leaves)):
        for left in itertools.combinations(leaves, size):
            right = [leaf for leaf in leaves if leaf not in left]
            for pair in itertools.product(every_tree(left), list(every_tree(right))):
                yield from (join(operator, pair) for operator in OPERATORS)


@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_the_prior_counts_each_function_once_with_its_negation(size):
    found = expressions()
    subsets = itertools.combinations(range(1, 5), size)
    distinct = {tree for leaves in subsets for tree in every_tree(leaves)}
    numbers = set(map(found.add, distinct))
    assert len(numbers) == len(distinct) / 2 == count(size, 4)
    assert sum(map(found.odds, numbers)) == pytest.approx(1)


@given(st.sampled_from(sorted(set(every_tree([1, 2, 3, 4])), key=str)))
def test_an_expression_reads_as_what_was_scored(tree):
    found = expressions()
    number = found.add(tree)
    term, column = found.term(number), found.column(number)
    np.testing.assert_array_equal(TABLE.eval(term.name), column)
    np.testing.assert_array_equal(prepare(model(term.name), TABLE).x[:, 0], column)
    given_values = TABLE.eval(spell(tree, [(name, f"not {name}") for name in NAMES]))
    assert (given_values == column).nunique() == 1
    assert term.name.count("not") <= 2


def test_what_the_data_make_equal_counts_once():
    table = TABLE[~(TABLE.a & TABLE.b)].assign(c=lambda t: ~t.a & ~t.b)
    found = expressions(table=table, always=["d"])
    assert found.add(("and", (1, -2))) == 0  # a and not b is a
    assert found.add(("or", (1, 2))) == 2  # a or b is not c
    assert found.add(("and", (1, 2))) is None and found.add(-4) is None

    longer = found.add(("and", (-1, -2, 4)))
    before = found.column(longer)
    assert found.add(("and", (3, 4))) == longer and len(found.leaves(longer)) == 2
    np.testing.assert_array_equal(table.eval(found.term(longer).name), found.column(longer))
    assert len(set(found.column(longer) == before)) == 1


def test_an_expression_ends_in_its_plainest_spelling_whichever_came_first():
    found = expressions(table=TABLE[~(TABLE.a & TABLE.b)].assign(c=lambda t: ~t.a & ~t.b))
    number = found.add(("and", (-1, -2, 4)))
    assert found.term(number).name == "a or b or not d"
    assert found.add(("or", (-3, -4))) == number and found.term(number).name == "c and d"


def test_a_term_of_the_formula_is_not_bred_again():
    assert expressions("a * b").add(("and", (1, 2))) == 2
    assert expressions("a * b", always=["a:b"]).add(("or", (-1, -2))) is None
    table = TABLE.assign(kind=np.where(TABLE.a, "u", np.where(TABLE.b, "v", "w")))
    for formula, number in ("a + kind + c", 0), ("kind + a + c", 1):
        found = expressions(formula, table)
        assert found.add(1) == number and found.odds(number) == 1 / found.n_leaves


def test_leaves_are_binary_terms_and_levels():
    table = TABLE.assign(x=np.arange(16.0), kind=np.resize(["u", "v w", "z"], 16))
    table = table.rename(columns={"a": "my a"})
    found = expressions("`my a` + x + I(x > 10) + kind + b:c", table)
    term = found.term(number := found.add(("and", (1, -2, -4))))
    assert found.n_leaves == 5
    assert term.name == "not `my a` or I(x > 10) or kind == 'v w'"
    np.testing.assert_array_equal(prepare(model(term.source), table).x[:, 0], found.column(number))
    with pytest.raises(bm.InputError, match="two or more binary"):
        expressions("b + x", table)


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("a + b and not c", ["a", "b and not c"]),
        ("(a or b):c + (not d)", ["not d", "(a or b):c"]),
        ("(a and b) + I(b & a) + (not a or not b) + (a or b)", ["a and b", "a or b"]),
        ("a + (not a) + (a and (a or b))", ["a"]),
        ("I(a > 1 and b) + (b and a > 1) + (b and a > 2)", ["I(a > 1 and b)", "b and a > 2"]),
        ("`x and y` + `not` + C(a) + a", ["x and y", "not", "C(a)", "a"]),
    ],
)
def test_a_formula_holds_each_expression_once(formula, names):
    terms = parse_formula(formula)
    assert [term.name for term in terms] == names
    assert [term.name for term in parse_formula(" + ".join(t.source for t in terms))] == names


def test_a_term_is_named_by_any_equivalent():
    assert model("a + (b and not c)", always=["I(c | ~b)"]).covariates.always == ("b and not c",)
    with pytest.raises(bm.InputError, match="put the logic in brackets"):
        model("a and b:c")
