"""Methods on problems with known answers, over several seeds."""

import json
import math
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesmeth._design.build import prepare
from bayesmeth._errors import BayesmethWarning, InputError, NotApplicable, warn
from bayesmeth._runtime.checkpoint import KEY_BITS, Checkpoint, key_of
from bayesmeth._runtime.executor import Shared, Task, open_executor
from bayesmeth.methods import Variant, libraries_of
from bayesmeth.methods.base import Method, Options
from bayesmeth.model.spec import Model
from bayesmeth.problems.base import Problem
from bayesmeth.problems.latent import ModelProblem
from bayesmeth.results.storage import provenance
from bayesmeth.studies.comparison import reason_of
from bayesmeth.studies.suite import Benchmark

KIND = "benchmark"
_NAMES_IN_A_WARNING = 6


class Attempt(NamedTuple):
    log_evidence: float = math.nan
    se: float = math.nan
    seconds: float = math.nan
    converged: bool = False
    applicable: bool = True
    failure: str = ""

    def as_numbers(self) -> np.ndarray:
        """For a checkpoint."""
        return np.array([*self[:-1], *self.failure.encode()], dtype=float)

    @classmethod
    def from_numbers(cls, numbers: np.ndarray) -> "Attempt":
        log_evidence, se, seconds, converged, applicable, *text = numbers.tolist()
        return cls(
            log_evidence,
            se,
            seconds,
            bool(converged),
            bool(applicable),
            bytes(map(int, text)).decode(),
        )


class Trial:
    """A benchmark with its table. Only those two travel to a worker."""

    def __init__(self, model: Any, table: pd.DataFrame) -> None:
        self._model, self._table, self._warm = model, table, set[str]()

    @cached_property
    def _built(self) -> Any:
        model = self._model
        return prepare(model, self._table) if isinstance(model, Model) else model(self._table)

    def _problem(self, options: Options) -> Problem:
        if isinstance(self._model, Model):
            return ModelProblem(self._built, options)
        from bayesmeth.problems.pymc_model import PymcProblem

        return PymcProblem(self._built, None, options)

    def attempt(self, method: Method, options: Options) -> Attempt:
        """The time leaves out compiling, which a first run of a native method takes care of."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BayesmethWarning)
            if method.compiled and method.name not in self._warm:
                self._warm.add(method.name)
                with suppress(Exception):  # the real run will report whatever matters
                    method.solve(self._problem(replace(options, draws=100)))
            try:
                found = method.solve(self._problem(options))
            except Exception as error:  # the samplers' libraries raise their own kinds
                return Attempt(
                    applicable=not isinstance(error, NotApplicable), failure=reason_of(error)
                )
        se = math.nan if found.se is None else found.se
        return Attempt(found.log_evidence, se, found.seconds, bool(found.converged))


def run_benchmarks(
    suite: Mapping[str, Benchmark],
    variants: Mapping[str, Variant],
    repeats: int,
    options: Options,
    scheduler: Any,
    checkpoint: str | Path | None,
    progress: Callable[[int, int], object] | None,
) -> xr.Dataset:
    cases, missing = _with_data(suite)
    seed = options.seed or 0
    runs = [
        (name, label, repeat)
        for name in cases
        for label, (method, _) in variants.items()
        for repeat in range(1 if method.deterministic else repeats)
    ]
    keys = {run: key_of(repr(run).encode()) for run in runs}
    with ExitStack() as stack:
        store, done = None, dict[int, Any]()
        if checkpoint is not None:
            store = Checkpoint(
                checkpoint, KEY_BITS, {"kind": KIND, "seed": seed, "draws": options.draws}
            )
            done = store.entries
            stack.callback(store.save)
        waiting = [run for run in runs if keys[run] not in done]
        tasks = []
        for name, label, repeat in waiting:
            method, keywords = variants[label]
            own = replace(options, seed=seed + repeat, **keywords)
            # A Dask worker may not start the processes that chains run in.
            own = own if scheduler is None else replace(own, threads=1)
            tasks.append(Task(Trial.attempt, cases[name], (method, own)))
        # Here each run is in the caller's thread, where an interrupt reaches it.
        attempts: Any = (task.function(task.chunk.read(), *task.arguments) for task in tasks)
        if scheduler is not None:
            attempts = stack.enter_context(open_executor(scheduler, 1)).run(tasks)
        for count, run in enumerate(waiting, len(runs) - len(waiting)):
            if progress:
                progress(count, len(runs))
            done[keys[run]] = next(attempts).as_numbers()
            if store:
                store.save_if_due()
    if progress:
        progress(len(runs), len(runs))

    def attempt(name: str, label: str, repeat: int) -> Attempt:
        """A deterministic method's one run stands for all."""
        return Attempt.from_numbers(done[keys.get((name, label, repeat), keys[name, label, 0])])

    coords = {"benchmark": list(cases), "method": list(variants), "repeat": list(range(repeats))}
    index = pd.MultiIndex.from_product(list(coords.values()))
    table, shape = pd.DataFrame([attempt(*each) for each in index]), index.levshape
    result = xr.Dataset(
        {str(k): (tuple(coords), np.array(v.tolist()).reshape(shape)) for k, v in table.items()},
        coords,
    )
    result["reference"] = "benchmark", [suite[name].reference for name in cases]
    result["reference_se"] = "benchmark", [suite[name].se for name in cases]
    result["error"] = result["log_evidence"] - result["reference"]
    for note in (notes := _notes(result, missing)):
        warn(note)
    attrs = provenance(
        KIND, seed=seed, settings={"draws": options.draws}, libraries=libraries_of(variants)
    )
    return result.assign_attrs(
        attrs, left_out=json.dumps(list(missing)), warnings=json.dumps(notes)
    )


def _with_data(suite: Mapping[str, Benchmark]) -> tuple[dict[str, Shared], dict[str, str]]:
    """The cases, and why each of the others has no table."""
    cases, missing = {}, {}
    for name, benchmark in suite.items():
        try:
            cases[name] = Shared(Trial(benchmark.model, benchmark.table()))
        except InputError as error:
            missing[name] = str(error)
    if not cases:
        raise InputError(next(iter(missing.values())))
    return cases, missing


def _notes(result: xr.Dataset, missing: Mapping[str, str]) -> list[str]:
    notes = []
    if missing:
        notes.append(
            f"left out {', '.join(missing)}, for want of data: {next(iter(missing.values()))}"
        )
    failed = result[["failure", "applicable"]].to_dataframe().query("applicable and failure != ''")
    for method, own in failed.reset_index().groupby("method", sort=False):
        names = ", ".join(own["benchmark"].unique()[:_NAMES_IN_A_WARNING])
        notes.append(f"{method} failed in {len(own)} runs, as on {names}: {own['failure'].iloc[0]}")
    return notes


def summary(result: xr.Dataset) -> pd.DataFrame:
    """A row for each benchmark and method, over its repeats that gave an answer."""
    runs = result.to_dataframe(["benchmark", "method", "repeat"]).assign(
        square=lambda each: each["error"] ** 2
    )
    means = dict.fromkeys(("log_evidence", "se", "reference", "error", "square", "seconds"), "mean")
    rules = means | {"converged": "all", "applicable": "all", "failure": "max"}
    table = runs.groupby(["benchmark", "method"], sort=False).agg(rules).reset_index()
    return table.assign(square=table["square"] ** 0.5).rename(columns={"square": "rmse"})
