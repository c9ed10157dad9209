"""The speed of models beyond one process, each beside its peer in the same run.

    python validation/general_speed.py [grouped] [crossed] [sums] [ar]

`grouped` and `crossed` need Rscript with TMB (Debian's r-cran-tmb, r-base-dev and
r-cran-rcppeigen), and `grouped` and `ar` need BAYESMETH_DATA. Times are CPU seconds on one thread,
from a finished design matrix to the evidence, for us as for TMB. It exits with status 1 if a time
misses its target, or if our evidence and TMB's differ by more than its Gaussian over the
hyperparameters explains.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from study import print_table

import bayesmeth as bm
from bayesmeth._core.engine import Engine
from bayesmeth._design.build import prepare
from bayesmeth.model.spec import as_model
from bayesmeth.studies.suite import chosen

ROUNDS = 5  # in which the two sides take turns; each side's least time counts


def cpu_seconds(work, repeats=1):
    started = time.process_time()
    for _ in range(repeats):
        work()
    return (time.process_time() - started) / repeats


def laplace(design):
    return lambda: Engine(design).integrate()


def beside_tmb(problems, rounds, repeats):
    """Rows of a table, for models by name with their sites."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, designs = Path(scratch), {name: prepare(*each) for name, each in problems.items()}
        shutil.copy(Path(__file__).parent / "tmb" / "grouped.cpp", folder)
        for index, design in enumerate(designs.values()):
            columns = {"y": design.value} | {f"x{k}": x for k, x in enumerate(design.x.T)}
            columns |= {f"g{k}": own.segment for k, own in enumerate(design.term_columns.values())}
            columns |= {"trials": design.size} if design.model.response.family == "binomial" else {}
            pd.DataFrame(columns).to_csv(folder / f"{index}.csv", index=False)
        found = [Engine(design).integrate("eb").log_evidence for design in designs.values()]
        script, times = Path(__file__).resolve().parent / "tmb" / "grouped.R", []
        for _ in range(rounds):
            line = ["Rscript", script, folder, repeats, *range(len(designs))]
            subprocess.run(list(map(str, line)), check=True, capture_output=True)
            tmb = pd.read_csv(folder / "tmb.csv")
            ours = [
                min(cpu_seconds(laplace(design), repeats) for _ in range(rounds))
                for design in designs.values()
            ]
            whole = [
                cpu_seconds(lambda own=own: bm.evidence(*own, check=False), repeats)
                for own in problems.values()
            ]
            times.append([tmb["seconds"], ours, whole])
    theirs, ours, whole = np.min(times, axis=0)
    return [
        {
            "Model": name,
            "TMB, ms": f"{1e3 * theirs[k]:,.1f}",
            "Ours, ms": f"{1e3 * ours[k]:,.2f}",
            "Ratio": round(theirs[k] / ours[k], 1),
            "From the table, ms": f"{1e3 * whole[k]:,.1f}",
            "`eb` less TMB": round(found[k] - tmb["log_evidence"][k], 3),
        }
        for k, name in enumerate(designs)
    ]


def agree(rows):
    return all(abs(row["`eb` less TMB"]) < 0.05 for row in rows)


def grouped():
    problems = {
        name: (row.model, row.table())
        for name, row in zip(("cbpp", "epilepsy"), chosen("6,7a").values(), strict=True)
    }
    rows = beside_tmb(problems, ROUNDS, 30)
    print_table("Small grouped models (target: 20 times TMB)", rows)
    return agree(rows) and all(row["Ratio"] >= 20 for row in rows)


def crossed():
    rng, n = np.random.default_rng(1), 100_000
    a, b, x = rng.integers(2000, size=n), rng.integers(200, size=n), rng.normal(size=n)
    eta = 0.3 * x + rng.normal(0, 0.7, 2000)[a] + rng.normal(0, 0.4, 200)[b]
    sites = pd.DataFrame({"a": a, "b": b, "x": x, "y": rng.random(n) < 1 / (1 + np.exp(-eta))})
    priors = dict.fromkeys("ab", {"pc": [1, 0.01]})
    model = bm.Model(
        "y ~ x + (1 | a) + (1 | b)",
        family="binomial",
        priors=priors,
        covariates={"precision": 0.01, "intercept": {"precision": 0.01}},
    )
    rows = beside_tmb({"100,000 rows, 2,000 by 200 levels": (model, sites)}, 1, 1)
    print_table("Crossed effects (target: faster than TMB)", rows)
    return agree(rows) and rows[0]["Ratio"] > 1


def sums():
    formula = "p(methylated, total) ~ CG + ou(pos, by=strand) + matern32(pos) + rw1(pos) + iid()"
    model, rows = bm.Model(formula, family="binomial"), []
    for n in (1000, 10_000, 100_000):
        design = prepare(model, bm.simulate(n, seed=1))
        theta = np.array([[0, -3, 0, -7, 9, 1.0]])

        def evaluate(design=design, theta=theta):
            return Engine(design).log_density(theta)

        seconds = min(cpu_seconds(evaluate) for _ in range(3))
        rows.append({"Sites": f"{n:,}", "µs a site": round(1e6 * seconds / n, 1)})
    print_table("Three processes and noise, from cold at eight points (target: linear)", rows)
    return rows[-1]["µs a site"] < 2 * rows[0]["µs a site"]


def ar():
    model, sites, rows = as_model("paper-structures"), bm.load_paper_data(), []
    for terms in ("CHG + CG + CODE", model.covariates.formula):
        for noise in ("", " + iid"):
            own = [model.with_structure(kind + noise) for kind in ("ou", "ar2", "ar3")]
            works = [laplace(prepare(each.with_terms(terms), sites)) for each in own]
            ou, *others = np.min([list(map(cpu_seconds, works)) for _ in range(1 + ROUNDS)], axis=0)
            rows.append({"Terms": terms.count("+") + 1, "`iid`": "yes" if noise else "no"})
            rows[-1] |= {"`ou`, ms": round(1e3 * ou)}
            rows[-1] |= {f"AR({k}) over `ou`": round(t / ou, 1) for k, t in enumerate(others, 2)}
    print_table("The paper's data (target: at most 10)", rows)
    return all(row[f"AR({k}) over `ou`"] <= 10 for row in rows for k in (2, 3))


if __name__ == "__main__":
    warnings.simplefilter("ignore", bm.BayesmethWarning)
    parts = {part.__name__: part for part in (grouped, crossed, sums, ar)}
    met = [parts[name]() for name in sys.argv[1:] or parts]
    sys.exit(not all(met))
