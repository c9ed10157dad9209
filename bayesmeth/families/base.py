"""What every family provides."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from bayesmeth._errors import InputError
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

    The static methods are plain NumPy. They are also compiled for the native core, so they
    keep to arithmetic, comparisons and the functions in `_core/elementary.py`.
    """

    family: str

    level: ClassVar[Level] = Level("mean", -math.inf, math.inf, "a finite number", "response's")
    # The log likelihood is quadratic in eta, so that Laplace's method is exact.
    is_normal: ClassVar[bool] = False

    @property
    def prefix(self) -> str:
        return "response"

    @property
    def is_concave(self) -> bool:
        """Whether the log likelihood is concave in eta. If not, the core takes more care."""
        return True

    @property
    def has_plateau(self) -> bool:
        """Whether a row's likelihood can level off above 0 on the far side of its peak."""
        return False

    def without_plateau(self) -> Family:
        """A like family with the same free hyperparameters, whose modes serve as starts."""
        return self

    @property
    def allows_single_precision(self) -> bool:
        """Whether its functions hold in single precision, which speeds the first Newton steps."""
        return False

    @property
    def columns(self) -> tuple[str, ...]:
        """The column of the values, and then any others that it reads."""
        return (vars(self)["value"],)

    def read(self, table: Columns) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's value and size, both 0 if the value is missing, and whether it is fitted."""
        value = table.numbers(self.columns[0], "response.value")
        fitted = ~np.isnan(value)
        return np.nan_to_num(value), fitted.astype(float), fitted

    def write(self, y: np.ndarray, n: np.ndarray) -> dict[str, np.ndarray]:
        """The columns that change when simulated values replace the observed ones."""
        return {self.columns[0]: y}

    def naive(self, y: np.ndarray, n: np.ndarray) -> np.ndarray:
        """Each row's level by its own data alone, or NaN."""
        return np.divide(y, n, out=np.full(len(n), np.nan), where=n > 0)

    def why_unidentified(self, n: np.ndarray) -> str | None:
        """If fitted rows of these sizes say nothing of a free hyperparameter."""
        return None

    def why_nothing_fits(self, size: np.ndarray) -> str:
        """The end of the sentence "no site in the table ..."."""
        return f"has a value of {self.columns[0]!r}; check the column"

    def link_function(self, level: Any) -> Any:
        return level

    @staticmethod
    def inverse_link(eta: Any) -> Any:
        return eta

    def initial_eta(self, y: np.ndarray, n: np.ndarray) -> np.ndarray:
        """A finite value near the peak of each row's likelihood."""
        with np.errstate(all="ignore"):
            return np.where(n > 0, self.link_function(y), 0.0)

    def bounds(self, y: np.ndarray, n: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether each row's likelihood vanishes as eta falls, and whether it does as eta rises."""
        return n > 0, n > 0

    def why_unbounded(self, below: bool) -> str:
        """The end of the sentence "every fitted site ...", if no row bounds eta on one side."""
        return "leaves its level unbounded" if below else "has a count of zero"

    def log_constant(self, y: np.ndarray, n: np.ndarray) -> np.ndarray:
        """The part of the log likelihood that holds no parameter."""
        return np.zeros_like(y)

    @staticmethod
    @abstractmethod
    def log_kernel(y: Any, n: Any, theta: Any, eta: Any) -> Any:
        """The rest of it."""

    @staticmethod
    @abstractmethod
    def derivatives(y: Any, n: Any, theta: Any, eta: Any) -> tuple[Any, Any]:
        """The first derivative of the log likelihood in eta, and minus the second."""

    @staticmethod
    def sharpness(y: float, n: float) -> float:
        """Curvature that EP's quadrature must resolve, beyond that at the integrand's peak."""
        return 0.0

    def third_derivative(self, y: Any, n: Any, theta: Any, eta: np.ndarray) -> np.ndarray:
        below, above = (self.derivatives(y, n, theta, eta + step)[1] for step in (-1e-4, 1e-4))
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

    def distribution(self, n: Any, theta: Any, eta: Any) -> Any:
        """The frozen SciPy distribution of y. Simulation draws from it, and tests trust it."""
        raise InputError(
            f"the family {self.family!r} cannot be simulated; define distribution in the class "
            f"{type(self).__name__}"
        )

    # The samplers' forms. A family may go without, and a subclass does not inherit them.

    # The body of the Stan function `log_likelihood` in stan/template.stan, with all constants, or
    # one for each `variant`.
    stan: ClassVar[str | dict[str, str]]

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
