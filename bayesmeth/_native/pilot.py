"""Better starts for the search for modes, from a cheaper evaluator or a share of the sites."""

import math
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


def from_modes(starts: Starts, modes: list[Mode], more_sites: float) -> Starts:
    """The pilot's modes in place of the first starts.

    Whether a process is better off depends on the evaluator and on the number of sites, so the
    starts that switch one off all stay.
    """
    if not (modes := [mode for mode in modes if all_on(starts, mode.centre)]):
        return starts
    n, shrink = starts.n_on, 1 / math.sqrt(more_sites)
    return starts._replace(
        theta=np.vstack([*(mode.centre for mode in modes), starts.theta[n:]]),
        scale=np.concatenate([[shrink * mode.scale for mode in modes], starts.scale[n:]]),
        n_on=len(modes),
        parents=np.pad(starts.parents[n:, n:], (len(modes), 0)),
    )
