"""One model's evidence by one method, and several models' set against each other."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from bayesmeth._errors import InputError, warn
from bayesmeth.results import storage

KIND = "evidence"


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """What `evidence` returns.

    Attributes
    ----------
    log_evidence
        The log marginal likelihood, in nats, with every constant included.
    se
        The Monte Carlo standard error, or None for a deterministic method.
    method
        The method's name.
    converged
        If false, the number is not to be trusted, and a warning has said why.
    seconds
        The wall time.
    diagnostics
        More numbers by name, which depend on the method.
    attrs
        The model, the seed and the settings.
    """

    log_evidence: float
    se: float | None
    method: str
    converged: bool
    seconds: float
    diagnostics: Mapping[str, Any] = field(default_factory=dict, repr=False)
    attrs: Mapping[str, Any] = field(default_factory=dict, repr=False)

    @property
    def estimated_error(self) -> float | None:
        """How far off a deterministic method may be, in nats. None if no check gave an answer."""
        return self.diagnostics.get("estimated_error")

    def to_netcdf(self, path: str | Path) -> None:
        """Save to the file `path`, which `bayesmeth.load` reads."""
        # xarray is slow to import, and nothing else on the way to an evidence needs it.
        import xarray as xr

        numbers = {
            "log_evidence": self.log_evidence,
            "se": float("nan") if self.se is None else self.se,
            "converged": self.converged,
            "seconds": self.seconds,
        }
        diagnostics = json.dumps(dict(self.diagnostics), default=lambda value: value.tolist())
        attrs = {**self.attrs, "method": self.method, "diagnostics": diagnostics}
        storage.save(xr.Dataset(numbers, attrs=attrs), path)


def from_stored(stored: Any) -> Evidence:
    attrs, se = dict(stored.attrs), float(stored["se"])
    return Evidence(
        log_evidence=float(stored["log_evidence"]),
        se=se if se >= 0 else None,
        method=attrs.pop("method"),
        converged=bool(stored["converged"]),
        seconds=float(stored["seconds"]),
        diagnostics=json.loads(attrs.pop("diagnostics")),
        attrs=attrs,
    )


def model_probabilities(
    evidences: Mapping[str, Evidence] | Sequence[Evidence], prior: Sequence[float] | None = None
) -> Any:
    """Posterior probabilities and Bayes factors of models of the same data, with their errors.

    Parameters
    ----------
    evidences
        Results of `evidence` or `evidence_of`, in a list or by the models' names. Their Monte
        Carlo errors are taken to be independent, so give each its own seed.
    prior
        A weight for each model. By default they are equal.

    Returns
    -------
    xarray.Dataset
        By `model`: `log_evidence`, `probability`, and `log_bayes_factor` against the first, each
        with a standard error in `se`, `probability_se` and `log_bayes_factor_se`.

    Examples
    --------
    >>> table = pd.DataFrame({"y": [0.1, 1.2, 1.9, 3.2], "x": [0, 1, 2, 3]})
    >>> found = {f: bm.evidence(bm.Model(f, precision=25), table) for f in ("y ~ 1", "y ~ x")}
    >>> bm.model_probabilities(found).probability.values.round(2)
    array([0., 1.])
    """
    import numpy as np
    import xarray as xr

    named = dict(evidences if isinstance(evidences, Mapping) else enumerate(evidences))
    values, se = np.array([_checked(*each) for each in named.items()]).reshape(-1, 2).T
    weights = np.ones(len(values)) if prior is None else np.asarray(prior, dtype=float)
    if len(values) < 2 or weights.shape != values.shape or not (weights > 0).all():
        raise InputError("give two evidences or more, and any prior as a positive weight for each")
    shares = weights * np.exp(values - values.max())
    shares /= shares.sum()
    # The delta method: d p_i / d log Z_j = p_i (1[i = j] - p_j).
    slopes = shares[:, None] * (np.eye(len(shares)) - shares)
    columns = {
        "log_evidence": values,
        "se": se,
        "probability": shares,
        "probability_se": np.linalg.norm(slopes * se, axis=1),
        "log_bayes_factor": values - values[0],
        "log_bayes_factor_se": np.hypot(se, se[0]) * (np.arange(len(se)) > 0),
    }
    variables = {name: ("model", each) for name, each in columns.items()}
    return xr.Dataset(variables, {"model": list(named)}, storage.provenance("probabilities"))


class BayesFactor(NamedTuple):
    log_bayes_factor: float
    se: float


def bayes_factor(first: Evidence, second: Evidence) -> BayesFactor:
    """The `log_bayes_factor` of one model over another, and its `se`.

    Parameters
    ----------
    first, second
        Results of `evidence` or `evidence_of` on the same data, with independent errors.

    Examples
    --------
    >>> table = pd.DataFrame({"y": [2.0]})
    >>> narrow = bm.Model("y ~ 1", precision=1, covariates={"intercept": {"precision": 0.01}})
    >>> factor = bm.bayes_factor(bm.evidence(narrow, table), bm.evidence("toy", table))
    >>> round(factor.log_bayes_factor, 2), factor.se
    (4.58, 0.0)
    """
    (one, one_se), (other, other_se) = _checked("first", first), _checked("second", second)
    return BayesFactor(one - other, math.hypot(one_se, other_se))


def _checked(name: object, found: Evidence) -> tuple[float, float]:
    """An approximation's estimated error stands in for a standard error."""
    if not isinstance(found, Evidence):
        raise InputError(f"the model {name!r} is a {type(found).__name__}; give its evidence")
    if (
        not found.converged
        or found.diagnostics.get("lower_bound")
        or found.method == "harmonic-mean"
    ):
        warn(f"the evidence of the model {name!r} by {found.method} is not one to rely on")
    return found.log_evidence, found.se or found.estimated_error or 0.0
