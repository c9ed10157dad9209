"""Bayesian regression of DNA methylation counts along the genome.

The names in ``__all__`` are the public interface. Each loads on first use, so that importing the
package costs nothing.
"""

from importlib import import_module
from typing import Any

from bayesmeth._version import __version__ as __version__

_HOMES = {
    "BayesmethWarning": "_errors",
    "FitError": "_errors",
    "InputError": "_errors",
    "Model": "model.spec",
    "accuracy": "_api.accuracy",
    "annotate": "io.annotate",
    "bridge_sampling": "_api.estimators",
    "calibration": "_api.calibration",
    "compare": "_api.compare",
    "evidence": "_api.evidence",
    "fit": "_api.fit",
    "harmonic_mean": "_api.estimators",
    "load": "_api.load",
    "load_paper_data": "io.paper",
    "mjmcmc": "_api.mjmcmc",
    "plot": "results.plots",
    "read_sites": "io.read",
    "select": "_api.select",
    "simulate": "studies.simulate",
    "to_pymc": "_api.export",
    "to_stan": "_api.export",
    "write_outputs": "results.report",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bayesmeth' has no attribute {name!r}")
    return getattr(import_module(f"bayesmeth.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
