"""Covariates that mean nothing, and effects of known size planted in real reads."""

import numpy as np

from bayesmeth.model.spec import as_model

SHORTEST, LONGEST = 200, 500_000  # bases in a block
_DEPTH_LEFT = 0.6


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
    """Dropping reads of one kind at random moves a site's logit by `log_odds`.

    That would leave the depth a function of the level, and so bias any weighted estimate. So the
    reads that are left are thinned again, to a depth that the first one alone decides.
    """
    kept = np.exp(-np.abs(log_odds))
    yes = rng.binomial(sites.methylated, np.where(log_odds < 0, kept, 1.0))
    no = rng.binomial(sites.total - sites.methylated, np.where(log_odds > 0, kept, 1.0))
    total = np.minimum(_DEPTH_LEFT * sites.total + rng.random(len(sites)), yes + no).astype(int)
    return sites.assign(methylated=rng.hypergeometric(yes, no, total), total=total)


def model_for(name, sites):
    """The model with any terms, beside the context where that varies."""
    always = ["context"] * (sites.context.nunique() > 1)
    return lambda terms: as_model(name).with_terms([*always, *terms])
