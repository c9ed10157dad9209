"""Bayesian regression of DNA methylation counts along the genome.

The names in ``__all__`` are the public interface. Each loads on first use, so that importing the
package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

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

# Editors and type checkers read the same names from here, and so also catch a misspelt one.
if TYPE_CHECKING:
    from bayesmeth._api.accuracy import accuracy as accuracy
    from bayesmeth._api.calibration import calibration as calibration
    from bayesmeth._api.compare import compare as compare
    from bayesmeth._api.estimators import bridge_sampling as bridge_sampling
    from bayesmeth._api.estimators import harmonic_mean as harmonic_mean
    from bayesmeth._api.evidence import evidence as evidence
    from bayesmeth._api.export import to_pymc as to_pymc
    from bayesmeth._api.export import to_stan as to_stan
    from bayesmeth._api.fit import fit as fit
    from bayesmeth._api.load import load as load
    from bayesmeth._api.mjmcmc import mjmcmc as mjmcmc
    from bayesmeth._api.select import select as select
    from bayesmeth._errors import BayesmethWarning as BayesmethWarning
    from bayesmeth._errors import FitError as FitError
    from bayesmeth._errors import InputError as InputError
    from bayesmeth.io.annotate import annotate as annotate
    from bayesmeth.io.paper import load_paper_data as load_paper_data
    from bayesmeth.io.read import read_sites as read_sites
    from bayesmeth.model.spec import Model as Model
    from bayesmeth.results.plots import plot as plot
    from bayesmeth.results.report import write_outputs as write_outputs
    from bayesmeth.studies.simulate import simulate as simulate
else:
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'bayesmeth' has no attribute {name!r}")
        return getattr(import_module(f"bayesmeth.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
