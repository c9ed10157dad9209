"""Covariates that mean nothing, and effects of known size planted in real reads."""

import numpy as np

from bayesmeth.model.spec import as_model

SHORTEST, LONGEST = 200, 500_000  # bases in a block


def rotated(column, rng):
    return np.roll(np.asarray(column), int(len(column) * rng.uniform(0.05, 0.95)))


def blocks(sites, length, rng):
    """A coin's toss for each block, made again until both faces show."""
    block = ((sites.pos.to_numpy() + rng.uniform(0, length)) // length).astype(int)
    while not 0.05 < (values := rng.integers(2, size=block.max() + 1)[block]).mean() < 0.95:
        pass
    return values


def covariates(sites, count, rng):
    """Half are the genes rotated, and half blocks of every length up to a third of the span."""
    longest = min(LONGEST, np.ptp(sites.pos.to_numpy()) / 3)
    lengths = np.geomspace(SHORTEST, longest, count - count // 2)
    made = [rotated(sites.GENE, rng) for _ in range(count // 2)]
    made += [blocks(sites, length, rng) for length in lengths]
    return {f"null{index}": values for index, values in enumerate(made)}


def lowered(sites, where, share, rng):
    """The level falls by this share of itself: so many methylated reads become unmethylated."""
    return sites.assign(methylated=rng.binomial(sites.methylated, 1 - share * where))


def shifted(sites, log_odds, rng):
    """Dropping methylated reads at random moves every site's logit by the same negative amount."""
    methylated = rng.binomial(sites.methylated, np.exp(log_odds))
    return sites.assign(methylated=methylated, total=sites.total - sites.methylated + methylated)


def model_for(name, sites):
    """The model with any terms, beside the context where that varies."""
    always = ["context"] * (sites.context.nunique() > 1)
    return lambda terms: as_model(name).with_terms([*always, *terms])
