"""Priors as a model file writes them, and the hyperparameters that they govern."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from bayesmeth._errors import suggest

_UNDERFLOWS = 0.1  # a shape below which draws of a Gamma can round to 0


class LogDensity(NamedTuple):
    """Of an internal value t, with e = exp(power t):

    constant + linear t + square t^2 - rate e - tail log(1 + spread e).
    """

    constant: float
    linear: float
    square: float = 0.0
    rate: float = 0.0
    power: float = 0.0
    tail: float = 0.0
    spread: float = 0.0

    def at(self, t: Any) -> Any:
        e = np.exp(self.power * t)
        polynomial = self.constant + (self.linear + self.square * t) * t
        return polynomial - self.rate * e - self.tail * np.log1p(self.spread * e)


@dataclass(frozen=True)
class Prior(ABC):
    """The prior of a hyperparameter, as a distribution of its internal value."""

    parameters: tuple[float, ...]

    kind: ClassVar[str]
    # The trapezoid rule integrates it to 1e-3 at this spacing.
    widest_spacing: ClassVar[float]

    @property
    @abstractmethod
    def log_density(self) -> LogDensity: ...

    @property
    @abstractmethod
    def mode(self) -> float: ...

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> float: ...

    # The samplers' forms. A prior may go without, and a subclass does not inherit them.

    # The body of the Stan function `hyperprior` in stan/template.stan, with all constants.
    stan: ClassVar[str]

    def to_pymc(self, pm: Any, pt: Any, name: str, scale: str) -> Any:
        """Add the variable `name` to the open model, and return its internal value.

        That must be the one value that PyMC samples. `pt` is `pytensor.tensor`. Give numbers as
        NumPy's, since PyTensor holds a plain float in single precision whenever that is exact.
        """
        raise NotImplementedError


class GammaPrior(Prior):
    """Gamma(shape, rate) on the value itself."""

    kind, widest_spacing = "gamma", 1.0

    @property
    def log_density(self) -> LogDensity:
        shape, rate = self.parameters
        return LogDensity(shape * math.log(rate) - math.lgamma(shape), shape, 0.0, rate, 1.0)

    @property
    def mode(self) -> float:
        return math.log(self.parameters[0] / self.parameters[1])

    def draw(self, rng: np.random.Generator) -> float:
        shape, rate = self.parameters
        if shape < _UNDERFLOWS:  # Gamma(a) is Gamma(a + 1) times a uniform to the power 1 / a.
            return np.log(rng.gamma(shape + 1, 1 / rate)) - rng.exponential() / shape
        return np.log(rng.gamma(shape, 1 / rate))

    stan = "return gamma_lpdf(exp(theta) | given[1], given[2]) + theta;"

    def to_pymc(self, pm: Any, pt: Any, name: str, scale: str) -> Any:
        shape, rate = np.array(self.parameters)
        return pt.log(pm.Gamma(name, alpha=shape, beta=rate))


class PenalisedComplexity(Prior):
    """For a precision: its standard deviation is exponential, with P(sd > u) = alpha."""

    kind, widest_spacing = "pc", 2.0

    @property
    def rate(self) -> float:
        return -math.log(self.parameters[1]) / self.parameters[0]

    @property
    def log_density(self) -> LogDensity:
        return LogDensity(math.log(self.rate / 2), -0.5, 0.0, self.rate, -0.5)

    @property
    def mode(self) -> float:
        return 2 * math.log(self.rate)

    def draw(self, rng: np.random.Generator) -> float:
        return -2 * np.log(rng.exponential(1 / self.rate))

    stan = """
        real rate = -log(given[2]) / given[1];
        return exponential_lpdf(exp(-theta / 2) | rate) - theta / 2 - log(2);
    """

    def to_pymc(self, pm: Any, pt: Any, name: str, scale: str) -> Any:
        return _precision_of(pm, pt, name, pm.Exponential, self.rate)


class HalfNormal(Prior):
    """For a precision: its standard deviation is the absolute value of N(0, scale^2)."""

    kind, widest_spacing = "half_normal", 1.0

    @property
    def log_density(self) -> LogDensity:
        variance = self.parameters[0] ** 2
        return LogDensity(-0.5 * math.log(2 * math.pi * variance), -0.5, 0.0, 0.5 / variance, -1.0)

    @property
    def mode(self) -> float:
        return -2 * math.log(self.parameters[0])

    def draw(self, rng: np.random.Generator) -> float:
        return self.mode - 2 * np.log(abs(rng.standard_normal()))

    stan = "return normal_lpdf(exp(-theta / 2) | 0, given[1]) - theta / 2;"

    def to_pymc(self, pm: Any, pt: Any, name: str, scale: str) -> Any:
        return _precision_of(pm, pt, name, pm.HalfNormal, self.parameters[0])


class HalfCauchy(Prior):
    """For a precision: its standard deviation is the absolute value of Cauchy(0, scale)."""

    kind, widest_spacing = "half_cauchy", 2.0

    @property
    def log_density(self) -> LogDensity:
        (scale,) = self.parameters
        return LogDensity(-math.log(math.pi * scale), -0.5, power=-1.0, tail=1.0, spread=scale**-2)

    @property
    def mode(self) -> float:
        return -2 * math.log(self.parameters[0])

    def draw(self, rng: np.random.Generator) -> float:
        return self.mode - 2 * np.log(abs(rng.standard_cauchy()))

    stan = "return cauchy_lpdf(exp(-theta / 2) | 0, given[1]) - theta / 2;"

    def to_pymc(self, pm: Any, pt: Any, name: str, scale: str) -> Any:
        return _precision_of(pm, pt, name, pm.HalfCauchy, self.parameters[0])


def _precision_of(pm: Any, pt: Any, name: str, of_sd: Any, parameter: float) -> Any:
    """The log of a precision whose standard deviation has PyMC's distribution `of_sd`."""

    def precision(given: Any, size: Any) -> Any:
        return pt.exp(-2 * pt.log(of_sd.dist(given, size=size)))

    given, log = np.float64(parameter), pm.distributions.transforms.log
    return pt.log(pm.CustomDist(name, given, dist=precision, default_transform=log))


class SymmetricBeta(Prior):
    """For a correlation r: (1 + r) / 2 is Beta(shape, shape)."""

    kind, widest_spacing = "beta", 1.5

    @property
    def log_density(self) -> LogDensity:
        (shape,) = self.parameters
        constant = math.lgamma(2 * shape) - 2 * math.lgamma(shape)
        return LogDensity(constant, -shape, power=-1.0, tail=2 * shape, spread=1.0)

    @property
    def mode(self) -> float:
        return 0.0

    def draw(self, rng: np.random.Generator) -> float:
        return np.log(rng.gamma(self.parameters[0])) - np.log(rng.gamma(self.parameters[0]))

    stan = """
        real shape = given[1];
        return shape * (log_inv_logit(theta) + log1m_inv_logit(theta)) - lbeta(shape, shape);
    """

    def to_pymc(self, pm: Any, pt: Any, name: str, scale: str) -> Any:
        shape = np.float64(self.parameters[0])
        share = pm.Beta(f"{name}_unit", alpha=shape, beta=shape)
        pm.Deterministic(name, 2 * share - 1)
        return pt.log(share) - pt.log1p(-share)


class NormalPrior(Prior):
    """N(mean, variance) on the internal value."""

    kind, widest_spacing = "normal", 1.5

    @property
    def log_density(self) -> LogDensity:
        mean, variance = self.parameters
        constant = -0.5 * (math.log(2 * math.pi * variance) + mean**2 / variance)
        return LogDensity(constant, mean / variance, -0.5 / variance)

    @property
    def mode(self) -> float:
        return self.parameters[0]

    def draw(self, rng: np.random.Generator) -> float:
        return rng.normal(self.parameters[0], math.sqrt(self.parameters[1]))

    stan = "return normal_lpdf(theta | given[1], sqrt(given[2]));"

    def to_pymc(self, pm: Any, pt: Any, name: str, scale: str) -> Any:
        mean, variance = np.array(self.parameters)
        if scale == "log":
            return pt.log(pm.LogNormal(name, mu=mean, sigma=np.sqrt(variance)))
        logit = pm.Normal(f"{name}_logit", mu=mean, sigma=np.sqrt(variance))
        pm.Deterministic(name, pt.tanh(logit / 2))
        return logit


@dataclass(frozen=True)
class BetaPrior:
    """Beta(a, b) on an inclusion probability that all terms share."""

    a: float
    b: float


VAGUE = GammaPrior((1.0, 5e-5))
Scale = Literal["log", "logit", "identity"]


@dataclass(frozen=True)
class Hyperparameter:
    """One hyperparameter of a model, fixed or free.

    Its internal value is theta = log(value) on the "log" scale, log((1 + r) / (1 - r)) on the
    "logit" scale, and the value itself on the "identity" scale, which is for constants. It has
    either a `distribution` or a `fixed` value. `is_noise` marks the precision of something that
    can pass for independent noise at each site.
    """

    name: str
    scale: Scale
    distribution: Prior | None
    fixed: float | None
    is_noise: bool = False

    @property
    def prior(self) -> str:
        return self.distribution.kind if self.distribution else "fixed"

    @property
    def parameters(self) -> tuple[float, ...]:
        return self.distribution.parameters if self.distribution else ()

    def natural(self, theta: Any) -> Any:
        if self.scale == "identity":
            return theta
        return np.exp(theta) if self.scale == "log" else np.tanh(np.divide(theta, 2))

    def internal(self, value: Any) -> Any:
        if self.scale == "identity":
            return np.float64(value)
        return np.log(value) if self.scale == "log" else 2 * np.arctanh(value)


def keyword(word: Any) -> Any:
    """The file's own words, unlike the names of columns, may be in any letter case."""
    return word.strip().lower() if isinstance(word, str) else word


def hyperparameter(
    name: str, given: float | Prior, scale: Scale = "log", is_noise: bool = False
) -> Hyperparameter:
    """Free if a prior is given, and else fixed."""
    if isinstance(given, Prior):
        return Hyperparameter(name, scale, given, None, is_noise)
    return Hyperparameter(name, scale, None, given, is_noise)


def number_between(value: Any, low: float, high: float, expected: str) -> float:
    """`value` as a float strictly inside (low, high). Text and booleans are not numbers."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        raise ValueError(f"expected {expected}, got {value!r:.60}")
    return float(value)


def positive(value: Any) -> float:
    return number_between(value, 0, math.inf, "a positive number")


def probability(value: Any) -> float:
    return number_between(value, 0, 1, "a probability above 0 and below 1")


# The priors that a model file can give a precision, each with the checks of its parameters.
_OF_A_PRECISION: dict[str, tuple[Callable[..., Prior], tuple[Callable[[Any], float], ...]]] = {
    "gamma": (GammaPrior, (positive, positive)),
    "pc": (PenalisedComplexity, (positive, probability)),
    "half_normal": (HalfNormal, (positive,)),
    "half_cauchy": (HalfCauchy, (positive,)),
}
PRIORS = {kind: prior for kind, (prior, _) in _OF_A_PRECISION.items()}
PRIORS |= {"normal": NormalPrior, "beta": SymmetricBeta}


def read_precision(value: Any) -> float | Prior:
    forms = (
        "a positive number, { gamma = [shape, rate] }, { pc = [u, alpha] }, "
        "{ half_normal = scale } or { half_cauchy = scale }"
    )
    if isinstance(value, Prior):
        return value
    if not isinstance(value, Mapping) or len(value) != 1:
        return number_between(value, 0, math.inf, forms)
    ((kind, given),) = value.items()
    if (kind := keyword(kind)) not in _OF_A_PRECISION:
        raise ValueError(f"unknown prior {kind!r}; {suggest(str(kind), _OF_A_PRECISION)}")
    prior, checks = _OF_A_PRECISION[kind]
    if len(listed := given if isinstance(given, list | tuple) else [given]) != len(checks):
        count = "two numbers" if len(checks) == 2 else "one number"
        raise ValueError(f"{kind} takes {count}; write {forms}")
    return prior(tuple(check(each) for check, each in zip(checks, listed, strict=True)))


def write_precision(value: float | Prior) -> Any:
    if not isinstance(value, Prior):
        return value
    return {value.kind: list(value.parameters) if value.parameters[1:] else value.parameters[0]}


def finite(value: Any) -> float:
    return number_between(value, -math.inf, math.inf, "a number")


Positive = Annotated[float, PlainValidator(positive)]
READS_A_PARAMETER = PlainValidator(read_precision)
# A key that is a positive hyperparameter, such as a precision: fixed at a number, or given a prior.
Parameter = Annotated[float | Prior, READS_A_PARAMETER, PlainSerializer(write_precision)]
