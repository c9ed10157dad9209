"""The paper's model as R-INLA states it, by a Laplace approximation that shares no code with ours.

The walk sums to zero, has `ridge` added to the diagonal of its precision, and lacks the part of its
normalising constant that depends on the gaps. This measures what each of these is worth.
"""

import itertools

import numpy as np
import pandas as pd
from scipy import linalg, stats
from scipy.special import expit, logsumexp

COEFFICIENT_PRECISION, GAMMA_RATE = 0.001, 5e-5
_SPACING = 0.25  # of the log precisions, whose posterior standard deviations are 0.2 to 0.5
_REACH = 8.0  # nats below the peak


def structure(sites: pd.DataFrame) -> np.ndarray:
    """The walk's precision matrix at unit precision: its superdiagonal, then its diagonal."""
    coupling = 1 / np.diff(sites["pos"].to_numpy(float))
    return np.array([np.append(0, -coupling), np.append(0, coupling) + np.append(coupling, 0)])


def omitted_constant(sites: pd.DataFrame) -> float:
    """Half the log of the product of the structure matrix's non-zero eigenvalues."""
    return float(np.log(linalg.eigvals_banded(structure(sites))[1:]).sum() / 2)


class Walk:
    """One set of terms on sites in order of position, all of them fitted."""

    def __init__(self, sites: pd.DataFrame, terms: list[str], ridge: float) -> None:
        self.y, self.n = (sites[name].to_numpy(float) for name in ("methylated", "total"))
        self.x = np.column_stack([np.ones(len(sites)), sites[terms].to_numpy(float)])
        self.prior = np.append(0, np.full(len(terms), COEFFICIENT_PRECISION))
        self.structure, self.ridge = structure(sites), ridge
        self.eta = np.log((self.y + 0.5) / (self.n - self.y + 0.5))

    def log_evidence(self, start: tuple[float, float]) -> float:
        """Sum over a lattice of the two log precisions, grown from `start` while mass remains."""
        found, frontier = {}, [(0, 0)]
        while frontier:
            node = frontier.pop()
            if node not in found:
                found[node] = self.log_joint(*np.exp(start + _SPACING * np.array(node)))
                if found[node] > max(found.values()) - _REACH:
                    steps = itertools.product((-1, 0, 1), repeat=2)
                    frontier += [(node[0] + i, node[1] + j) for i, j in steps]
        return float(logsumexp([*found.values()]) + 2 * np.log(_SPACING))

    def log_joint(self, walk: float, iid: float) -> float:
        """log p(y, log precisions) by Newton's method, from the last mode found."""
        for _ in range(200):
            eta, delta, beta, log_determinant = self._newton_step(walk, iid)
            change = np.abs(eta - self.eta).max()
            self.eta += (eta - self.eta) / max(1, change / 2)
            if change < 1e-5:
                break
        else:
            raise RuntimeError(f"no mode at the precisions {walk:g} and {iid:g}")
        zeta, count = eta - delta - self.x @ beta, len(eta)
        penalty = walk * -self.structure[0, 1:] @ np.diff(delta) ** 2 + self.ridge * delta @ delta
        penalty += iid * zeta @ zeta + self.prior @ beta**2
        scales = (count - 1) * np.log(walk) + count * np.log(iid) + np.log(self.prior[1:]).sum()
        precisions = GAMMA_RATE * np.array([walk, iid])
        return (
            stats.binom.logpmf(self.y, self.n, expit(eta)).sum()
            # Only the flat intercept leaves a factor of 2 pi.
            + (scales - penalty - log_determinant + np.log(2 * np.pi)) / 2
            + (np.log(precisions) - precisions).sum()
        )

    def _newton_step(self, walk: float, iid: float) -> tuple[np.ndarray, ...]:
        """zeta is summed out. The coefficients and the constraint border a tridiagonal system."""
        level, count = expit(self.eta), len(self.eta)
        curvature = self.n * level * (1 - level)
        pull = self.y - self.n * level + curvature * self.eta
        shrink = iid / (iid + curvature)
        weight = curvature * shrink
        band = walk * self.structure
        band[1] += weight + self.ridge
        border = np.column_stack([weight[:, None] * self.x, np.full(count, count**-0.5)])
        corner = linalg.block_diag(self.x.T @ border[:, :-1] + np.diag(self.prior), 0)
        root = linalg.cholesky_banded(band)
        solved = linalg.cho_solve_banded((root, False), np.column_stack([border, pull * shrink]))
        schur = corner - border.T @ solved[:, :-1]
        right = np.append(self.x.T @ (pull * shrink), 0) - border.T @ solved[:, -1]
        unknown = np.linalg.solve(schur, right)
        delta, beta = solved[:, -1] - solved[:, :-1] @ unknown, unknown[:-1]
        eta = (pull + iid * (delta + self.x @ beta)) / (iid + curvature)
        log_determinant = 2 * np.log(root[1]).sum() + np.linalg.slogdet(schur)[1]
        return eta, delta, beta, log_determinant + np.log(iid + curvature).sum()
