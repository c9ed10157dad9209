"""Distance to the previous cytosine, and the paper's classes of it."""

import numpy as np
import pandas as pd

# More than 20 bases is the reference class, and has no column.
CLASSES = {
    "DT1": (1, 1),
    "DT2": (2, 2),
    "DT3": (3, 3),
    "DT4": (4, 4),
    "DT5": (5, 5),
    "DT6_20": (6, 20),
}


def distance_indicators(distance: np.ndarray) -> dict[str, np.ndarray]:
    return {
        name: ((distance >= low) & (distance <= high)).astype(np.int8)
        for name, (low, high) in CLASSES.items()
    }


def distance_class(distance: np.ndarray) -> pd.Categorical:
    """The same classes as one factor, with the reference class first."""
    codes = np.zeros(len(distance), np.int8)
    for code, indicator in enumerate(distance_indicators(distance).values(), start=1):
        codes[indicator == 1] = code
    return pd.Categorical.from_codes(codes, ["over_20", *(name[2:] for name in CLASSES)])


def distance_to_previous(pos: np.ndarray, cytosines: np.ndarray) -> np.ndarray:
    """From each position to the nearest of the sorted, distinct `cytosines` below it.

    Where none is below, the distance to the next one stands in: it has the same distribution.
    A site with no neighbour at all falls in the reference class.
    """
    alone = CLASSES["DT6_20"][1] + 1
    if not len(cytosines):
        return np.full(len(pos), alone)
    below = np.searchsorted(cytosines, pos) - 1
    distance = pos - cytosines[below]
    first = np.flatnonzero(below < 0)
    above = np.searchsorted(cytosines, pos[first], side="right")
    following = cytosines[np.minimum(above, len(cytosines) - 1)] - pos[first]
    distance[first] = np.where(above < len(cytosines), following, alone)
    return distance
