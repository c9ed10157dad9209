"""A linear recurrence as one PyTensor operation. As a scan it would take most of a gradient."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bayesmeth.terms.base import recur


class Recurrence(Op):
    """x[n] = shocks[n] + sum_k weights[n, k] x[n - 1 - k], or the transposed system."""

    __props__ = ("order", "transposed")

    def __init__(self, order: int, transposed: bool = False) -> None:
        self.order, self.transposed = order, transposed

    def make_node(self, *inputs: Any) -> Apply:
        weights, shocks = (pt.as_tensor(each).astype("float64") for each in inputs)
        return Apply(self, [weights, shocks], [shocks.type()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = recur(inputs[0], inputs[1], transposed=self.transposed)

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], grads: Sequence[Any]) -> Any:
        adjoint = Recurrence(self.order, not self.transposed)(inputs[0], grads[0])
        later, earlier = (outputs[0], adjoint) if self.transposed else (adjoint, outputs[0])
        return [pt.shape_padright(later) * lagged(earlier, self.order), adjoint]

    L_op: Any = pullback  # its name before PyTensor 3


def lagged(values: Any, order: int) -> Any:
    """Column k holds values[n - 1 - k], and 0 before the start."""
    padded = pt.concatenate([np.zeros(order), values])
    return pt.stack([padded[order - lag : -lag] for lag in range(1, order + 1)], axis=1)


@register_funcify_default_op_cache_key(Recurrence)
def _for_numba(op: Recurrence, **_: Any) -> Callable[..., np.ndarray]:
    order, transposed = op.order, op.transposed

    @numba_njit
    def solve(weights: np.ndarray, shocks: np.ndarray) -> np.ndarray:
        x = shocks.copy()
        for step in range(len(x)):
            n = len(x) - 1 - step if transposed else step
            for k in range(min(order, n)):
                if transposed:
                    x[n - 1 - k] += weights[n, k] * x[n]
                else:
                    x[n] += weights[n, k] * x[n - 1 - k]
        return x

    return solve
