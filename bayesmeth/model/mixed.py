"""A whole model as one formula, as lme4 and bambi write it, turned into the tables of a model file.

Nothing in it is run: its parts are split as text, and a term's arguments are read as literals.
"""

import ast
import re
from collections.abc import Mapping
from typing import Any

from bayesmeth._errors import InputError, suggest
from bayesmeth.families import FAMILIES
from bayesmeth.model.formula import parse_formula
from bayesmeth.model.priors import keyword
from bayesmeth.terms import TERMS
from bayesmeth.terms.base import ONES, Process

_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`|\|\||.""", re.DOTALL)
_CALL = re.compile(r"([\w.]*)\s*\((.*)\)", re.DOTALL)
_COLUMN = re.compile(r"`([^`]+)`|((?!\d)[\w.]+)")
_TABLES = ("version", "response", "covariates", "latent", "structures")
_OTHER_SPELLINGS = {
    "bernoulli": "binomial",
    "beta_binomial": "beta-binomial",
    "negativebinomial": "negative-binomial",
    "negative_binomial": "negative-binomial",
}
_TRUTHS = {"TRUE": True, "true": True, "FALSE": False, "false": False}
_EXAMPLE = '"y ~ x + (1 | group)"'
Table = dict[str, Any]


def tables_of(formula: Any, given: Mapping[str, Any]) -> Table:
    """`given` has tables to add to, keys of `[response]`, and `priors` by the name of a term."""
    if not isinstance(formula, str):
        raise InputError(f"a formula is text, as in {_EXAMPLE}, not a {type(formula).__name__}")
    tables = {name: given[name] for name in _TABLES if name in given}
    keys = {key: value for key, value in given.items() if key not in (*_TABLES, "priors")}
    try:
        if len(sides := _split(formula, "~")) != 2 or not all(sides):
            raise ValueError(f"write the response, a ~ and the terms, as in {_EXAMPLE}")
        covariates, latent = _right_side(sides[1])
        tables["response"] = _response(sides[0], _joined(keys, tables.get("response", {})))
        tables["covariates"] = _joined(covariates, tables.get("covariates", {}))
        if not isinstance(more := tables.get("latent", []), list | tuple):
            raise ValueError("latent must be a list of tables")
        tables["latent"] = [*_with_priors(latent, given.get("priors") or {}), *more]
    except ValueError as error:
        raise InputError(f"formula {formula!r:.100}: {error}") from None
    return tables


def _joined(first: Table, second: Any) -> Table:
    if not isinstance(second, Mapping):
        raise ValueError(f"expected a table of keys and values, got {second!r:.60}")
    for key in first.keys() & second.keys():
        raise ValueError(f"{key} is given twice; keep one")
    return {**first, **second}


def _split(text: str, *signs: str) -> list[str]:
    """At these signs, outside brackets and quotes."""
    parts, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if depth < 0:
            break
        if depth == 0 and token in signs:
            parts.append("")
        else:
            parts[-1] += token
    if depth:
        raise ValueError("its brackets do not match")
    return [part.strip() for part in parts]


def _call(text: str) -> tuple[str | None, str]:
    """The name before a pair of brackets that holds all the rest, and what they hold."""
    if match := _CALL.fullmatch(text):
        try:
            _split(match[2])
        except ValueError:  # as in (a + b):(c + d)
            return None, text
        return match[1], match[2].strip()
    return None, text


def _column(text: str, role: str) -> str:
    if not (match := _COLUMN.fullmatch(text)):
        raise ValueError(f"{role} must be a column, and {text!r:.60} is not; add it to the table")
    return match[1] or match[2]


def _response(text: str, keys: Table) -> Table:
    name = keyword(keys.pop("family", "gaussian"))
    family = _OTHER_SPELLINGS.get(name, name) if isinstance(name, str) else None
    if family not in FAMILIES:
        raise ValueError(f"unknown family {name!r:.60}; {suggest(str(name), FAMILIES)}")
    has_trials, (function, inside) = "successes" in FAMILIES[family].model_fields, _call(text)
    if function not in ("cbind", "p", "prop", "proportion"):
        column = _column(text, "the response")
        own = {"successes": column} if has_trials else {"value": column}
        single = {"trials": 1} if has_trials and not {"trials", "failures"} & keys.keys() else {}
        return _joined({"family": family} | own | single, keys)
    if not has_trials:
        raise ValueError(f'{function}() gives binomial counts; add family="binomial"')
    if len(pair := _split(inside, ",")) != 2:
        raise ValueError("write cbind(successes, failures), or p(successes, trials)")
    other, key = pair[1], "failures" if function == "cbind" else "trials"
    if key == "failures" and (difference := _split(other, "-"))[1:] == pair[:1]:
        other, key = difference[0], "trials"
    counts = int(other) if key == "trials" and other.isdecimal() else _column(other, f"the {key}")
    successes = _column(pair[0], "the successes")
    return _joined({"family": family, "successes": successes, key: counts}, keys)


def _right_side(text: str) -> tuple[Table, list[Table]]:
    fixed, offsets, latent = [], [], []
    for part in _split(text, "+"):
        function, inside = _call(part)
        if function == "offset":
            offsets.append(inside)
        elif function in TERMS:
            latent.append(_process(function, inside))
        elif function == "" and len(sides := _split(inside, "|", "||")) > 1:
            latent += _grouped(sides, correlated=len(_split(inside, "||")) == 1)
        elif len(_split(part, "|", "||")) > 1:
            raise ValueError(f"put {part!r:.60} in brackets of its own, as in (1 + x | group)")
        else:
            fixed.append(part)
    _name_apart(latent)
    covariates = {"formula": " + ".join(fixed)} if fixed else {}
    if len(offsets) == 1 and _COLUMN.fullmatch(offsets[0]):
        offsets = [_column(offsets[0], "an offset")]
    return covariates | ({"offset": " + ".join(offsets)} if offsets else {}), latent


def _process(kind: str, inside: str) -> Table:
    """As in rw2(t, by=site, cyclic=True). Its one plain argument is `over`, or iid's `group`."""
    table: Table = {"kind": kind}
    for index, argument in enumerate(filter(None, _split(inside, ","))):
        key, *values = _split(argument, "=")
        if not values and index == 0:
            key, values = "over" if issubclass(TERMS[kind], Process) else "group", [key]
        if len(values) != 1:
            raise ValueError(f"in {kind}(), write {argument!r:.60} as key=value")
        table = _joined(table, {key: _literal(values[0])})
    return table


def _literal(text: str) -> Any:
    """A bare word is the name of a column."""
    if text[:1] + text[-1:] == "[]":
        return [_literal(each) for each in _split(text[1:-1], ",") if each]
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return _TRUTHS[text] if text in _TRUTHS else _column(text, "an argument")


def _grouped(sides: list[str], *, correlated: bool) -> list[Table]:
    """The terms of (effects | groups). a/b means a, and b within a."""
    if len(sides) != 2 or not all(sides):
        raise ValueError("write a grouped term as (1 | group), (x | group) or (x || group)")
    effects, has_intercept = [], True
    for part in _split(re.sub(r"-\s*1\s*(?=$|\+)", "+ 0", sides[0]), "+"):
        if part in ("0", "1"):
            has_intercept = part == "1"
        elif part:
            effects.append(part)
    times = [ONES] * has_intercept
    for term in parse_formula(" + ".join(effects) or "1"):
        times.append(
            " * ".join(
                f"({f.text})" if " " in f.text and term.factors[1:] else f.text
                for f in term.factors
            )
        )
    if not times:
        raise ValueError(f"({sides[0]} | {sides[1]}) has no effect; write (1 | {sides[1]})")
    tables, group = [], list[str]()
    for level in _split(sides[1], "/"):
        group = group + [_column(each, "a group") for each in _split(level, ":")]
        for own in [times] if correlated else [[each] for each in times]:
            name = ":".join(group) + ("" if ONES in own else "_" + "_".join(own))
            name = re.sub(r"[\s/+\[\]]+", "_", name).strip("_")
            tables.append({"kind": "iid", "name": name, "group": group, "times": own})
    return tables


def _name_apart(latent: list[Table]) -> None:
    """Terms that would share a name get their column after it, and if need be a number."""
    kinds = [table["kind"] for table in latent if "name" not in table]
    for table in latent:
        if "name" not in table and kinds.count(table["kind"]) > 1 and "over" in table:
            table["name"] = f"{table['kind']}_{table['over']}"
    names = [table.get("name", table["kind"]) for table in latent]
    for index, name in enumerate(names):
        if names.count(name) > 1:
            latent[index]["name"] = f"{name}_{names[: index + 1].count(name)}"


def _with_priors(latent: list[Table], priors: Any) -> list[Table]:
    by_name = {str(table.get("name", table["kind"])): table for table in latent}
    for name, prior in _joined({}, priors).items():
        if name not in by_name:
            hint = suggest(str(name), by_name) if by_name else "the formula has none"
            raise ValueError(f"priors: no latent term is called {name!r:.60}; {hint}")
        by_name[name].update(_joined(by_name[name], {"precision": prior}))
    return latent
