"""From a quadrature rule over theta to a few points to mix over."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from bayesmeth._native.integration import Integrated
from bayesmeth._native.rules import rules


class Points(NamedTuple):
    theta: np.ndarray  # [k, d]
    weight: np.ndarray  # [k]
    of_node: np.ndarray  # for each node of the rule, the point that stands for it


def stratified_normals(rng: np.random.Generator, rows: int, count: int) -> np.ndarray:
    """Standard normals, with one in each of `count` equally likely strata of every row."""
    strata = rng.permuted(np.tile(np.arange(count), (rows, 1)), axis=1)
    return ndtri((strata + rng.uniform(1e-9, 1, strata.shape)) / count)


def nearest_mode(integrated: Integrated) -> np.ndarray:
    lengths = [
        (np.linalg.solve(mode.scale, (integrated.theta - mode.centre).T) ** 2).sum(axis=0)
        for mode in integrated.modes
    ]
    return np.argmin(lengths, axis=0)


def on_spheres(integrated: Integrated) -> bool:
    """Whether the nodes are those of a central composite design at each mode."""
    rule = rules(integrated.theta.shape[1])
    return len(integrated.theta) == len(integrated.modes) * (1 + len(rule.inner) + len(rule.outer))


def moments(theta: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean and covariance."""
    weight = weight / weight.sum()
    offsets = theta - weight @ theta
    return weight @ theta, (offsets.T * weight) @ offsets


def condense(integrated: Integrated, most: int) -> Points:
    """The rule's own nodes if they are few, and else the centres of weighted clusters of them.

    Clusters stay within a mode, and are spread out again to nearly its covariance.
    """
    theta, weight = integrated.theta, integrated.weight
    if len(theta) <= most:
        return Points(theta, weight, np.arange(len(theta)))
    owner = nearest_mode(integrated)
    mass = np.bincount(owner, weight)
    modes = np.flatnonzero(mass)
    counts = 1 + (max(most - len(modes), 0) * np.sqrt(mass) / np.sqrt(mass).sum()).astype(int)
    centres: list[np.ndarray] = []
    of_node = np.zeros(len(theta), dtype=int)
    for index in modes:
        own, scale = (owner == index) & (weight > 0), integrated.modes[index].scale
        mean = moments(theta[own], weight[own])[0]
        z = np.linalg.solve(scale, (theta[own] - mean).T).T
        found, label = _clusters(z, weight[own], counts[index])
        of_node[own] = len(centres) + label
        between, total = moments(found, np.bincount(label, weight[own])), moments(z, weight[own])
        values, axes = np.linalg.eigh(between[1])
        ratio = np.diag(axes.T @ total[1] @ axes) / np.maximum(values, 1e-12)
        centres.extend(mean + (found @ axes * np.sqrt(ratio.clip(1, 3))) @ axes.T @ scale.T)
    return Points(np.array(centres), np.bincount(of_node, weight), of_node)


def _clusters(z: np.ndarray, weight: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Weighted k-means from a greedy start: the centres, and each point's."""
    centres = z[[np.argmax(weight)]]
    for _ in range(count - 1):
        gain = np.sqrt(weight) * cdist(z, centres, "sqeuclidean").min(axis=1)
        centres = np.vstack([centres, z[np.argmax(gain)]])
    for _ in range(10):
        label = np.unique(cdist(z, centres).argmin(axis=1), return_inverse=True)[1]
        sums = [np.bincount(label, weight * column) for column in z.T]
        centres = np.array(sums).T / np.bincount(label, weight)[:, None]
    return centres, label
