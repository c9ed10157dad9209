"""Better starts for the search for modes, from a cheaper evaluator or a share of the sites."""

from dataclasses import replace

import numpy as np

from bayesmeth._design.design import Design
from bayesmeth._native.hyperparameters import Starts
from bayesmeth._native.modes import Mode
from bayesmeth._native.switches import all_on

LARGE = 24_000  # fitted sites
_SHARE = 8
_STRETCH = 1024


def thinned(design: Design) -> Design:
    """An eighth of the fitted sites, in stretches spread along the genome."""
    kept = (np.cumsum(design.fitted) // _STRETCH) % _SHARE == 0
    by_site = ("row", "x", "value", "size", "fitted", "chain", "position")
    return replace(design, **{name: getattr(design, name)[kept] for name in by_site})


def only_on(starts: Starts) -> Starts:
    n = starts.n_on
    return starts._replace(
        theta=starts.theta[:n], scale=starts.scale[:n], parents=starts.parents[:n, :n].copy()
    )


def from_other_method(starts: Starts, modes: list[Mode]) -> Starts:
    """Another evaluator's modes in place of the first starts.

    Laplace and EP differ on whether a process is better off, so the starts that try it all stay.
    """
    if not (modes := [mode for mode in modes if all_on(starts, mode)]):
        return starts
    n = starts.n_on
    return starts._replace(
        theta=np.vstack([*(mode.centre for mode in modes), starts.theta[n:]]),
        scale=np.concatenate([[mode.scale for mode in modes], starts.scale[n:]]),
        n_on=len(modes),
        parents=np.pad(starts.parents[n:, n:], (len(modes), 0)),
    )


def from_fewer_sites(starts: Starts, modes: list[Mode]) -> Starts:
    """What a share of the sites keeps on, all of them do. What it switches off, they may not."""
    if not modes:
        return starts
    again = 0 if all(all_on(starts, mode) for mode in modes) else starts.n_on
    count = len(modes) + again
    return starts._replace(
        theta=np.vstack([*(mode.centre for mode in modes), starts.theta[:again]]),
        scale=np.concatenate([[mode.scale / _SHARE**0.5 for mode in modes], starts.scale[:again]]),
        n_on=count,
        parents=np.zeros((count, count), dtype=bool),
    )
