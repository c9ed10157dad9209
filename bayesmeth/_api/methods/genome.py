"""`select` and `fit` on many sites: a block at a time, on threads or on a cluster."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayesmeth._arguments import as_seed
from bayesmeth._errors import InputError, warn
from bayesmeth._files import Scratch
from bayesmeth._genome import approach, marginals
from bayesmeth._genome.blocks import Block, Tiling
from bayesmeth._genome.climb import Guess, Peak, log_evidence
from bayesmeth._genome.cluster import open_crew
from bayesmeth._genome.coding import code
from bayesmeth._genome.journal import Journal, stored_identity
from bayesmeth._genome.pace import Pace
from bayesmeth._genome.passes import Passes
from bayesmeth._genome.quadratic import Axes
from bayesmeth.io.sites import SiteTable, spilling
from bayesmeth.methods.marginals import CHAINS, LIMIT_SCORES, summarise_levels
from bayesmeth.model.spec import Model
from bayesmeth.results import posterior
from bayesmeth.search.estimates import renormalise
from bayesmeth.search.mjmcmc import Progress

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


def genome_seed(seed: int | None, checkpoint: str | Path | None) -> int:
    """The seed given, else that of the run being resumed, else a new one."""
    return as_seed((stored_identity(checkpoint) or {}).get("seed") if seed is None else seed)


@dataclass
class Genome:
    """A model on its blocks, with guesses at the modes of the model of all columns."""

    table: SiteTable
    together: bool
    passes: Passes
    tiling: Tiling
    samples: list[list[Block]]
    guesses: list[Guess]

    def ep_modes(self, axes: Axes, starts: Sequence[Guess | Peak]) -> list[Peak]:
        passes = self.passes.by("ep")
        passes.pace.begin("ep")
        starts = approach.approach(passes, self.samples, axes, starts)
        return approach.require(approach.modes_of(passes, axes, starts, probing=True))

    def cut_error(self, axes: Axes, peak: Peak) -> float:
        """What all the cuts would cost with half the halo, which is more than they do."""
        return float(approach.cut_errors(self.passes, self.tiling.trials, axes, peak).sum())

    def cautions(self, terms: np.ndarray, modes: list[Peak], cut_error: float) -> list[str]:
        notes, coded = [], self.passes.coded
        if not cut_error < _LARGEST_CUT_ERROR:
            notes.append(
                f"cutting the chains into blocks that overlap by {2 * self.tiling.halo:,} sites "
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
        normal = np.logaddexp.reduce([peak.log_mass for peak in modes])
        if abs(normal - log_evidence(modes)) > _LARGEST_MISFIT:
            notes.append(
                "the posterior of the coefficients' precision is far from normal; the evidence "
                "allows for that, but on this many sites the coefficients and levels do not, so "
                "they may be shrunk too much or too little; fix precision under [covariates]"
            )
        return notes

    def site_levels(self, axes: Axes, peak: Peak, threshold: float) -> xr.Dataset:
        """The table takes them. They are returned too if it is in memory, and else counted."""
        passes, coded = self.passes.by("ep"), self.passes.coded
        passes.pace.begin("levels")
        counts = {"n_sites": self.table.n_sites, "n_imputed": 0, "n_methylated": 0}

        def estimates() -> Iterator[Mapping[str, np.ndarray]]:
            found = marginals.site_levels(passes, axes, peak, threshold, LIMIT_SCORES)
            for bounds, levels in zip(coded.groups, found, strict=True):
                stored = coded.store.read(*bounds, ("row", "size", "naive"))
                imputed, naive = np.empty(len(levels.mean), bool), np.empty(len(levels.mean))
                imputed[stored["row"]], naive[stored["row"]] = stored["size"] == 0, stored["naive"]
                counts["n_imputed"] += int(imputed.sum())
                counts["n_methylated"] += int((levels.above > 0.5).sum())
                summary = summarise_levels(coded.shell, levels)
                yield vars(summary) | {"imputed": imputed, "naive": naive}

        self.table.keep(estimates(), together=self.together)
        if self.table.spooled:
            return xr.Dataset(counts)
        variables = {name: ("site", values) for name, values in self.table.estimates.items()}
        return xr.Dataset(variables, {"site": np.arange(self.table.n_sites)})

    def posterior(
        self, terms: np.ndarray, modes: list[Peak], draws: int | None, seed: int, **more: Any
    ) -> Any:
        """A fit of the parameters. `more` is for `build_parameters`."""
        passes, rng = self.passes.by("ep"), np.random.default_rng(seed)
        design, axes = passes.coded.shell.keep(terms), passes.axes(terms)
        normals = [marginals.parameters(passes, axes, peak) for peak in modes]
        shares = renormalise(np.array([peak.log_mass for peak in modes]))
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
    together = "chrom" not in by  # Then a chain may run through several chromosomes.
    pace = Pace(table.n_sites, stages, resources.progress)
    with spilling():
        scratch = Scratch()
    with scratch as folder, open_crew(resources.scheduler, resources.threads) as crew:
        pace.begin("coding")
        coded = code(
            model,
            lambda: table.groups(together=together),
            folder / "design",
            lambda n_sites: pace.advance(n_sites, "coding"),
            subsets,
        )
        journal = None
        if resources.checkpoint is not None:
            identity = {
                "model": model.to_toml(),
                "table of sites": coded.fingerprint(),
                "seed": seed,
            }
            journal = Journal(resources.checkpoint, identity)
        passes = Passes(coded, crew, pace, journal)
        pace.begin("approach")
        samples = approach.subsamples(passes)
        guesses = approach.approach(passes, samples, passes.axes(), approach.first_guesses(passes))
        tiling = approach.lay_out(passes, guesses[0])
        yield Genome(table, together, passes.over(tiling.blocks), tiling, samples, guesses)
    pace.finish()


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
        modes = genome.ep_modes(axes, genome.guesses)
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
