"""One model's evidence by one method."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bayesmeth.results import storage

KIND = "evidence"


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """The log marginal likelihood of a model, in nats, with every constant included.

    `se` is the Monte Carlo standard error, and None for a deterministic method. If `converged` is
    false the number is not to be trusted, and a warning has said why. `diagnostics` depends on the
    method. `attrs` records the spec, seed and settings.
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
        """Save, for `bayesmeth.load`."""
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
