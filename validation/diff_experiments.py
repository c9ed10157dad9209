"""Experiments with known differences, for the studies and tests of `diff`.

Nothing here shares code or settings with the model that `diff` fits.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit, logit

# The fewest and most sites of a region, and the range of its greatest difference.
SHAPES = {
    "sharp": ((10, 40), (0.15, 0.5)),
    "gradual": ((40, 120), (0.2, 0.5)),
    "long": ((300, 1000), (0.05, 0.15)),
    "very short": ((1, 3), (0.4, 0.7)),
}
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)


@dataclass
class Simulated:
    pos: np.ndarray
    methylated: np.ndarray
    total: np.ndarray
    sheet: pd.DataFrame
    difference: np.ndarray  # in the population's mean level, for a unit of x
    region: np.ndarray  # each site's, or -1

    def table(self):
        n_sites, n_samples = self.total.shape
        table = self.sheet.loc[np.repeat(np.arange(n_samples), n_sites)].reset_index(drop=True)
        counts = {"methylated": self.methylated.T.ravel(), "total": self.total.T.ravel()}
        return table.assign(chrom="chr1", pos=np.tile(self.pos, n_samples), **counts)

    def write(self, folder):
        """Bismark coverage files and their sheet, whose path is returned."""
        import pyarrow as pa
        from pyarrow import csv

        folder.mkdir(parents=True, exist_ok=True)
        sheet = self.sheet.assign(file=self.sheet["sample"] + ".cov")
        options = csv.WriteOptions(include_header=False, delimiter="\t", quoting_style="none")
        for file, m, n in zip(sheet.file, self.methylated.T, self.total.T, strict=True):
            pos, m, n = self.pos[n > 0], m[n > 0], n[n > 0]
            columns = [pa.repeat("chr1", len(n)), pos, pos, (100 * m / n).round(2), m, n - m]
            csv.write_csv(pa.table(columns, names=list("abcdef")), folder / file, options)
        sheet.to_csv(folder / "samples.tsv", sep="\t", index=False)
        return folder / "samples.tsv"

    def score(self, regions):
        """Counts of calls and of sites. A call is false if it touches no true region."""
        bounds = np.searchsorted(self.pos, [regions["start"], regions["end"]], side="right")
        called = np.zeros(len(self.pos), bool)
        for first, stop in bounds.T:
            called[first:stop] = True
        true = self.region >= 0
        return {
            "calls": bounds.shape[1],
            "false": sum(not true[first:stop].any() for first, stop in bounds.T),
            "planted": self.region.max() + 1,
            "found": len(np.unique(self.region[called & true])),
            "sites": called.sum(),
            "false_sites": (called & ~true).sum(),
            "true_sites": true.sum(),
        }


def _smooth(rng, shape, length):
    """Standard normal, with a correlation that falls by e over `length` rows."""
    r = np.exp(-1 / length)
    return lfilter([np.sqrt(1 - r * r)], [1, -r], rng.normal(size=shape), axis=0)


def simulate(
    seed,
    n_sites=20_000,
    x=(0, 0, 0, 1, 1, 1),
    shape="sharp",
    share=0.08,
    depth=10,
    individual=0.3,
    pairs=0.0,
    level=(0.8, 1.6),
):
    """Clustered sites whose levels vary smoothly on the logit scale, with mean and sd `level`.

    About `share` of the sites lie in regions. Samples depart from their group with the sd
    `individual`, at single sites and over regions. `pairs` is the sd of regional departures that
    sample i shares with sample i + n / 2.
    """
    rng, x = np.random.default_rng(seed), np.asarray(x, float)
    dense = _smooth(rng, n_sites, 20) > 0
    pos = np.cumsum(1 + rng.geometric(np.where(dense, 1 / 15, 1 / 120)))
    base = level[0] + level[1] * (0.95 * _smooth(rng, n_sites, 40) + 0.3 * rng.normal(size=n_sites))

    (fewest, most), sizes = SHAPES[shape]
    shift, region = np.zeros(n_sites), np.full(n_sites, -1)
    n_regions = min(round(2 * share * n_sites / (fewest + most)), n_sites // 200)
    for number in range(n_regions):
        length = rng.integers(fewest, most + 1)
        first = number * (n_sites // n_regions) + rng.integers(n_sites // n_regions - length)
        rows = slice(first, first + length)
        before = expit(base[rows].mean())
        after = before + np.copysign(rng.uniform(*sizes), 0.5 - before)
        profile = np.hanning(length + 2)[1:-1] if shape == "gradual" else 1
        shift[rows] = (logit(np.clip(after, 0.02, 0.98)) - logit(before)) * profile
        region[rows] = number

    size = n_sites, len(x)
    eta = base[:, None] + shift[:, None] * x
    eta += np.asarray(individual) * (_smooth(rng, size, 15) + rng.normal(size=size)) / np.sqrt(2)
    pair = np.arange(len(x)) % max(len(x) // 2, 1)
    if pairs:
        eta += pairs * _smooth(rng, (n_sites, pair.max() + 1), 15)[:, pair]
    reads = depth * rng.uniform(0.6, 1.4, len(x)) * rng.gamma(5, 1 / 5, (n_sites, 1))
    total = rng.poisson(reads).astype(np.int32)
    methylated = rng.binomial(total, expit(eta)).astype(np.int32)

    def mean_level(eta, sample):
        sd = np.hypot(np.broadcast_to(individual, x.shape)[sample], pairs)
        return sum(w * expit(eta + sd * z) for z, w in zip(_NODES, _WEIGHTS, strict=True))

    true = (mean_level(base + shift, -1) - mean_level(base, 0)) / _WEIGHTS.sum()
    sheet = pd.DataFrame({"sample": [f"s{i + 1}" for i in range(len(x))], "x": x, "pair": pair + 1})
    sheet["group"] = np.where(x > x.mean(), "B", "A")
    return Simulated(pos, methylated, total, sheet, true, region)
