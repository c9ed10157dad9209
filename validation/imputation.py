"""Held-out log loss of the model `methylome`, beside a tuned window smoother.

    python validation/imputation.py FILE [FILE ...] [--sites 100000] [--masks 0 1 2]

Each mask empties a random fifth of the covered sites among a file's first rows. The loss is the
negative log probability of their reads under the predicted level, per read, with no binomial
coefficient. The smoother has an advantage: it is tuned on the held-out sites themselves. The exit
status is 1 unless the model wins every time.
"""

import argparse
import itertools
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import bayesmeth as bm

WIDTHS = (3, 5, 7, 10, 14, 20, 28, 40, 56, 80, 112, 160, 320)
SHRINKAGES = (0.03, 0.1, 0.25, 0.5, 1, 2, 4, 8, 16)


def hold_out(sites: pd.DataFrame, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """The sites with a fifth of the covered ones emptied, and which those are."""
    covered, held = np.flatnonzero(sites.total > 0), np.zeros(len(sites), dtype=bool)
    held[np.random.default_rng(seed).choice(covered, len(covered) // 5, replace=False)] = True
    emptied = {name: sites[name].where(~held, 0) for name in ("methylated", "total")}
    return sites.assign(**emptied), held


def log_loss(sites: pd.DataFrame, held: np.ndarray, level: np.ndarray) -> float:
    methylated, total = sites.methylated.to_numpy()[held], sites.total.to_numpy()[held]
    level = level[held].clip(1e-9, 1 - 1e-9)
    return -(methylated @ np.log(level) + (total - methylated) @ np.log1p(-level)) / total.sum()


def window_sums(sites: pd.DataFrame, width: float) -> np.ndarray:
    """Methylated and total reads of each site's context, weighted by exp(-distance / width)."""
    sums, counts = np.empty((2, len(sites))), sites[["methylated", "total"]].to_numpy().T
    feedback = [1, -np.exp(-1 / width)]
    for rows in sites.groupby(["chrom", "context"], observed=True).indices.values():
        base = sites.pos.to_numpy()[rows] - sites.pos.to_numpy()[rows].min()
        dense = np.array([np.bincount(base, each[rows]) for each in counts])
        both = lfilter([1], feedback, dense) + lfilter([1], feedback, dense[:, ::-1])[:, ::-1]
        sums[:, rows] = (both - dense)[:, base]
    return sums


def context_means(sites: pd.DataFrame) -> np.ndarray:
    totals = sites.groupby("context", observed=True)[["methylated", "total"]].transform("sum")
    return (totals.methylated / totals.total).to_numpy()


def smoother_loss(sites: pd.DataFrame, training: pd.DataFrame, held: np.ndarray) -> float:
    """The least loss of (sum w y + s m) / (sum w n + s), where m is the context's mean level."""
    mean, sums = context_means(training), [window_sums(training, width) for width in WIDTHS]
    return min(
        log_loss(sites, held, (methylated + shrinkage * mean) / (total + shrinkage))
        for (methylated, total), shrinkage in itertools.product(sums, SHRINKAGES)
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--sites", type=int, default=100_000)
    parser.add_argument("--masks", type=int, nargs="+", default=[0, 1, 2], metavar="SEED")
    arguments = parser.parse_args()

    print(
        "| File | Mask | Context mean | Smoother | methylome | CPU seconds |",
        "|---" * 6 + "|",
        sep="\n",
    )
    wins = True
    for path in arguments.files:
        sites = bm.annotate(bm.read_sites(path).iloc[: arguments.sites])
        for seed in arguments.masks:
            training, held = hold_out(sites, seed)
            started = time.process_time()
            level = bm.fit("methylome", training, seed=seed)["sites"]["mean"].to_numpy()
            seconds = time.process_time() - started
            ours, theirs = log_loss(sites, held, level), smoother_loss(sites, training, held)
            flat = log_loss(sites, held, context_means(training))
            cells = f"{flat:.4f} | {theirs:.4f} | {ours:.4f} | {seconds:.0f}"
            print(f"| {path.name} | {seed} | {cells} |", flush=True)
            wins &= ours < theirs
    return int(not wins)


if __name__ == "__main__":
    sys.exit(main())
