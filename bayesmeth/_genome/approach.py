"""Getting near the modes on ever larger subsamples, and choosing the blocks from what they show."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesmeth._core.engine import Engine
from bayesmeth._core.hyperparameters import NEGLIGIBLE
from bayesmeth._core.modes import find_modes, rules
from bayesmeth._design.design import Design
from bayesmeth._errors import FitError
from bayesmeth._genome import blocks
from bayesmeth._genome.blocks import Block, Ruler, Tiling
from bayesmeth._genome.climb import APART, Bend, Guess, Peak, climb, settle
from bayesmeth._genome.crew import Job
from bayesmeth._genome.passes import Passes
from bayesmeth._genome.quadratic import Axes
from bayesmeth._genome.store import Arrays, Stretch

_PILOT_SITES = 24_000
_GROWTH = 8
_AMPLE_SITES, _AMPLE_CURVATURE = 1_000_000, 100.0
_WIDE = 0.5  # a standard deviation of theta
# How near its mode the curvature is measured. It changes by about that share.
_SAME, _SIMILAR = {"laplace": 0.03, "ep": 0.06}, 0.15
_PROBES = (2.0, 4.0, 6.0, 8.0)  # below a log precision that the data leave open
_HOPELESS = 30.0  # nats
_HALOS = tuple(2**power for power in range(5, 15))
_TRIAL_CUTS = 12
_WANTED_CUT_ERROR = 0.01  # nats, of all cuts together


class _Bundle(NamedTuple):
    stretches: tuple[Stretch, ...]

    def read(self) -> Arrays:
        """Each stretch begins chains of its own."""
        parts = [stretch.read() for stretch in self.stretches]
        for index, part in enumerate(parts):
            part["chain"] = part["chain"].astype(np.int64) + index
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _pilot(arrays: Arrays, shell: Design, mean: np.ndarray) -> list[Guess]:
    """The modes of a sample in memory, by the search that small data get."""
    value, size, position = (arrays[name].astype(float) for name in ("value", "size", "position"))
    x = np.array([arrays[column] for column in range(len(mean))], dtype=float)
    x = x.reshape(len(mean), len(arrays["row"])).T
    chain = np.unique(arrays["chain"], return_inverse=True)[1]
    observed = replace(shell, row=arrays["row"], x=x, value=value, size=size, fitted=size > 0)
    columns = tuple(map(str, range(len(mean))))  # There may be more than the shell has.
    engine = Engine(replace(observed, columns=columns, segment=chain, position=position))
    d = len(engine.free)
    modes = find_modes(Engine.log_density, engine, rules(d), engine.starts) if d else []
    peaks = []
    for theta in [mode.centre for mode in modes] or engine.starts.theta[:1]:
        back, coefficients = engine.solver.basis.back, np.zeros(1 + len(mean))
        coefficients[0] = engine.observed.start.mean()
        if np.isfinite(engine.log_density(theta[None])[0]):
            coefficients = back @ engine.solver.normal.coefficients[: len(back), 0]
            coefficients[0] += mean @ coefficients[1:]
        peaks.append(Guess(theta, coefficients))
    return peaks


def first_guesses(passes: Passes) -> list[Guess]:
    """For the model of all columns."""
    coded = passes.coded
    bundle = _Bundle(tuple(block.stretch for block in blocks.sample(coded.store, _PILOT_SITES)))
    peaks = passes.crew.one(Job(_pilot, bundle, (coded.shell, coded.candidates.mean)))
    passes.crew.release([bundle])
    return peaks


def subsamples(passes: Passes) -> list[list[Block]]:
    """Each is an eighth of the next, and the last an eighth of the genome."""
    store, sizes = passes.coded.store, []
    size = store.n_sites // _GROWTH
    while size > _PILOT_SITES:
        sizes.append(size)
        size //= _GROWTH
    return [blocks.sample(store, size) for size in reversed(sizes)]


def approach(
    passes: Passes, samples: Iterable[list[Block]], axes: Axes, starts: Sequence[Guess | Peak]
) -> list[Guess]:
    """Guesses at the modes of all the data. A sample that has none is passed over."""
    guesses = [Guess(each.theta, each.coefficients) for each in starts]
    for sample in map(passes.over, samples):
        peaks = modes_of(sample, axes, guesses, probing=True)
        guesses = [_grown(peak, sample.n_sites) for peak in peaks] or guesses
    return guesses


def _grown(peak: Peak, n_sites: int) -> Guess:
    """Information grows with the sites. If they are many and it is ample, it is not measured
    again unless theta moves."""
    curvature, lag, measured_at = peak.bend
    ample = n_sites >= _AMPLE_SITES and (np.linalg.eigvalsh(curvature) > _AMPLE_CURVATURE).all()
    bend = Bend(_GROWTH * curvature, lag, measured_at if ample else None)
    return Guess(peak.theta, peak.coefficients, bend)


def modes_of(
    passes: Passes, axes: Axes, starts: Sequence[Guess | Peak], *, probing: bool
) -> list[Peak]:
    """Those that matter, the heaviest first."""
    found: list[Peak] = []
    final = passes.n_sites >= min(passes.coded.store.n_sites, _AMPLE_SITES)
    same = _SAME[passes.method] if final else _SIMILAR

    def visit(start: Guess | Peak) -> None:
        peak = climb(passes.survey, axes, start, same)
        if peak is not None and all(known.distance(peak.theta) > APART for known in found):
            found.append(peak)
            found.sort(key=lambda each: -each.log_mass)

    for start in starts:
        visit(start)
    if probing and found and (switched_on := _probe(passes, axes, found[0])):
        visit(switched_on)
    if found and (higher := _other_shrinkage(found[0])):
        visit(higher)
    return [peak for peak in found if peak.log_mass > found[0].log_mass - NEGLIGIBLE]


def _other_shrinkage(peak: Peak) -> Guess | None:
    """A start for a higher mode of the coefficients' precision, if there is one."""
    if peak.shrinkage is None:
        return None
    theta = peak.theta.copy()
    theta[peak.shrinkage.place] = peak.shrinkage.top
    return Guess(theta, peak.coefficients) if peak.distance(theta) > APART else None


def _probe(passes: Passes, axes: Axes, peak: Peak) -> Guess | None:
    """A process that less data left switched off may have a mode of its own now: a start for it."""
    sd = np.sqrt(np.diag(np.linalg.inv(peak.bend.curvature)))
    top = peak.log_mass - peak.bend.log_volume
    for index, each in enumerate(passes.coded.shell.free):
        if each.prior != "gamma" or sd[index] < _WIDE or each.name.startswith("covariates"):
            continue
        for drop in _PROBES:
            theta = peak.theta - drop * np.eye(len(sd))[index]
            found = settle(passes.survey, axes, axes.embed.T @ peak.coefficients, theta)
            if found is None:
                break
            profile = found[0]
            if profile.gradient[index] < 0 or profile.value > top:
                return Guess(theta, axes.embed @ (profile.start + profile.step))
            if profile.value < top - _HOPELESS:
                break
    return None


def require(peaks: list[Peak]) -> list[Peak]:
    if not peaks:
        raise FitError(
            "found no mode of the coefficients and hyperparameters; give them tighter priors, "
            "and check the scale of the covariates"
        )
    return peaks


def cut_errors(passes: Passes, trials: list[Block], axes: Axes, at: Guess | Peak) -> np.ndarray:
    """Of the Laplace evidence, in nats."""
    if not trials:
        return np.zeros(0)
    passes = passes.by("laplace").over(trials)
    request = passes.request(axes, axes.embed.T @ at.coefficients, at.theta[None])
    errors = [each.height[0] + each.volume[0] for each in passes.summaries(request)]
    passes.crew.release(block.stretch for block in trials)
    return np.abs(errors)


def lay_out(passes: Passes, guess: Guess) -> Tiling:
    """The halo is twice the least with which a few trial cuts pass."""
    coded = passes.coded
    linked = coded.shell.model.process is not None

    def rulers() -> Iterable[Ruler]:
        return (Ruler(coded.store, *bounds, linked=linked) for bounds in coded.groups)

    trials: dict[int, list[Block]] = {halo: [] for halo in _HALOS}
    n_cuts, every = 0, 1 + coded.store.n_sites // blocks.BLOCK_SITES // _TRIAL_CUTS
    for ruler in rulers():
        for cut in ruler.within_chains(ruler.cuts(blocks.BLOCK_SITES)):
            for halo in _HALOS if n_cuts % every == 0 else ():
                trials[halo].append(ruler.trial(cut, halo))
            n_cuts += 1
    for halo in _HALOS:
        errors = cut_errors(passes, trials[halo], passes.axes(), guess)
        if not errors.sum() * n_cuts > _WANTED_CUT_ERROR * len(errors):
            break
    return blocks.tile(rulers(), 2 * halo)
