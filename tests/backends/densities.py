"""What the samplers make of a point."""

import numpy as np

from bayesmeth._backends.coordinates import Coordinates
from bayesmeth._backends.runs import make_sampler


def log_densities(engine, layout, preconditioner, points):
    if engine != "pymc":
        return make_sampler(engine, layout, preconditioner).log_density(points)
    # The sampler's own function comes with a gradient, which is most of the time to build it.
    from bayesmeth._backends.pymc_sampler import preconditioned_model

    model = preconditioned_model(layout, preconditioner)
    function, names = model.compile_logp(), [variable.name for variable in model.value_vars]
    blocks = ([*theta, *filter(len, latent)] for theta, *latent in map(layout.split, points))
    return [function(dict(zip(names, values, strict=True))) for values in blocks]


def latent_and_jacobian(layout, preconditioner, point):
    """The map is linear, so unit steps give the log of its Jacobian exactly."""
    d = len(layout.free)
    coordinates = Coordinates(layout, preconditioner, point[:d])
    steps = [point, *(point + np.eye(len(point))[d:])]
    latent, *moved = (coordinates.latent(layout.split(each)[1:]) for each in steps)
    return latent, np.linalg.slogdet(list(map(np.concatenate, moved)) - np.concatenate(latent))[1]
