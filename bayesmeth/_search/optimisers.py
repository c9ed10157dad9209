"""Local optimisers for a mode jump."""

from bayesmeth._search.walker import Walk, Walker

_BLOCK = 4
_TEMPERATURES = (3.0, 1.0, 0.3)


def greedy(walker: Walker, model: int) -> Walk[int]:
    """Climb to a local mode, taking the best of a few flips at a time."""
    known = walker.known
    height = yield from walker.score(model)
    untried = walker.shuffled(walker.flips)
    failed: list[int] = []
    while untried:
        block, untried = untried[:_BLOCK], untried[_BLOCK:]
        flips = [model ^ bit for bit in block]
        if unknown := [flip for flip in flips if flip not in known]:
            yield unknown
        best = max(flips, key=known.__getitem__)
        if known[best] > height:
            block.remove(best ^ model)
            promising = [bit for bit in block if known[model ^ bit] > height]
            untried = promising + untried + failed + [bit for bit in block if bit not in promising]
            failed = [best ^ model]
            model, height = best, known[best]
        else:
            failed += block
    return model


def anneal(walker: Walker, model: int) -> Walk[int]:
    """One Metropolis sweep at each of a few falling temperatures."""
    known = walker.known
    height = yield from walker.score(model)
    for temperature in _TEMPERATURES:
        for bit in walker.shuffled(walker.flips):
            if (flip := model ^ bit) not in known:
                yield (flip,)
            if known[flip] > height + temperature * walker.log_uniform():
                model, height = flip, known[flip]
    return model


# A jump draws one entry, so repeats are weights.
OPTIMISERS = (greedy, greedy, greedy, anneal)
