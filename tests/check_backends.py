"""check_backends.py LINE: under that line of PyMC, the three backends agree on a latent model.

Each runs in a new process, and the last two with the core's compile cache warm. The ArviZ that
comes with that line must also draw its checks from a fit.
"""

import json
import math
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

MODEL = """
[response]
family = "binomial"
[covariates]
formula = "CHG + CG"
precision = 0.1
[[latent]]
kind = "rw1"
precision = { pc = [1, 0.05] }
[[latent]]
kind = "iid"
precision = { pc = [1, 0.05] }
"""
EP_ERROR = 0.1  # nats


def bayesmeth(folder, line):
    command = [sys.executable, "-m", "bayesmeth", *line.split(), "--seed", "1"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def evidence(folder, options):
    done = bayesmeth(folder, f"evidence model.toml sites.csv --threads 1 --json {options}")
    found = json.loads(done.stdout)
    assert found["converged"], found
    return found["log_evidence"], found["se"] or 0.0, "compiling for this machine" in done.stderr


def plot_with_arviz(path):
    import arviz as az
    import matplotlib

    import bayesmeth as bm

    matplotlib.use("Agg")
    fit = bm.load(path)
    if az.__version__.startswith("0."):
        az.plot_ppc(fit), az.plot_loo_pit(fit, y="y"), az.plot_bf(fit, var_name="CG")
    else:
        az.plot_ppc_rootogram(fit), az.plot_loo_pit(fit), az.plot_bf(fit, var_names="CG")


def main(line):
    assert version("pymc").startswith(f"{line}."), version("pymc")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.toml").write_text(MODEL)
        bayesmeth(folder, "simulate --n-sites 40 --out sites.csv")
        evidence(folder, "--method ep")
        stan, stan_se, _ = evidence(folder, "--method stan --engine stanli --draws 2000")
        pymc, pymc_se, pymc_was_cold = evidence(folder, "--method pymc --draws 800")
        native, _, native_was_cold = evidence(folder, "--method ep")
        others = bayesmeth(
            folder, "benchmark proportion --methods smc,advi --repeats 1 --draws 800 --json"
        )
        for each in json.loads(others.stdout)["results"]:
            assert each["converged"] and abs(each["error"]) < 4 * each["se"] + 0.02, each
        bayesmeth(folder, "fit model.toml sites.csv --prior --posterior-predictive --out fit")
        plot_with_arviz(Path(folder, "fit", "result.nc"))
    print(
        f"PyMC {version('pymc')}, Python {sys.version.split()[0]}: ep {native:.2f}, "
        f"stan {stan:.2f} (se {stan_se:.2f}), pymc {pymc:.2f} (se {pymc_se:.2f})"
    )
    assert not pymc_was_cold and not native_was_cold
    assert 0 < stan_se < 0.1 and 0 < pymc_se < 0.15
    assert abs(stan - pymc) < 4 * math.hypot(stan_se, pymc_se)
    assert abs(stan - native) < 4 * stan_se + EP_ERROR


if __name__ == "__main__":
    main(sys.argv[1])
