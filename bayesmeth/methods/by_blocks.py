"""The posterior of the parameters and of every site, by EP a block at a time."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial, reduce
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.linalg import block_diag

from bayesmeth._blocks import solver
from bayesmeth._blocks.coefficients import Axes, root_of, slopes, stencil
from bayesmeth._blocks.modes import (
    InitialPoint,
    JointMode,
    approach,
    cut_errors,
    first_points,
    lay_out,
    log_evidence,
    modes_of,
    require,
    subsamples,
)
from bayesmeth._blocks.passes import EP_COST, LEVELS_COST, PASS_KEY_BITS, Passes, PassProgress
from bayesmeth._blocks.store import Arrays, code
from bayesmeth._blocks.tiling import Block, Tiling
from bayesmeth._core.engine import Engine, EPEngine
from bayesmeth._errors import InputError, warn
from bayesmeth._files import Scratch
from bayesmeth._runtime.checkpoint import Checkpoint
from bayesmeth._runtime.executor import Task, local_map, open_executor
from bayesmeth.io.sites import SiteTable, spilling
from bayesmeth.methods.marginals import CHAINS, LIMIT_SCORES, summarise_levels
from bayesmeth.model.spec import Model, is_sum
from bayesmeth.results import posterior
from bayesmeth.search.estimates import renormalise
from bayesmeth.search.mjmcmc import Progress


class Normal(NamedTuple):
    """Of the intercept, the coefficients and theta, near one mode: mean + root z."""

    mean: np.ndarray
    root: np.ndarray


def parameters(passes: Passes, axes: Axes, mode: JointMode) -> Normal:
    """Under rw1 the intercept includes the walk's mean over the fitted sites."""
    point, process = axes.embed.T @ mode.coefficients, passes.coded.shell.model.process
    p, d = len(point), len(mode.theta)
    # c and theta, in terms of standard normals for c given theta, for theta, and for the walk.
    of_theta = root_of(np.linalg.inv(mode.hessian.curvature))
    root = block_diag(root_of(axes.embed.T @ mode.covariance @ axes.embed), of_theta, [[0.0]])[:-1]
    root[:p, p : p + d] = axes.embed.T @ mode.trend @ of_theta
    read = block_diag(np.vstack([axes.intercept, axes.embed[1 + axes.columns]]), np.eye(d))
    mean = read @ np.append(point, mode.theta)
    if process is None or process.stationary:
        return Normal(mean, read @ root)

    points = stencil(mode.theta, passes.coded.shell.model)
    request = passes.given(mode.covariance).request(axes, point, points)
    n_fitted = passes.coded.n_fitted
    sums = reduce(np.add, passes.run(solver.walk_sums, request, EP_COST)) / n_fitted
    # The basis is centred, so the mean of eta - zeta takes the place of c's first entry.
    mean[0] += sums[1 + p] - point[0]
    read[0] += np.append(sums[1 : 1 + p] - np.eye(p)[0], slopes(sums[1 + p :], d))
    root = read @ root
    root[0, -1] = np.sqrt(max(sums[0], 0.0) / n_fitted)
    return Normal(mean, root)


def blend(modes: Sequence[JointMode], shares: np.ndarray) -> JointMode:
    """One normal with the mean and covariance of the coefficients over several models."""
    shares = shares / shares.sum()
    theta = shares @ np.array([mode.theta for mode in modes])
    mean = shares @ np.array([mode.coefficients for mode in modes])
    covariances = [
        mode.covariance + np.outer(mode.coefficients - mean, mode.coefficients - mean)
        for mode in modes
    ]
    covariance = np.average(covariances, axis=0, weights=shares)
    return modes[0]._replace(theta=theta, coefficients=mean, covariance=covariance)


def _estimates(
    arrays: Arrays, where: tuple[slice, slice], request: solver.Request, threshold: float
) -> dict[str, np.ndarray]:
    """The columns of the result for the core of one block, with its rows."""
    levels = solver.levels(arrays, where, request, threshold, LIMIT_SCORES)
    row, size, naive = (arrays[name][where[1]] for name in ("row", "size", "naive"))
    summary = vars(summarise_levels(request.shell, levels))
    return summary | {"imputed": size == 0, "naive": naive.astype(float), "row": row}


def site_estimates(
    passes: Passes, axes: Axes, mode: JointMode, threshold: float
) -> Iterator[dict[str, np.ndarray]]:
    """For each group of chromosomes, in the order of its rows. Theta is held at its mode."""
    passes = passes.given(mode.covariance)
    request = passes.request(axes, axes.embed.T @ mode.coefficients, mode.theta[None])
    tasks = (
        Task(_estimates, each.stretch, ((each.pieces[0].sites, each.core), request, threshold))
        for each in passes.blocks
    )
    results = passes.executor.run(tasks)
    for start, stop in passes.coded.groups:
        found, left = dict[str, np.ndarray](), stop - start
        while left:
            rows = (part := next(results)).pop("row").astype(np.intp)
            for name, values in part.items():
                if name not in found:
                    found[name] = np.empty(stop - start, values.dtype)
                found[name][rows] = values
            left -= len(rows)
            passes.progress.advance(len(rows), LEVELS_COST)
        yield found


# `select` and `fit` on many sites: a block at a time, on threads or on a cluster.

_LARGEST_CUT_ERROR = 0.1  # nats
_LARGEST_MISFIT = 0.3  # nats between the normals' mass and the evidence
_DEFAULT_DRAWS, _MOST_DRAWS = 1000, 1_000_000
_FIT_STAGES = {"coding": 1.0, "approach": 1.5, "ep": 14.0, "levels": 4.0}


@dataclass(frozen=True)
class Resources:
    threads: int
    scheduler: Any = None
    checkpoint: str | Path | None = None
    progress: Progress | None = None


@dataclass
class Genome:
    """A model on its blocks, with initial points for the model of all columns."""

    table: SiteTable
    together: bool
    passes: Passes
    tiling: Tiling
    samples: list[list[Block]]
    initial_points: list[InitialPoint]

    def ep_modes(self, axes: Axes, starts: Sequence[InitialPoint | JointMode]) -> list[JointMode]:
        passes = self.passes.by(EPEngine)
        passes.progress.begin("ep")
        # Under a sum Laplace's mode and curvature on all sites are nearer than a subsample's.
        if not (isinstance(starts[0], JointMode) and is_sum(passes.coded.shell.model)):
            starts = approach(passes, self.samples, axes, starts)
        return require(modes_of(passes, axes, starts, probing=True))

    def cut_error(self, axes: Axes, mode: JointMode) -> float:
        """What all the cuts would cost with half the halo, which is more than they do."""
        return float(cut_errors(self.passes, self.tiling.trials, axes, mode).sum())

    def cautions(self, terms: np.ndarray, modes: list[JointMode], cut_error: float) -> list[str]:
        notes, coded = [], self.passes.coded
        if not cut_error < _LARGEST_CUT_ERROR:
            notes.append(
                f"cutting the segments into blocks that overlap by {2 * self.tiling.halo:,} sites "
                f"may move the log evidence by up to {cut_error:.2g} nats, as the process is "
                "correlated over longer stretches; its hyperparameters are the less certain for it"
            )
        one_sided = coded.one_sided[self.passes.axes(terms).columns]
        if names := list(compress(coded.shell.keep(terms).columns, one_sided)):
            notes.append(
                f"the data bound {', '.join(map(repr, names))} on one side only, as when a group "
                "has no methylated read, and the prior sets how far the effect reaches; on this "
                "many sites its posterior is taken as normal, so read it as a bound"
            )
        normal = np.logaddexp.reduce([mode.log_mass for mode in modes])
        if abs(normal - log_evidence(modes)) > _LARGEST_MISFIT:
            notes.append(
                "the posterior of the coefficients' precision is far from normal; the evidence "
                "allows for that, but on this many sites the coefficients and levels do not, so "
                "they may be shrunk too much or too little; fix precision under [covariates]"
            )
        return notes

    def site_levels(self, axes: Axes, mode: JointMode, threshold: float) -> xr.Dataset:
        """The table takes them. They are returned too if it is in memory, and else counted."""
        passes = self.passes.by(EPEngine)
        passes.progress.begin("levels")
        counts = {"n_sites": self.table.n_sites, "n_imputed": 0, "n_methylated": 0}

        def estimates() -> Iterator[Mapping[str, np.ndarray]]:
            for found in site_estimates(passes, axes, mode, threshold):
                counts["n_imputed"] += int(found["imputed"].sum())
                counts["n_methylated"] += int((found["p_methylated"] > 0.5).sum())
                yield found

        self.table.keep(estimates(), together=self.together)
        if self.table.spooled:
            return xr.Dataset(counts)
        variables = {name: ("site", values) for name, values in self.table.estimates.items()}
        return xr.Dataset(variables, {"site": np.arange(self.table.n_sites)})

    def posterior(
        self, terms: np.ndarray, modes: list[JointMode], draws: int | None, seed: int, **more: Any
    ) -> Any:
        """A fit of the parameters. `more` is for `build_parameters`."""
        passes, rng = self.passes.by(EPEngine), np.random.default_rng(seed)
        design, axes = passes.coded.shell.keep(terms), passes.axes(terms)
        normals = [parameters(passes, axes, mode) for mode in modes]
        shares = renormalise(np.array([mode.log_mass for mode in modes]))
        shape = CHAINS, -(-(draws or _DEFAULT_DRAWS) // CHAINS)
        owner, drawn = (
            rng.choice(len(modes), shape, p=shares),
            np.empty((*shape, len(normals[0][0]))),
        )
        for index, (mean, root) in enumerate(normals):
            here = owner == index
            drawn[here] = mean + rng.standard_normal((here.sum(), root.shape[1])) @ root.T
        p = 1 + len(design.columns)
        named = posterior.name_parameters(design, drawn[..., 0], drawn[..., 1:p], drawn[..., p:])
        result = posterior.build_parameters(design, named, seed=seed, **more)

        # Moments by Gauss-Hermite quadrature, the hyperparameters' on their own scale.
        z, weights = np.polynomial.hermite_e.hermegauss(20)
        weights = np.outer(shares, weights / weights.sum()).ravel()
        nodes = np.vstack([m + np.outer(z, np.linalg.norm(root, axis=1)) for m, root in normals])
        for index, each in enumerate(design.free, p):
            nodes[:, index] = each.natural(nodes[:, index])
        means = weights @ nodes
        for name, mean, sd in zip(
            named, means, np.sqrt(weights @ (nodes - means) ** 2), strict=True
        ):
            result["posterior"][name].attrs.update(mean=float(mean), sd=float(sd))
        return result


@contextmanager
def open_genome(
    model: Model,
    table: SiteTable,
    resources: Resources,
    stages: Mapping[str, float],
    seed: int,
    subsets: bool = True,
) -> Iterator[Genome]:
    """Without `subsets`, only the model of all terms can be fitted."""
    by = [name.strip().casefold() for name in model.process.by] if model.process else ["chrom"]
    together = "chrom" not in by  # Then a segment may run through several chromosomes.
    progress = PassProgress(table.n_sites, stages, resources.progress)
    with spilling():
        scratch = Scratch()
    with scratch as folder, ExitStack() as stack:
        executor = stack.enter_context(open_executor(resources.scheduler, resources.threads))
        progress.begin("coding")
        with local_map(resources.threads) as map_pages:
            groups = partial(table.groups, together=together)
            coded = code(model, groups, folder / "design", progress.advance, subsets, map_pages)
        table.threads = resources.threads
        checkpoint = None
        if resources.checkpoint is not None:
            identity = {
                "model": model.to_toml(),
                "table of sites": coded.fingerprint(),
                "seed": seed,
            }
            checkpoint = Checkpoint(resources.checkpoint, PASS_KEY_BITS, identity)
            stack.callback(checkpoint.save)
        passes = Passes(coded, executor, progress, checkpoint).by(Engine)
        progress.begin("approach")
        samples = subsamples(passes)
        initial_points = approach(passes, samples, passes.axes(), first_points(passes))
        tiling = lay_out(passes, initial_points[0])
        yield Genome(table, together, passes.over(tiling.blocks), tiling, samples, initial_points)
    progress.finish()


def fit_genome(
    model: Model,
    table: SiteTable,
    resources: Resources,
    *,
    threshold: float | None,
    seed: int,
    draws: int | None = None,
    terms: np.ndarray | None = None,
) -> Any:
    """What `fit` gives under EP, without draws of the sites. `terms` marks those to use."""
    if draws is not None and draws > _MOST_DRAWS:
        raise InputError(f"draws must be at most {_MOST_DRAWS:,}, not {draws:,}")
    with open_genome(model, table, resources, _FIT_STAGES, seed, terms is not None) as genome:
        if terms is None:
            terms = np.ones(len(model.covariates.terms), dtype=bool)
        axes = genome.passes.axes(terms)
        modes = genome.ep_modes(axes, genome.initial_points)
        cut_error = genome.cut_error(axes, modes[0])
        notes = genome.cautions(terms, modes, cut_error)
        sites = xr.Dataset()
        if threshold is not None:
            sites = genome.site_levels(axes, modes[0], threshold)
        result = genome.posterior(
            terms,
            modes,
            draws,
            seed,
            sites=sites.assign(cut_error=cut_error),
            settings={"strategy": None, "integration": "eb", "threshold": threshold},
            notes=notes,
        )
    for note in notes:
        warn(note)
    return result
