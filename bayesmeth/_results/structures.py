"""The latent structures of a selection."""

import numpy as np
import xarray as xr

_BY_STRUCTURE = {
    "inclusion": "structure_probability",
    "inclusion_mcmc": "structure_probability_mcmc",
    "inclusion_mcmc_se": "structure_probability_mcmc_se",
    "inclusion_laplace": "structure_probability_laplace",
    "inclusion_prior": "structure_prior",
    "r_hat": "structure_r_hat",
}


def split_structures(
    result: xr.Dataset, n_terms: int, laplace_error: np.ndarray | None
) -> xr.Dataset:
    """Give a dimension of their own to the structures, which follow the terms in `result`.

    A structure without a single scored model has no probability: NaN, and not zero.
    """
    structures = result.isel(term=slice(n_terms, None))
    names, scored = structures.term.values, structures.models.values.any(axis=0)
    variables = {
        new: ("structure", np.where(scored | (old == "inclusion_prior"), structures[old], np.nan))
        for old, new in _BY_STRUCTURE.items()
        if old in structures
    }
    variables["model_structure"] = ("model", names[structures.models.values.argmax(axis=1)])
    failed = structures.failed_models.values
    variables["failed_structure"] = ("failure", names[failed.argmax(axis=1)])
    if laplace_error is not None:
        variables["structure_laplace_error"] = ("structure", laplace_error)
    return result.isel(term=slice(n_terms)).assign(variables).assign_coords(structure=names)


def best_structure(result: xr.Dataset) -> str | None:
    """That of the best model, if the search was over structures."""
    return str(result["model_structure"].values[0]) if "model_structure" in result else None
