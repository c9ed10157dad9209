"""Search over sets of terms. It knows only a function from a set of terms to a score."""
