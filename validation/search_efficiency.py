"""What the model search finds for its budget, what it costs, and how well it judges itself.

    BAYESMETH_DATA=FOLDER python validation/search_efficiency.py [STUDY ...]

The studies are mass, protein, missing, cost and share; by default all run.

FOLDER/data holds uscrime.csv, example1.csv and protein.csv, from the supplement to Hubin and
Storvik's MJMCMC paper (github.com/aliaksah/EMJMCMC2016): the response, then the covariates. The
score is the linear model under Zellner's prior with g = n. FBMS is not run: its figures were
recorded from version 1.3 at its defaults. Exits with status 1 if a target is missed.
"""

import argparse
import functools
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from scipy.linalg.lapack import dpotrf
from scipy.special import logsumexp

import bayesmeth as bm
from bayesmeth._core.engine import Scorer
from bayesmeth._design.build import prepare
from bayesmeth.search.mjmcmc import Limits, search
from bayesmeth.search.selection import model_prior

Score = Callable[[np.ndarray], float]

SEEDS = range(101, 108)
BUDGETS = (500, 1000, 2000)
FBMS_MASS = {"uscrime": (0.268, 0.419, 0.575), "example1": (0.649, 0.779, 0.889)}
FBMS_PROTEIN = 43.2


def g_prior(name: str) -> tuple[Score, int]:
    path = Path(os.environ["BAYESMETH_DATA"], "data", f"{name}.csv")
    # With the response last, the last pivot of the correlations is the root of 1 - R^2.
    table = np.roll(np.loadtxt(path, delimiter=",", skiprows=1), -1, axis=1)
    n, correlation = len(table), np.corrcoef(table.T)

    def score(terms: np.ndarray) -> float:
        kept = np.append(terms, True).nonzero()[0]
        factor, singular = dpotrf(correlation.take(kept, 0).take(kept, 1))
        if singular:
            return -np.inf
        return ((n - len(kept)) * np.log1p(n) - (n - 1) * np.log1p(n * factor[-1, -1] ** 2)) / 2

    return score, table.shape[1] - 1


@functools.cache
def enumerated(name: str) -> tuple[Score, int, np.ndarray]:
    """The score as a look-up, the number of terms, and every score, found without the search."""
    score, n_terms = g_prior(name)
    powers = 1 << np.arange(n_terms)
    table = np.array([score(model & powers > 0) for model in range(2**n_terms)])
    return lambda terms: table[terms @ powers], n_terms, table


def runs(name: str, budget: int, guided: bool = True) -> np.ndarray:
    """The share of the mass found, and the estimate of the share missing, for each seed."""
    score, n_terms, table = enumerated(name)
    results = [bm.mjmcmc(score, n_terms, models=budget, seed=s, guided=guided) for s in SEEDS]
    total = logsumexp(table)
    return np.array([(np.exp(each.trace[-1] - total), each.missing_mass) for each in results]).T


def mass() -> Iterator[bool]:
    print("Share of the mass found, median of 7 seeds (target: half the gap, 85% at 1,000)")
    print("data      models   FBMS  plain  guided   best  gap closed")
    for name, peer in FBMS_MASS.items():
        table = enumerated(name)[2]
        best = np.sort(np.exp(table - logsumexp(table)))[::-1].cumsum()
        for budget, fbms in zip(BUDGETS, peer, strict=True):
            plain, guided = (np.median(runs(name, budget, flag)[0]) for flag in (False, True))
            closed = (guided - fbms) / (best[budget - 1] - fbms)
            print(
                f"{name:9} {budget:6} {fbms:6.3f} {plain:6.3f} {guided:7.3f} "
                f"{best[budget - 1]:6.3f} {closed:11.0%}"
            )
            yield closed >= (0.85 if budget == 1000 else 0.5)


def protein() -> Iterator[bool]:
    print(f"Log mass on protein at 30,000 models (FBMS {FBMS_PROTEIN}, target 46)")
    score, n_terms = g_prior("protein")
    for guided in (False, True):
        results = [bm.mjmcmc(score, n_terms, models=30_000, seed=s, guided=guided) for s in SEEDS]
        found = [result.trace[-1].item() for result in results]
        print(
            f"{'guided' if guided else 'plain':7} median {np.median(found):.1f}, "
            f"range {min(found):.1f} to {max(found):.1f}, "
            f"estimated missing {np.median([result.missing_mass for result in results]):.2f}"
        )
    yield np.median(found) >= 46


def missing() -> Iterator[bool]:
    print("Share of the mass not found, median of 7 seeds")
    print("data      models   true  estimate  largest error")
    for name in FBMS_MASS:
        for budget in (500, 2000, 10_000):
            found, estimate = runs(name, budget)
            errors = abs(1 - found - estimate)
            print(
                f"{name:9} {budget:6} {np.median(1 - found):6.3f} {np.median(estimate):9.3f} "
                f"{errors.max():14.3f}"
            )
            yield np.median(errors) < 0.1


def own_cost(name: str, budget: int, guided: bool) -> tuple[float, int]:
    """CPU microseconds outside the score, and the steps of the chains."""
    score, n_terms = g_prior(name)
    scoring = []

    def timed(rows: np.ndarray) -> np.ndarray:
        began = time.process_time()
        values = np.array([score(row) for row in rows])
        scoring.append(time.process_time() - began)
        return values

    began = time.process_time()
    outcome = search(timed, n_terms, Limits(budget), seed=1, guided=guided)
    return 1e6 * (time.process_time() - began - sum(scoring)), sum(map(len, outcome.paths))


def cost() -> Iterator[bool]:
    print("CPU microseconds of the search itself, best of 3 (target: 30 a step)")
    print("data      search  models  chain steps  a model  a step")
    for name, budget in (("uscrime", 10_000), ("protein", 30_000)):
        for guided in (False, True):
            own, steps = min(own_cost(name, budget, guided) for _ in range(3))
            # Most of a guided search is outside the chains, where a step is the choice of a model.
            a_step = own / (steps + guided * budget)
            print(
                f"{name:9} {'guided' if guided else 'plain':6} {budget:7} {steps:12} "
                f"{own / budget:8.1f} {a_step:7.1f}"
            )
            yield a_step <= 30


def share() -> Iterator[bool]:
    print("Planning beside scoring, 10,000 models of the paper's data (target: 5% at 0.7 ms)")
    design = prepare("paper", bm.load_paper_data())
    scorer, powers = Scorer(design), 1 << np.arange(len(design.terms))
    table = np.full(2 ** len(powers), np.nan)

    def score(rows: np.ndarray) -> np.ndarray:
        table[rows @ powers] = values = scorer.score(rows)[0]
        return values

    def microseconds(score: Callable[[np.ndarray], np.ndarray]) -> float:
        began = time.process_time()
        search(score, len(powers), Limits(10_000), seed=1, log_prior=model_prior(design))
        return 100 * (time.process_time() - began)

    scorer.warm_up()
    whole = microseconds(score)
    own = min(microseconds(lambda rows: table[rows @ powers]) for _ in range(3))
    print(f"{own:.0f} of {whole:.0f} CPU microseconds a model; {own / (own + 700):.1%} at 0.7 ms")
    yield own / (own + 700) < 0.05


def main() -> int:
    studies = {study.__name__: study for study in (mass, protein, missing, cost, share)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(studies)}; by default all")
    names = parser.parse_args().studies or list(studies)
    if not set(names) <= set(studies):
        parser.error(f"the studies are {', '.join(studies)}")
    if "BAYESMETH_DATA" not in os.environ:
        parser.error("set BAYESMETH_DATA to the folder that holds data/")
    warnings.simplefilter("ignore", bm.BayesmethWarning)
    missed = []
    for name in names:
        if not all(list(studies[name]())):
            missed.append(name)
        print()
    print(f"Missed: {', '.join(missed)}" if missed else "Every target is met.")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
