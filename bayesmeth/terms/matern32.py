"""The Matern process of smoothness 3/2: variance 1 / precision, and correlation (1 + d) exp(-d),
where d = decay gap.

It is Markov in its value and its slope over the decay, which at one place are independent and have
the same variance.
"""

from typing import Any

import numpy as np

from bayesmeth.terms.base import START, Nodes, Places, by_history
from bayesmeth.terms.ou import Decaying


class Matern32(Decaying):
    @property
    def memory(self) -> int:
        return 2

    @staticmethod
    def state_space(theta: Any, gap: float, lead: float, transition: Any, noise: Any) -> None:
        variance, d = np.exp(-theta[0]), gap * np.exp(theta[1])
        if gap == START:
            noise[0, 0] = noise[1, 1] = variance
            return
        fall, of_value, shared, of_slope = _step(d, np.exp(-d), np.expm1(-2.0 * d))
        transition[0, 0], transition[0, 1] = fall * (1.0 + d), fall * d
        transition[1, 0], transition[1, 1] = -fall * d, fall * (1.0 - d)
        noise[0, 0], noise[1, 1] = variance * of_value, variance * of_slope
        noise[0, 1] = noise[1, 0] = variance * shared

    def nodes(self, places: Places, kept: np.ndarray) -> Nodes:
        """Each place has its slope, and then its value."""
        of_site, gap, history, *_ = super().nodes(places, kept)
        history = 2 * np.minimum(history, 1)[:, None] + np.arange(2)
        return Nodes(2 * of_site + 1, np.repeat(gap, 2), history.ravel(), 3)

    def conditionals(self, xp: Any, theta: Any, gap: Any, history: Any) -> tuple[list[Any], Any]:
        d = gap * xp.exp(theta[1])
        fall, of_value, shared, of_slope = _step(d, xp.exp(-d), xp.expm1(-2 * d))
        follows = shared / of_slope  # how the value's shock follows the slope's
        weights = [
            by_history(history, [0.0, 0.0, -fall * d, follows]),
            by_history(history, [0.0, 0.0, fall * (1 - d), fall * (1 + d + follows * d)]),
            by_history(history, [0.0, 0.0, 0.0, fall * (d - follows * (1 - d))]),
        ]
        left = by_history(history, [1.0, 1.0, of_slope, of_value - follows * shared])
        return weights, xp.exp(-theta[0]) * left

    stan = """
        int M = rows(gap);
        vector[M] d = exp(theta[2]) * gap;
        vector[M] z = 2 * d;
        vector[M] fall = exp(-d);
        vector[M] tail = 1 + z / 6 .* (1 + z / 7 .* (1 + z / 8));
        // The series is never too large, and takes over where the closed form cancels.
        vector[M] of_value = fmax(
          square(fall) .* z .* z .* z / 6 .* (1 + z / 4 .* (1 + z / 5 .* tail)),
          -expm1(-z) - square(fall) .* z .* (1 + d) - 1e-12);
        vector[M] shared = square(fall) .* z .* d;
        vector[M] of_slope = of_value + 2 * square(fall) .* z;
        vector[M] follows = shared ./ of_slope;
        vector[M] is_slope = to_vector({0, 0, 1, 0})[depth];
        vector[M] is_value = to_vector({0, 0, 0, 1})[depth];
        matrix[M, 4] table;
        table[:, 1] = is_value .* follows - is_slope .* fall .* d;
        table[:, 2] = fall .* (is_slope .* (1 - d) + is_value .* (1 + d + follows .* d));
        table[:, 3] = is_value .* fall .* (d - follows .* (1 - d));
        table[:, 4] = exp(-theta[1]) * (1 - is_slope - is_value + is_slope .* of_slope
                                        + is_value .* (of_value - follows .* shared));
        return table;
    """


def _step(d: Any, fall: Any, less_one: Any) -> tuple[Any, Any, Any, Any]:
    """From d, exp(-d) and exp(-2 d) - 1: the second again, and the shocks' covariances at variance
    1, which are the value's, that of both, and the slope's."""
    z = 2.0 * d
    both = fall * fall * z
    # The closed form cancels where d is small, and there its series is exact.
    series = 1.0 + z / 4 * (1.0 + z / 5 * (1.0 + z / 6 * (1.0 + z / 7 * (1.0 + z / 8))))
    small, large = both * z * z / 6 * series, -less_one - both * (1.0 + d)
    of_value = (z < 0.1) * small + (z >= 0.1) * large
    return fall, of_value, both * d, of_value + 2.0 * both
