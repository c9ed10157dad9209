"""What studies over simulated replicates share: their seeds, and their account of failures."""

import json
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from bayesmeth._errors import BayesmethWarning, FitError, warn


def replicate_streams(seed: int, replicate: int) -> tuple[np.random.Generator, int]:
    """A generator for a replicate's data and a seed for its fits, whatever else is run."""
    rng = np.random.default_rng([seed, replicate])
    return rng, int(rng.integers(2**31))


@contextmanager
def recording(record: Callable[[str], object], *errors: type[Exception]) -> Iterator[None]:
    """Run one step of a study without its warnings. Any of `errors` is recorded, not raised."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayesmethWarning)
        try:
            yield
        except errors as error:
            record(str(error))


def report(result: xr.Dataset, attrs: Mapping[str, Any], notes: list[str]) -> xr.Dataset:
    """Stamp a study, and warn of its failed replicates and of `notes`."""
    failure = result["failure"].transpose("method", "replicate").values
    if (failure != "").all():
        raise FitError(f"every replicate failed, the first because {failure[0, 0]}")
    failed = [
        f"{method} failed in {len(reasons)} of {len(row)} replicates, which its summaries leave "
        f"out; the first because {reasons[0]}"
        for method, row in zip(result["method"].values, failure, strict=True)
        if len(reasons := row[row != ""])
    ]
    for note in failed + notes:
        warn(note)
    return result.assign_attrs({**attrs, "warnings": json.dumps(failed + notes)})
