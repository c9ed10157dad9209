"""Continuous draws of theta, from the weighted nodes of a quadrature rule.

A node is drawn by its weight and blurred by a normal kernel. That widens the distribution, so the
draws are then pulled back in.
"""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import roots_hermitenorm, softmax

from bayesmeth._native.integration import Integrated
from bayesmeth._native.marginals.points import moments, nearest_mode, on_spheres, stratified_normals

# The kernel's width in standard deviations. Half of a lattice's spacing leaves no ripple.
_BLUR = 0.65
_DRAWS_AT_ONCE = 256


def draw_theta(
    integrated: Integrated, widest_spacing: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The draws, and the node that each came from."""
    theta, weight, d = integrated.theta, integrated.weight, len(widest_spacing)
    ends = np.cumsum(weight)
    places = (np.arange(count) + rng.random()) / count * ends[-1]
    node = rng.permutation(np.searchsorted(ends, places))
    drawn, owner = theta[node], nearest_mode(integrated)
    if d == 0:
        return drawn, node
    for index in np.unique(owner[node]):
        own, here, scale = owner == index, owner[node] == index, integrated.modes[index].scale
        noise = stratified_normals(rng, d, here.sum()).T
        if len(theta) == len(integrated.modes):
            drawn[here] += noise @ scale.T
        elif on_spheres(integrated):
            drawn[here] = _shrink(drawn[here], noise, *moments(theta[own], weight[own]))
        else:
            axes, lengths, _ = np.linalg.svd(_BLUR * scale)
            longest = 0.5 / np.abs(axes / widest_spacing[:, None]).max(axis=0)
            kernel = axes * np.minimum(lengths, longest)
            drawn[here] = _sharpen(drawn[here] + noise @ kernel.T, kernel, integrated)
    return drawn, node


def moment_nodes(integrated: Integrated) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for the moments of one hyperparameter at a time.

    They are the rule's own, unless it has one node a mode, which stands for the normal there.
    """
    theta, weight = integrated.theta, integrated.weight
    if len(theta) > len(integrated.modes):
        return theta, weight
    z, shares = roots_hermitenorm(12)
    sd = np.array([np.linalg.norm(mode.scale, axis=1) for mode in integrated.modes])
    nodes = np.concatenate(theta + z[:, None, None] * sd)
    return nodes, np.outer(shares / shares.sum(), weight).ravel()


def _shrink(
    nodes: np.ndarray, noise: np.ndarray, mean: np.ndarray, covariance: np.ndarray
) -> np.ndarray:
    """For a nearly normal mode: keep its mean and covariance (Liu and West 2001)."""
    values, axes = np.linalg.eigh(covariance)
    blur = _BLUR * noise @ (axes * np.sqrt(values.clip(0))).T
    return mean + (nodes - mean + blur) / np.hypot(1, _BLUR)


def _sharpen(blurred: np.ndarray, kernel: np.ndarray, integrated: Integrated) -> np.ndarray:
    """For any shape: a step of half the mean shift undoes the blur to second order, because
    blurring is a diffusion, which moves mass at half the gradient of the log density."""
    whiten, held = np.linalg.inv(kernel).T, integrated.weight > 0
    nodes, log_weight = integrated.theta[held], np.log(integrated.weight[held])
    for first in range(0, len(blurred), _DRAWS_AT_ONCE):
        some = blurred[first : first + _DRAWS_AT_ONCE]
        distances = cdist(some @ whiten, nodes @ whiten, "sqeuclidean")
        some += 0.5 * (softmax(log_weight - distances / 2, axis=1) @ nodes - some)
    return blurred
