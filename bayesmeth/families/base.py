"""What every family provides."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from bayesmeth.model.tables import Component

if TYPE_CHECKING:
    from bayesmeth._design.columns import Columns


class Level(NamedTuple):
    """What the inverse link of a linear predictor is called, and its range."""

    name: str
    low: float
    high: float
    expected: str  # in a message
    link: str  # the scale of the linear predictor

    @property
    def is_probability(self) -> bool:
        return (self.low, self.high) == (0, 1)


class Family(Component):
    """The table `[response]`: the likelihood of a row's value y given its linear predictor eta.

    A row also has a size n, such as its trials. A size of 0 must give a flat likelihood.
    `theta` holds the family's hyperparameters on their internal scale.

    The static methods are plain NumPy. Those that take eta are also compiled for the native core,
    so they keep to arithmetic, comparisons and the functions in `_core/elementary.py`.
    """

    family: str

    level: ClassVar[Level] = Level("mean", -math.inf, math.inf, "a finite number", "response's")
    # The log likelihood is quadratic in eta, so that Laplace's method is exact.
    is_normal: ClassVar[bool] = False
    # Its functions hold in single precision, which speeds the first Newton steps.
    allows_single_precision: ClassVar[bool] = False

    @property
    @abstractmethod
    def columns(self) -> tuple[str, ...]:
        """The column of the values, and then any others that it reads."""

    @abstractmethod
    def read(self, table: Columns) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's value and size, both 0 if the value is missing, and whether it is fitted."""

    def why_nothing_fits(self, size: np.ndarray) -> str:
        """The end of the sentence "no site in the table ..."."""
        return f"has a value of {self.columns[0]!r}; check the column"

    @staticmethod
    @abstractmethod
    def link(level: Any) -> Any: ...

    @staticmethod
    @abstractmethod
    def inverse_link(eta: Any) -> Any: ...

    @staticmethod
    @abstractmethod
    def initial_eta(y: np.ndarray, n: np.ndarray) -> np.ndarray:
        """A finite value near the peak of each row's likelihood."""

    @staticmethod
    def bounds(y: np.ndarray, n: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether each row's likelihood vanishes as eta falls, and whether it does as eta rises."""
        return n > 0, n > 0

    @staticmethod
    @abstractmethod
    def log_constant(y: np.ndarray, n: np.ndarray) -> np.ndarray:
        """The part of the log likelihood that holds no parameter."""

    @staticmethod
    @abstractmethod
    def log_kernel(y: Any, n: Any, theta: Any, eta: Any) -> Any:
        """The rest of it. It must be concave in eta."""

    @staticmethod
    @abstractmethod
    def derivatives(y: Any, n: Any, theta: Any, eta: Any) -> tuple[Any, Any]:
        """The first derivative of the log likelihood in eta, and minus the second."""

    @classmethod
    def third_derivative(cls, y: Any, n: Any, theta: Any, eta: np.ndarray) -> np.ndarray:
        below, above = (cls.derivatives(y, n, theta, eta + step)[1] for step in (-1e-4, 1e-4))
        return (below - above) / 2e-4

    @staticmethod
    def near_nodes(
        n: float, eta: Any, slope: Any, cavity: Any, spacing: Any, negligible: float
    ) -> tuple[Any, int]:
        """A shortcut for EP's quadrature, if the family has one.

        The nodes are at v = k `spacing` from eta, for whole k. The integrand is the likelihood
        times a normal of precision `cavity`; at v = 0 it is 1, and its log has this `slope`.
        Returns the sums of `add_node` over the nearest nodes, and the next |k|, or 0 if all
        further nodes add less than the share `negligible`.
        """
        return centre_node(eta), 1

    @abstractmethod
    def distribution(self, n: Any, theta: Any, eta: Any) -> Any:
        """The frozen SciPy distribution of y. Simulation draws from it, and tests trust it."""

    # The samplers' forms. A family may go without, and a subclass does not inherit them.

    # The body of the Stan function `log_likelihood` in stan/template.stan, with all constants.
    stan: ClassVar[str]

    @property
    def stan_constants(self) -> tuple[float, ...]:
        """Numbers that follow its hyperparameters in Stan's `theta`."""
        return ()

    def stan_columns(self, y: np.ndarray, n: np.ndarray) -> list[np.ndarray]:
        """Its data in Stan: the integer arrays are `counts`, in order, and the rest `reals`."""
        return [y, n]

    def to_pymc(self, pm: Any, pt: Any, y: Any, n: Any, theta: Any, eta: Any, dims: Any) -> None:
        """Add the observed variable "y" to the open model. `pt` is `pytensor.tensor`."""
        raise NotImplementedError


def centre_node(like: Any) -> Any:
    zero = np.zeros_like(like)
    return zero + 1.0, zero, zero, zero, zero, zero


def add_node(sums: Any, v: Any, density: Any, excess: Any) -> Any:
    """Add a node's terms of 1, v, v^2, v^3, e and e v, where e is l' less its value at v = 0."""
    mass, first, second, third, slope, cross = sums
    moment = density * v
    square = moment * v
    return (
        mass + density,
        first + moment,
        second + square,
        third + square * v,
        slope + density * excess,
        cross + moment * excess,
    )
