"""Whether `select(logic=True)` finds true Boolean expressions, and no others.

    python validation/logic.py [--quick | --full]

Each data set has 500 sites of 8 reads on average, and 20 independent fair binary covariates. Two
expressions, of two and of three leaves with random operators and negations, each add 1 to the
logit; or nothing does. An expression is found if one that is equivalent to it, or to its negation,
has a probability above 0.5. The one of three leaves must also be written with three, and as it was
planted, unless that negates every leaf. Exits with status 1 if a target is missed.
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit
from study import Study, print_table

import bayesmeth as bm

N_SITES, DEPTH, EFFECT = 500, 8, 1.0
NAMES = [f"x{number}" for number in range(1, 21)]
MODEL = bm.Model(
    response={"family": "binomial"}, covariates={"formula": " + ".join(NAMES), "precision": 0.1}
)


def coins(n_rows: int, rng: np.random.Generator) -> pd.DataFrame:
    return pd.DataFrame(rng.random((n_rows, len(NAMES))) < 0.5, columns=NAMES)


def true_expressions(rng: np.random.Generator) -> list[str]:
    a, b, c, d, e = (rng.choice(["", "not "]) + name for name in rng.permutation(NAMES)[:5])
    first, second, third = rng.choice(["and", "or"], 3)
    return [f"{a} {first} {b}", f"{c} {second} ({d} {third} {e})"]


def run(has_effects: bool, models: int, seed: int) -> xr.Dataset:
    rng = np.random.default_rng([seed, has_effects])
    sites, true = coins(N_SITES, rng), true_expressions(rng) if has_effects else []
    logit = -1 + EFFECT * sum(sites.eval(each).astype(float) for each in true)
    sites["total"] = rng.poisson(DEPTH, N_SITES)
    sites["methylated"] = rng.binomial(sites.total, expit(logit))
    result = bm.select(
        MODEL, sites, logic=True, models=models, seed=seed, threads=1, threshold=None
    )

    # Unequal expressions of so few leaves differ on one row in 128 or more.
    fresh, chosen = coins(5000, rng), result.term.values[result.median_model].tolist()
    found = sum(
        any((fresh.eval(each) == fresh.eval(term)).nunique() == 1 for term in chosen)
        for each in true
    )
    as_planted = has_effects and any(
        term.count("x") == 3
        and ((fresh.eval(true[1]) == fresh.eval(term)) != (true[1].count("not") == 3)).all()
        for term in chosen
    )
    return xr.Dataset(
        {
            "as_planted": as_planted,
            "found": found,
            "false": len(chosen) - found,
            "expressions": result.n_expressions.item(),
        },
        attrs={"true": "; ".join(true), "chosen": "; ".join(chosen)},
    )


def main() -> int:
    study = Study.from_command("logic", __doc__)
    models, seeds = study.size((3000, range(1, 3)), (10_000, range(1, 21)))
    runs = {}
    for name, has_effects in (("two", True), ("none", False)):
        cells = [study.cell(f"{name}-{s}", partial(run, has_effects, models, s)) for s in seeds]
        runs[name] = xr.concat(cells, "seed").drop_attrs()
        study.save(runs[name], name)
    print_table(
        f"{len(seeds)} runs of {models:,} models "
        "(targets: 80% find both, 95% the three leaves, 10% of idle runs err)",
        (
            {
                "true expressions": name,
                "runs that find both": (each.found == 2).sum().item() if name == "two" else "",
                "three leaves, as planted": each.as_planted.sum().item() if name == "two" else "",
                "runs with a false term above 0.5": (each.false > 0).sum().item(),
                "expressions tried, median": f"{each.expressions.median():,.0f}",
            }
            for name, each in runs.items()
        ),
    )
    met = (runs["two"].found == 2).mean() >= 0.8 and (runs["none"].false > 0).mean() <= 0.1
    return study.full and not (met and runs["two"].as_planted.mean() >= 0.95)


if __name__ == "__main__":
    sys.exit(main())
