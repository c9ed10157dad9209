"""The native evaluator beside TMB, and how it scales with threads and sites.

    BAYESMETH_DATA=FOLDER python validation/speed.py [PART ...]

Needs R with TMB (Debian: r-cran-tmb, r-base-dev, r-cran-rcppeigen) and an idle machine with two
cores. Exits with status 1 if a target is missed.
"""

import argparse
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import logsumexp

import bayesmeth as bm
from bayesmeth._core.engine import Engine, Scorer
from bayesmeth._design.build import prepare
from bayesmeth.model.spec import as_model

HERE = Path(__file__).parent
BEST = ("CHG", "CG", "CODE")
FIRST_COMMANDS = (
    "select paper sites.csv --seed 1 --out results",
    "select methylome sites.csv --seed 1 --out results",
    "fit paper sites.csv --seed 1 --method laplace",
    "evidence paper sites.csv --seed 1 --method exact --terms CG",
    "evidence paper-structures sites.csv --structure ar2 --terms CG",
    "evidence methylome sites.csv --error-rate 0.005 --region chr1:1-2000",
)


def least(work: Callable[[], object], runs: int = 3, clock: Callable = time.process_time) -> float:
    times = []
    for _ in range(runs):
        began = clock()
        work()
        times.append(clock() - began)
    return min(times)


def verdict(label: str, figure: str, target: str, met: bool) -> bool:
    print(f"{label:44}{figure:>26}   {target}{'' if met else '   MISSED'}", flush=True)
    return met


def run_tmb(sites: pd.DataFrame, models: list[list[str]]) -> pd.DataFrame:
    if not shutil.which("Rscript"):
        sys.exit("the peer needs R with TMB; on Debian, install r-cran-tmb and r-cran-rcppeigen")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        shutil.copy(HERE / "tmb" / "paper.cpp", folder)
        sites[sites["total"] >= 3].to_csv(folder / "sites.csv", index=False)
        (folder / "models.txt").write_text("".join(" ".join(each) + "\n" for each in models))
        command = ["Rscript", HERE / "tmb" / "evidence.R", folder]
        subprocess.run(command, check=True, capture_output=True)
        return pd.read_csv(folder / "tmb.csv")


def tmb() -> Iterator[bool]:
    """CPU seconds on one core. Models on which TMB fails are left out of both sides."""
    sites, rng = bm.load_paper_data(), np.random.default_rng(1)
    design = prepare("paper", sites)
    terms, scorer = np.array(design.terms), Scorer(design)
    sizes = np.tile(np.arange(4, 11), 10)
    best = np.isin(terms, BEST)
    groups = {
        "drawn at random": [rng.permutation(len(terms)) < size for size in sizes],
        "near the best": [(rng.random(len(terms)) - best).argsort().argsort() < k for k in sizes],
        "best": [best] * 9,
    }
    rows = np.concatenate(list(groups.values()))
    group = np.repeat(list(groups), [len(each) for each in groups.values()])
    peer = run_tmb(sites, [terms[row].tolist() for row in rows])
    ours, fitted = scorer.score(rows)[0], peer["log_evidence"].notna().to_numpy()
    for name in ("drawn at random", "near the best"):
        chosen = (group == name) & fitted
        theirs = peer["seconds"][chosen].mean()
        cost = least(lambda chosen=chosen: scorer.score(np.tile(rows[chosen], (5, 1))), 9)
        cost /= 5 * chosen.sum()
        figure = f"{1e3 * cost:.2f} ms, 1/{theirs / cost:.0f} of {theirs:.2f} s"
        label = f"Laplace, {chosen.sum()} models {name}"
        yield verdict(label, figure, "1/800", theirs > 800 * cost)
    search = partial(bm.select, "paper", sites, seed=1, threads=1, threshold=None)
    cost = least(search) / 10_000
    figure = f"{1e3 * cost:.2f} ms, 1/{theirs / cost:.0f} of {theirs:.2f} s"
    yield verdict("A whole select, over its 10,000 models", figure, "1/800", theirs > 800 * cost)
    apart = np.abs(ours - peer["log_evidence"])[fitted]
    print(f"TMB failed on {(~fitted).sum()}; the others differ by at most {apart.max():.3f} nats")

    theirs, model = peer["seconds"][group == "best"].mean(), as_model("paper").with_terms(BEST)
    for label, work, target in (
        ("fit with every site's marginal", lambda: bm.fit(model, sites, seed=1, threads=1), 1),
        ("EP evidence", lambda: bm.evidence(model, sites, method="ep"), 0.25),
        ("exact", lambda: bm.evidence(model, sites, method="exact", seed=1, threads=1), 30),
    ):
        error, cost = getattr(work(), "se", None), least(work, 7)
        label += f", standard error {error:.3f}" if error else ""
        figure = f"{cost:.3f} s, {cost / theirs:.2f} of {theirs:.2f} s"
        yield verdict(label, figure, f"{target}", cost < target * theirs and (error or 0) <= 0.05)


def corrected() -> Iterator[bool]:
    """CPU seconds a model inside the search, and the scores against those of another route."""
    select = partial(bm.select, "paper", bm.load_paper_data(), models=2000, threshold=None)
    methods, seconds, found = ("laplace", "ep-corrected"), {}, {}
    for method in methods * 2:
        began = time.process_time()
        found[method] = select(method=method, rescore=method, seed=1, threads=1)
        cost = (time.process_time() - began) / int(found[method]["n_models"])
        seconds[method] = min(cost, seconds.get(method, np.inf))
    fast, slow = seconds.values()
    figure = f"{1e3 * slow:.2f} ms / {1e3 * fast:.2f} ms = {slow / fast:.1f}"
    yield verdict("Corrected EP against Laplace, in MJMCMC", figure, "6", slow <= 6 * fast)

    one, other = (
        pd.Series(each["log_evidence"].values, [row.tobytes() for row in each["models"].values])
        for each in (found[methods[1]], select(method=methods[1], seed=2, threads=2))
    )
    apart = (one - other).abs().dropna()
    label = f"Its {len(apart):,} scores under another seed and threads"
    yield verdict(label, f"{apart.max():.1g} apart", "0.001", apart.max() <= 0.001)


def threads() -> Iterator[bool]:
    """Wall seconds of the search, the least of seven runs in turn."""
    sites, model = bm.load_paper_data(), as_model("paper")
    fewer = model.with_terms(prepare(model, sites).terms[:12])
    for label, chosen, budget in (("MJMCMC", model, 4096), ("enumeration", fewer, "all")):
        runs = [
            bm.select(
                chosen,
                sites,
                models=budget,
                seed=1,
                threads=count,
                rescore="laplace",
                threshold=None,
            )
            for count in (1, 2) * 7
        ]
        one, two = np.reshape([run.search_seconds for run in runs], (-1, 2)).min(axis=0)
        figure = f"{one:.2f} s / {two:.2f} s = {one / two:.2f}"
        yield verdict(f"Two threads against one, {label}", figure, "1.8", one / two >= 1.8)


def scaling() -> Iterator[bool]:
    """`evidence` with its checks, on simulated sites."""
    model, before = as_model("paper").with_terms(BEST), None
    for n_sites in (1_000, 10_000, 100_000, 1_000_000):
        sites = bm.simulate(n_sites, seed=1)
        seconds = least(lambda sites=sites: bm.evidence(model, sites))
        tracemalloc.start()
        bm.evidence(model, sites)
        now = np.array([seconds, tracemalloc.get_traced_memory()[1] / 1e6])
        tracemalloc.stop()
        growth = np.ones(2) if before is None else now / before
        figure = f"{now[0]:.3f} s, {now[1]:.1f} MB"
        label = f"{n_sites:,} sites" + ("" if before is None else f", times {growth.round(1)}")
        before = now
        yield verdict(label, figure, "12 times", growth.max() <= 12)


def cliffs() -> Iterator[bool]:
    """CPU seconds of `select` on the first sites of one simulation."""
    paper, sites = as_model("paper"), bm.simulate(1_000_000, latent="ou", seed=1)
    sites["strand_group"], few = "all", "CG + CHG + CODE + STRD"
    jobs = {"paper": paper, "paper, 4 terms": paper.with_terms(few)}
    jobs["methylome, 4 terms"] = as_model("methylome").with_terms(few)
    sizes = [1000, 2000, 3500, 5000, 7000, 10_000, 20_000, 60_000, 150_000, 400_000, 1_000_000]
    print(f"{'Thousands of sites':20}", *(f"{size / 1000:6g}" for size in sizes))
    for name, model in jobs.items():
        select = partial(bm.select, model, seed=1, threads=1)
        # The small sizes take turns, so that a busy spell of the machine falls on them alike.
        seconds = np.full(len(sizes), np.inf)
        for turn in range(2):
            for k, size in enumerate(sizes):
                if turn == 0 or size <= 20_000:
                    seconds[k] = min(seconds[k], least(partial(select, sites[:size]), 1))
        print(f"{name:20}", *(f"{each:6.1f}" for each in seconds))
        worst = (seconds / np.minimum.accumulate(seconds[::-1])[::-1]).max()
        yield verdict("  the most against a larger job", f"{worst:.2f}", "1.3", worst <= 1.3)


def command(line: str, folder: str) -> subprocess.CompletedProcess[str]:
    """In a new process, with the compiled code that `folder` holds."""
    environment = os.environ | {"NUMBA_CACHE_DIR": folder, "PYTHONDONTWRITEBYTECODE": ""}
    words = [sys.executable, "-m", "bayesmeth", *shlex.split(line)]
    options = {"check": True, "capture_output": True, "text": True}
    return subprocess.run(words, cwd=folder, env=environment, **options)


def compiling() -> Iterator[bool]:
    """CPU seconds. The first command counts whole, and later ones by their compiling."""

    def cpu() -> float:
        return sum(os.times()[2:4])

    with tempfile.TemporaryDirectory() as folder:
        command("simulate --out sites.csv --seed 1", folder)
        for line in FIRST_COMMANDS:
            kept, began = len([*Path(folder).rglob("*.nbc")]), cpu()
            said = "compiling" in command(line, folder).stderr
            first, compiled = cpu() - began, len([*Path(folder).rglob("*.nbc")]) > kept
            again = least(partial(command, line, folder), 1, cpu)
            counted = first if line == FIRST_COMMANDS[0] else first - again
            figure = f"{first:.1f} s, then {again:.1f} s"
            label = line.replace("sites.csv ", "").replace(" --seed 1", "")[:43]
            yield verdict(label, figure, "30 s, and says so", counted <= 30 and said == compiled)


def start() -> Iterator[bool]:
    """Wall seconds of whole processes."""
    with tempfile.TemporaryDirectory() as folder:
        bm.load_paper_data().to_csv(Path(folder, "paper.csv"), index=False)
        for line, target in (("evidence paper paper.csv", 3), ("--help", 0.5)):
            seconds = least(partial(command, line, folder), 6, time.perf_counter)
            yield verdict(f"bayesmeth {line}", f"{seconds:.2f} s", f"{target} s", seconds < target)


def wide_grid(engine: Engine) -> float:
    """Both log precisions from -5 to 13, told nothing of the modes: every 0.5, and every 0.1
    wherever that comes within 20 nats of the top."""
    axis, offsets = np.arange(-5, 13.1, 0.5), 0.1 * np.arange(-2, 3)
    coarse = np.array([(a, b) for i, a in enumerate(axis) for b in axis[:: (-1) ** i]])
    values = engine.log_density(coarse, 1.0)
    cell = np.array([(a, b) for a in offsets for b in offsets])
    fine = (coarse[~(values < np.nanmax(values) - 20), None] + cell).reshape(-1, 2)
    return float(logsumexp(engine.log_density(fine, 1e-3)) + 2 * np.log(0.1))


def all_models() -> Iterator[bool]:
    sites = bm.load_paper_data()
    result = bm.select("paper", sites, models="all", rescore="laplace", threshold=None)
    scored, log_evidence = int(result["n_models"]), result["log_evidence"].values
    failed = 2**17 - int(np.isfinite(log_evidence).sum())
    figure = f"{failed} failed, {result.search_seconds:.0f} s"
    yield verdict(f"All {scored:,} models", figure, "none failed", failed == 0)

    engine, errors = Engine(prepare("paper", sites)), []
    for index in np.random.default_rng(1).choice(len(log_evidence), 200, replace=False):
        engine.choose(result["models"].values[index])
        errors.append(abs(log_evidence[index] - wide_grid(engine)))
    figure = f"mean {np.mean(errors):.3f}, most {np.max(errors):.3f}"
    yield verdict("200 of them against a fine, wide grid", figure, "0.02", np.max(errors) < 0.02)


def search() -> Iterator[bool]:
    yield subprocess.run([sys.executable, HERE / "search_efficiency.py"]).returncode == 0


def main() -> int:
    every = tmb, corrected, threads, scaling, cliffs, compiling, start, all_models, search
    parts = {part.__name__.replace("_", "-"): part for part in every}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    names = parser.parse_args().parts or list(parts)
    if not set(names) <= set(parts):
        parser.error(f"the parts are {', '.join(parts)}")
    warnings.simplefilter("ignore", bm.BayesmethWarning)
    missed = [name for name in names if not all(list(parts[name]()))]
    print(f"Missed: {', '.join(missed)}" if missed else "Every target is met.")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
