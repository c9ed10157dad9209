"""A model in PyMC's or Stan's own terms, to take away."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from bayesmeth._design.build import prepare
from bayesmeth._files import replacing
from bayesmeth._mcmc.layout import Layout
from bayesmeth._mcmc.stan_data import program_path, stan_data
from bayesmeth.model.spec import Model

if TYPE_CHECKING:
    import pandas as pd
    import pymc


def to_pymc(model: Model | str | Path, sites: pd.DataFrame) -> pymc.Model:
    """The model on these sites as a `pymc.Model`, to sample or extend.

    Its variables are `Intercept`, `coefficients` (by `column`), each free hyperparameter, and
    `delta`, `zeta`, `linear_predictor` and `y` (by `site`: the input rows of the fitted sites).
    Under rw1, `Intercept` does not include the walk's mean, as it does in the result of `fit`.
    """
    layout = Layout(prepare(model, sites))
    from bayesmeth._mcmc.pymc_model import plain_model

    return plain_model(layout)


def to_stan(
    model: Model | str | Path, sites: pd.DataFrame, folder: str | Path
) -> tuple[Path, Path]:
    """Write the Stan program and its data for these sites into `folder`, and return both paths.

    They are what the method "stan" runs, and any Stan interface takes them. `intercept`,
    `coefficients`, `delta` and `eta` are transformed parameters.
    """
    from bayesmeth._api.methods.approximation import approximate

    layout = Layout(prepare(model, sites))
    approximation, _ = approximate(layout)
    data = stan_data(layout, approximation.guide(layout, approximation.peaks[0]))
    program_file, data_file = Path(folder) / program_path().name, Path(folder) / "data.json"
    with replacing(program_file) as new_program, replacing(data_file) as new_data:
        new_program.write_bytes(program_path().read_bytes())
        new_data.write_text(data, encoding="utf-8")
    return program_file, data_file
