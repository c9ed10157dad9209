"""One joint model over more sites than memory holds, a block at a time."""
