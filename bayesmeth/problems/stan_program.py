"""A user's Stan program with its data as a `Problem`. stanli evaluates it, so nothing compiles."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import stanli

from bayesmeth._backends.chains import STATISTICS
from bayesmeth._backends.runs import CHAINS, chain_length
from bayesmeth._errors import FitError, InputError, NotApplicable, cannot
from bayesmeth.problems.base import Problem, Sampled, checked, draws_by_name

if TYPE_CHECKING:
    from bayesmeth.methods.base import Options

# Keeping the constants.
#
# `y ~ d(a)` and `d_lupdf` drop every term that holds no parameter, and the evidence needs them.
# Such a statement becomes `target += d_lpdf(y | a)`. A truncation adds terms that Stan never drops,
# and what it drops is the difference between `d_lpdf` and `d_lupdf`, so there that is added.

_SKIPPED = re.compile(r'"[^"\n]*"|//[^\n]*|/\*.*?\*/', re.DOTALL)
_INCLUDE = re.compile(r"""#include\s*["<']?([^\s">']+)[">']?""")
_CALL = re.compile(r"~\s*(\w+)\s*\(")
_HEAD = re.compile(r"\s*(?:else\b|(?:for|while|if)\s*\()")
_END_OF_A_BLOCK = re.compile(r"[;{](\s*\})+\Z")  # and not of an array
_DISCRETE = re.compile(
    r"(bernoulli|binomial|beta_binomial|beta_neg_binomial|categorical|dirichlet_multinomial|"
    r"discrete_range|hypergeometric|multinomial|neg_binomial|ordered|poisson|yule_simon)(_\w+)?"
)
_ON_THE_LINE = "normal|std_normal|cauchy|student_t|logistic|double_exponential"
_DEEPEST = 20


def read_program(source: str, folder: Path, depth: int = 0) -> str:
    """With its includes in place, and without comments or the contents of strings."""

    def included(match: re.Match[str]) -> str:
        if depth > _DEEPEST:
            raise InputError(f"the Stan file {match[1]} includes itself; remove that line")
        return read_program(_text(folder / match[1]), folder, depth + 1)

    def blank(match: re.Match[str]) -> str:
        is_path = re.search(r"#include\s*$", source[: match.start()]) is not None
        return (
            match[0]
            if is_path
            else '""'
            if match[0][0] == '"'
            else " " + "\n" * match[0].count("\n")
        )

    return _INCLUDE.sub(included, _SKIPPED.sub(blank, source))


def with_constants(program: str) -> str:
    """`program` is from `read_program`."""
    program, done, parts = re.sub(r"_lup([dm])f\b", r"_lp\1f", program), 0, []
    for call in _CALL.finditer(program):
        start, closed = _statement_start(program, call.start()), _closing(program, call.end())
        stop, name = program.index(";", closed) + 1, call[1]
        value, arguments = program[start : call.start()].strip(), program[call.end() : closed - 1]
        is_mass = f"{name}_lpmf" in program or (
            _DISCRETE.fullmatch(name) and f"{name}_lpdf" not in program
        )
        given = f"{'m' if is_mass else 'd'}f({value} | {arguments})"
        statement = f" target += {name}_lp{given};"
        if program[closed : stop - 1].strip():
            statement = (
                f" {{ {program[start:stop]} target += {name}_lp{given} - {name}_lup{given}; }}"
            )
        parts += [program[done:start], statement]
        done = stop
    return "".join([*parts, program[done:]])


def _statement_start(program: str, tilde: int) -> int:
    """After the statement before, and after the head of any loop or condition."""
    start, depth = tilde, 0
    while start and (depth or program[start - 1] not in ";{"):
        if not depth and program[start - 1] == "}" and _END_OF_A_BLOCK.search(program, 0, start):
            break
        start -= 1
        depth += (program[start] in ")]}") - (program[start] in "([{")
    while head := _HEAD.match(program, start):
        start = _closing(program, head.end()) if head[0].endswith("(") else head.end()
    return start


def _closing(program: str, opened: int) -> int:
    """Just after the bracket that closes the one before `opened`."""
    depth = 1
    while depth:
        depth += (program[opened] in "([{") - (program[opened] in ")]}")
        opened += 1
    return opened


def _declarations(program: str) -> Iterator[tuple[str, str]]:
    """Each parameter's type and name."""
    block = re.search(r"(?:^|\})\s*parameters\s*\{", program)
    body = program[block.end() : _closing(program, block.end()) - 1] if block else ""
    for line in body.split(";"):
        if names := re.search(r"(?:\b[A-Za-z]\w*\s*,\s*)*\b[A-Za-z]\w*\s*$", line):
            yield from ((line[: names.start()], name.strip()) for name in names[0].split(","))


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8-sig", errors="replace")
    except OSError as error:
        raise cannot("read", path, error) from None


class StanProblem(Problem):
    """Stan does not tell the prior from the likelihood, so it has `log_density` alone."""

    def __init__(self, program: Any, data: Any, fit: Any, options: Options) -> None:
        program = getattr(program, "stan_file", program)  # of a CmdStanModel
        is_code = isinstance(program, str) and "{" in program
        name, folder = ("the Stan program", Path()) if is_code else (program, Path(program).parent)
        self._program = read_program(program if is_code else _text(Path(program)), folder)
        self.options, self._chains = options, dict[int | None, Sampled]()
        if isinstance(data, os.PathLike) or (isinstance(data, str) and "{" not in data):
            data = _text(Path(data))
        try:
            stanli.stan_to_mir(self._program)  # so that a mistake is shown in the user's own text
            self._model = stanli.Model(stan_code=with_constants(self._program), data=data or {})
        except (RuntimeError, ValueError, TypeError) as error:
            cause = " ".join(str(error).split())
            raise InputError(f"{name} or its data cannot be used: {cause:.400}") from None
        if not self._model.n_unconstrained:
            raise InputError(f"{name} has no parameter, so its evidence is its likelihood")
        self._given = None if fit is None else self._sampled(fit)

    @cached_property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(f"unconstrained[{index}]" for index in range(self._model.n_unconstrained))

    def cautions(self) -> list[str]:
        """Stan normalises no prior over a constraint, and gives a flat one to a parameter
        without."""
        notes, program = [], self._program
        is_mended = re.search(r"_l(cdf|ccdf)\b|\blgamma\b|\blog(2\(\)|\(2\))", program)
        for kind, name in _declarations(program):
            own = rf"\b{name}\b(?:\[[^\]]*\])?\s*"
            prior = rf"{own}~\s*({_ON_THE_LINE})\s*\([^;]*\)\s*;"
            prior += rf"|\b({_ON_THE_LINE})_lu?pdf\s*\(\s*{own}[|)]"
            is_cut = re.search(r"\b(lower|upper|ordered|positive_ordered)\b", kind)
            if is_cut and re.search(prior, program) and not is_mended:
                notes.append(
                    f"the constraint on {name!r} leaves out part of its prior, and Stan does not "
                    "normalise the rest, so the evidence is too low by that share; truncate the "
                    "prior with T[...], or add the constant to target"
                )
            elif not re.search(rf"{own}\)*\s*(~|\|)|_lu?p[dm]f\s*\(\s*(\w+\()*{own}", program):
                notes.append(
                    f"no statement seems to give {name!r} a prior, so it counts as a density of 1; "
                    "compare this evidence only with that of a model with the same flat prior"
                )
        return notes

    def why_no_prior(self) -> str:
        return f"Stan, which does not tell the prior from the likelihood; {self.way_out}"

    def _log_prior(self, x: Any, *_: Any) -> np.ndarray:
        raise NotApplicable(f"there is only log_density under {self.why_no_prior()}")

    _log_likelihood = _sample_prior = _log_prior  # type: ignore[assignment]

    def _evaluate(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        try:
            return self._model.log_prob_grad(point)
        except RuntimeError:  # Stan rejects the point.
            return -np.inf, np.full(len(point), np.nan)

    def _log_density(self, x: np.ndarray) -> np.ndarray:
        return np.array([self._evaluate(point)[0] for point in x])

    def _gradient(self, x: np.ndarray, power: float) -> np.ndarray:
        return (
            np.array([self._evaluate(point)[1] for point in x])
            if power == 1
            else self._log_prior(x)
        )

    def chains(self, n: int | None, rng: np.random.Generator) -> Sampled:
        if self._given:
            return self._given
        if n not in self._chains:
            settings = {"chains": CHAINS, "parallel_chains": min(self.options.threads, CHAINS)}
            seed = int(rng.integers(1, 2**31))
            try:
                fit = self._model.sample(samples=chain_length(n), seed=seed, refresh=0, **settings)
            except RuntimeError as error:
                raise FitError(f"Stan could not sample: {error}") from error
            statistics = {name: fit[own].reshape(CHAINS, -1) for name, own in STATISTICS.items()}
            self._chains[n] = self._sampled(fit, statistics)
        return self._chains[n]

    def _sampled(self, fit: Any, known: dict[str, np.ndarray] | None = None) -> Sampled:
        names = [name for _, name in _declarations(self._program)]
        drawn, statistics = draws_by_name(fit, names)
        points = np.empty((*drawn[0].shape[:2], self.dim))
        try:
            for index in np.ndindex(points.shape[:2]):
                # Stan takes a container with its first index fastest.
                values = (
                    each[index].ravel(order="F").tolist() if each.ndim > 2 else each[index]
                    for each in drawn
                )
                points[index] = self._model.unconstrain(dict(zip(names, values, strict=True)))
        except (RuntimeError, ValueError) as error:
            raise InputError(
                f"the draws do not fit the program ({error!s:.200}); give its own, and have "
                "CmdStan write them with sig_figs=17"
            ) from None
        return checked(self, points, known or statistics)
