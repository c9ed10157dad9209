"""The posterior of the parameters and of every site, from EP's mode."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from bayesmeth._core.marginals.levels import Levels
from bayesmeth._genome import tasks
from bayesmeth._genome.climb import Peak
from bayesmeth._genome.crew import Job
from bayesmeth._genome.passes import Passes
from bayesmeth._genome.quadratic import Axes, slopes, stencil


class Normal(NamedTuple):
    """Of the intercept, the coefficients and theta, near one mode: mean + root z."""

    mean: np.ndarray
    root: np.ndarray


def root_of(covariance: np.ndarray) -> np.ndarray:
    """R with R R' = covariance, accurate for each row at its own scale."""
    sd = np.sqrt(np.diag(covariance).clip(1e-300))
    values, vectors = np.linalg.eigh(covariance / sd / sd[:, None])
    return sd[:, None] * vectors * np.sqrt(values.clip(0))


def parameters(passes: Passes, axes: Axes, peak: Peak) -> Normal:
    """Under rw1 the intercept includes the walk's mean over the fitted sites."""
    point, process = axes.embed.T @ peak.coefficients, passes.coded.shell.model.process
    p, d = len(point), len(peak.theta)
    # c and theta, in terms of standard normals for c given theta, for theta, and for the walk.
    of_theta = root_of(np.linalg.inv(peak.bend.curvature))
    root = block_diag(root_of(axes.embed.T @ peak.covariance @ axes.embed), of_theta, [[0.0]])[:-1]
    root[:p, p : p + d] = axes.embed.T @ peak.trend @ of_theta
    read = block_diag(np.vstack([axes.intercept, axes.embed[1 + axes.columns]]), np.eye(d))
    mean = read @ np.append(point, peak.theta)
    if process is None or process.stationary:
        return Normal(mean, read @ root)

    request = passes.request(axes, point, stencil(peak.theta))
    sums, n_fitted = np.zeros(2 + p + 2 * d), passes.coded.n_fitted
    jobs = (Job(tasks.walk_sums, each.stretch, (each.pieces, request)) for each in passes.blocks)
    for block, part in zip(passes.blocks, passes.crew.run(jobs), strict=True):
        sums += part / n_fitted
        passes.pace.advance(block.n_sites, "ep")
    # The basis is centred, so the mean of eta - zeta takes the place of c's first entry.
    mean[0] += sums[1 + p] - point[0]
    read[0] += np.append(sums[1 : 1 + p] - np.eye(p)[0], slopes(sums[1 + p :]))
    root = read @ root
    root[0, -1] = np.sqrt(max(sums[0], 0.0) / n_fitted)
    return Normal(mean, root)


def blend(peaks: Sequence[Peak], shares: np.ndarray) -> Peak:
    """One normal with the mean and covariance of the coefficients over several models."""
    shares = shares / shares.sum()
    theta = shares @ np.array([peak.theta for peak in peaks])
    mean = shares @ np.array([peak.coefficients for peak in peaks])
    covariances = [
        peak.covariance + np.outer(peak.coefficients - mean, peak.coefficients - mean)
        for peak in peaks
    ]
    covariance = np.average(covariances, axis=0, weights=shares)
    return peaks[0]._replace(theta=theta, coefficients=mean, covariance=covariance)


def site_levels(
    passes: Passes, axes: Axes, peak: Peak, threshold: float, scores: np.ndarray
) -> Iterator[Levels]:
    """For each group of chromosomes, in the order of its rows. Theta is held at its mode."""
    coded = passes.coded
    request = passes.request(axes, axes.embed.T @ peak.coefficients, peak.theta[None])
    arguments = request, root_of(axes.embed.T @ peak.covariance @ axes.embed), threshold, scores
    jobs = (
        Job(tasks.levels, each.stretch, ((each.pieces[0].sites, each.core), *arguments))
        for each in passes.blocks
    )
    results = zip(passes.blocks, passes.crew.run(jobs), strict=True)
    for start, stop in coded.groups:
        n_sites = stop - start
        found = Levels(np.empty(n_sites), np.empty(n_sites), np.empty((n_sites, len(scores))))
        while start < stop:
            block, part = next(results)
            rows = coded.store.read(start, start + block.n_sites, ("row",))["row"]
            for whole, values in zip(found, part, strict=True):
                whole[rows] = values
            start += block.n_sites
            passes.pace.advance(block.n_sites, "levels")
        yield found
