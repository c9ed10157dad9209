"""Bayesian regression of DNA methylation counts along the genome.

The names in ``__all__`` are the public interface. Each loads on first use, so that importing the
package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "BayesmethWarning": "_errors",
    "Estimate": "_estimate",
    "FitError": "_errors",
    "InputError": "_errors",
    "Model": "model.spec",
    "Problem": "problems.base",
    "accuracy": "api",
    "annotate": "io.annotate",
    "bayes_factor": "results.evidence",
    "benchmark": "api",
    "bridge_sampling": "api",
    "by_method": "results.studies",
    "calibration": "api",
    "compare": "api",
    "diff": "api",
    "evidence": "api",
    "evidence_of": "api",
    "fit": "api",
    "harmonic_mean": "api",
    "load": "api",
    "load_paper_data": "io.paper",
    "method": "methods",
    "mjmcmc": "api",
    "model_probabilities": "results.evidence",
    "plot": "results.plots",
    "read_samples": "io.samples",
    "read_sites": "io.read",
    "select": "api",
    "simulate": "studies.simulate",
    "to_pymc": "api",
    "to_stan": "api",
    "write_outputs": "results.report",
}

# Editors and type checkers read the same names from here, and so also catch a misspelt one.
if TYPE_CHECKING:
    from bayesmeth._errors import BayesmethWarning as BayesmethWarning
    from bayesmeth._errors import FitError as FitError
    from bayesmeth._errors import InputError as InputError
    from bayesmeth._estimate import Estimate as Estimate
    from bayesmeth.api import accuracy as accuracy
    from bayesmeth.api import benchmark as benchmark
    from bayesmeth.api import bridge_sampling as bridge_sampling
    from bayesmeth.api import calibration as calibration
    from bayesmeth.api import compare as compare
    from bayesmeth.api import diff as diff
    from bayesmeth.api import evidence as evidence
    from bayesmeth.api import evidence_of as evidence_of
    from bayesmeth.api import fit as fit
    from bayesmeth.api import harmonic_mean as harmonic_mean
    from bayesmeth.api import load as load
    from bayesmeth.api import mjmcmc as mjmcmc
    from bayesmeth.api import select as select
    from bayesmeth.api import to_pymc as to_pymc
    from bayesmeth.api import to_stan as to_stan
    from bayesmeth.io.annotate import annotate as annotate
    from bayesmeth.io.paper import load_paper_data as load_paper_data
    from bayesmeth.io.read import read_sites as read_sites
    from bayesmeth.io.samples import read_samples as read_samples
    from bayesmeth.methods import method as method
    from bayesmeth.model.spec import Model as Model
    from bayesmeth.problems.base import Problem as Problem
    from bayesmeth.results.evidence import bayes_factor as bayes_factor
    from bayesmeth.results.evidence import model_probabilities as model_probabilities
    from bayesmeth.results.plots import plot as plot
    from bayesmeth.results.report import write_outputs as write_outputs
    from bayesmeth.results.studies import by_method as by_method
    from bayesmeth.studies.simulate import simulate as simulate
else:
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'bayesmeth' has no attribute {name!r}")
        return getattr(import_module(f"bayesmeth.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
