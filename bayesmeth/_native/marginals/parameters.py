"""The intercept and the coefficients as users see them: linear functions of the field."""

from typing import NamedTuple

import numpy as np

from bayesmeth._native import processes
from bayesmeth._native.engine import Engine
from bayesmeth._native.lanes import WIDTH
from bayesmeth._native.marginals.gaussian import Field, Shift


class Parameters(NamedTuple):
    """They are mean + root z. All of z but its last entry also gives the engine's coefficients."""

    mean: np.ndarray  # [p]
    root: np.ndarray  # [p, p + 1]

    @property
    def sd(self) -> np.ndarray:
        return np.linalg.norm(self.root, axis=1)


def walk_weights(engine: Engine) -> np.ndarray | None:
    """Under rw1 the intercept includes the walk's mean over the fitted sites: these weights."""
    fitted = engine.design.fitted[engine.kept]
    return fitted / fitted.sum() if engine.steps.process == processes.RW1 else None


def read_off(engine: Engine, coefficients: np.ndarray, structured: np.ndarray) -> np.ndarray:
    """The parameters of one field, or of one in each column."""
    values = engine.problem.basis.back @ coefficients
    if (weights := walk_weights(engine)) is not None:
        # The columns of the basis are centred, so the structured part averages c_0 + delta.
        values[0] += weights @ structured - coefficients[0]
    return values


def mean_structured(field: Field) -> np.ndarray:
    return field.gaussian.mean - field.iid_variance * field.gaussian.slope


def parameters(field: Field) -> Parameters:
    engine, p = field.engine, field.size
    root = np.zeros((p, p + 1))
    root[:, :p] = field.basis.back @ field.coefficients_from(np.eye(p))
    if walk_weights(engine) is not None:
        along = with_parameter(field, 0)
        root[0, :p] = field.factor.T @ along.coefficients[:, 0]
        variance = read_off(engine, along.coefficients, along.structured)[0, 0]
        root[0, p] = np.sqrt(max(variance - root[0] @ root[0], 0.0))
    return Parameters(read_off(engine, field.gaussian.coefficients, mean_structured(field)), root)


def covariance_with_eta(field: Field) -> np.ndarray:
    """By [site, parameter]."""
    back = field.basis.back
    covariance = loadings(field) @ (back @ field.coefficients_from(np.eye(field.size))).T
    if walk_weights(field.engine) is not None:
        covariance[:, :1] = with_parameter(field, 0).eta[:, :1]
    return covariance


def loadings(field: Field) -> np.ndarray:
    """U by [site, coefficient]: the coefficients add U U' to the covariance of eta."""
    units = field.coefficients_from(np.eye(field.size))
    starts = range(0, field.size, WIDTH)
    return np.hstack([field.follow(units[:, first : first + WIDTH]).eta for first in starts])


def with_parameter(field: Field, index: int) -> Shift:
    """The field's covariance with one parameter, in every lane."""
    on_coefficients = np.repeat(field.basis.back[index][:, None], WIDTH, axis=1)
    if index > 0 or (weights := walk_weights(field.engine)) is None:
        return field.respond(0.0, on_coefficients)
    on_coefficients[0] = 0.0
    # With zeta summed out, a pull of a * stiffness on eta is a pull of a on the structured part.
    stiffness = 1 + field.work.factors.weight * field.iid_variance
    shift = field.respond(weights[:, None] * stiffness, on_coefficients)
    return shift._replace(eta=shift.structured / stiffness)
