"""Nothing that the library does may change how other code in the process behaves."""

import subprocess
import sys

# The libraries are imported first: what they do on import is theirs.
SCRIPT = """
import gc, locale, logging, os, random, signal, sys, threading, warnings
import arviz, cmdstanpy, formulaic, h5netcdf, matplotlib, numba, numpy as np, pandas as pd, pymc
import pyarrow, pytensor, pytensor.link.numba.dispatch, stanli, xarray as xr
from numba.core import event
from threadpoolctl import threadpool_info

def state():
    loggers = {name: logging.getLogger(name) for name in (None, "pymc", "pytensor", "numba")}
    return {
        "environment": dict(os.environ),
        "folder": os.getcwd(),
        "warnings": (list(warnings.filters), warnings.showwarning),
        "logging": [
            (each.level, each.disabled, list(each.handlers), list(each.filters))
            for each in loggers.values()
        ],
        "signals": [signal.getsignal(number) for number in signal.valid_signals()],
        "hooks": (sys.excepthook, threading.excepthook, sys.stdout, sys.stderr, list(sys.path)),
        "interpreter": (gc.get_threshold(), sys.getrecursionlimit(), locale.getlocale()),
        "random": (random.getstate(), np.random.get_state()[1].tobytes(), np.random.get_state()[2]),
        "numpy": (np.geterr(), np.get_printoptions()),
        "numba": {name: repr(each) for name, each in vars(numba.config).items() if name.isupper()},
        "numba's listeners": {kind: list(each) for kind, each in event._registered.items() if each},
        "pytensor": [getattr(pytensor.config, name) for name in ("mode", "floatX", "cxx")],
        "matplotlib": (dict(dict.items(matplotlib.rcParams)), pyplot_figures()),
        "tables": (dict(xr.get_options()), pd.get_option("display.precision")),
        "threads": {each["filepath"]: each["num_threads"] for each in threadpool_info()},
        "arrow": pyarrow.cpu_count(),
    }

def pyplot_figures():
    pyplot = sys.modules.get("matplotlib.pyplot")
    return pyplot.get_fignums() if pyplot else []

pytensor.config.mode, pytensor.config.cxx = "FAST_COMPILE", ""
# On first use, some libraries add filters and handlers for their own warnings.
xr.decode_cf(xr.Dataset())
numba.njit(lambda x: np.sum(np.ones(x)))(2)
with pymc.Model():
    pymc.Normal("x")
    pymc.sample(5, tune=5, chains=1, progressbar=False, compute_convergence_checks=False)
before = state()

import bayesmeth as bm
sites = bm.simulate(60, seed=1)
model = bm.Model(
    response={"family": "binomial"},
    covariates={"formula": "CG + CHG + CG:CODE", "precision": 0.1},
    latent=[{"kind": "iid", "precision": 2}],
)
bm.write_outputs(bm.select(model, sites, seed=1, threads=2), sites, "out")
bm.plot(bm.load("out/result.nc"), "inclusion")
bm.read_sites("out/sites.tsv")
for method in ("stan", "pymc"):
    bm.evidence("toy", pd.DataFrame({"y": [2.0]}), method=method, draws=400, seed=1, threads=1)

for name, now in state().items():
    if name == "threads":  # of the libraries that were loaded before
        now = {path: now[path] for path in before[name]}
    assert now == before[name], (name, before[name], now)

# Generated code has no module. It uses each operator that the core defines for its own types.
scope = {}
exec("def f(x, y):\\n x[0] += y; x[0] -= 1; x[0] *= 2; x[0] /= 4; x[1] = y\\n"
     " return (x[0] + y - 1) * x[1] / 2", scope)
print("theirs", file=sys.stderr)
assert numba.njit(scope["f"])(np.ones(2), 3) == scope["f"](np.ones(2), 3) == 5.25
"""


def test_the_process_is_left_as_it_was_and_other_numba_code_compiles(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-5000:]
    assert done.stderr.endswith("theirs\n")
