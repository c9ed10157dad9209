"""The paper's classes of distance to the previous cytosine."""

import numpy as np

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
