"""The errors and the warning that users see."""

import difflib
import errno
import os
import warnings
from collections.abc import Iterable
from pathlib import Path


class InputError(ValueError):
    """A model, table or option cannot be used. The message names the cause and the way out.

    Examples
    --------
    >>> try:
    ...     bm.Model("y ~ x", family="poison")
    ... except bm.InputError as error:
    ...     print("poisson" in str(error))
    True
    """


class NotApplicable(InputError):
    """A method cannot serve this kind of model, however long it runs."""


class FitError(RuntimeError):
    """The input is valid, but the method reached no answer that can be trusted.

    Examples
    --------
    >>> draws = np.random.default_rng(1).normal(size=1000)  # These are not from the density below.
    >>> try:
    ...     bm.bridge_sampling(draws, lambda x: -((x[0] - 50) ** 2), seed=1)
    ... except bm.FitError:
    ...     print("no answer")
    no answer
    """


class BayesmethWarning(UserWarning):
    """There is an answer, and something about it that the user should know. Results keep theirs.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", bm.BayesmethWarning)
    ...     found = bm.harmonic_mean(np.linspace(-1, 1, 100), lambda x: -x @ x)
    >>> caught[0].category.__name__
    'BayesmethWarning'
    """


def warn(message: str) -> None:
    warnings.warn(message, BayesmethWarning, stacklevel=3)


def suggest(name: str, choices: Iterable[str], most: int = 12) -> str:
    """The end of a message about an unknown name: the nearest choice, or else a list of them."""
    by_folded = {str(choice).casefold(): str(choice) for choice in choices}
    if nearest := difflib.get_close_matches(name.casefold(), by_folded, n=1):
        return f"did you mean {by_folded[nearest[0]]!r}?"
    listed = ", ".join(repr(choice) for choice in list(by_folded.values())[:most]) or "(none)"
    return f"choose from {listed}{', ...' if len(by_folded) > most else ''}"


def cannot(action: str, path: str | Path, error: OSError) -> InputError:
    """An operating system's refusal to read or write a file, as one line."""
    way_out = "make room there, or write elsewhere" if is_full(error) else "check the path"
    return InputError(f"cannot {action} {path}: {cause_of(error)}; {way_out}")


def is_full(error: OSError) -> bool:
    """Whether a disk, a quota or a limit on the size of files has run out."""
    return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def cause_of(error: OSError) -> str:
    """Of a full disk, the system's own few words: libraries wrap them in many more."""
    if error.errno and is_full(error):
        return os.strerror(error.errno)
    return error.strerror or str(error)
