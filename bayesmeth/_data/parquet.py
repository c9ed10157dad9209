"""Rows from a Parquet file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa

from bayesmeth._data.delimited import DelimitedFile, check_width
from bayesmeth._data.rows import Rows
from bayesmeth._errors import InputError

BATCH_ROWS = 250_000


class ParquetFile:
    """The counterpart of `DelimitedFile`."""

    def __init__(self, path: str) -> None:
        from pyarrow import parquet

        self.path = path
        self.remarks = ["Parquet"]
        with self._reading():
            self._file = parquet.ParquetFile(pa.OSFile(path))
            names = self._file.schema_arrow.names
        self._kept = [i for i, name in enumerate(names) if not name.startswith("__index_level_")]
        check_width(path, len(self._kept))
        self.names = tuple(names[index].strip() for index in self._kept)

    def __iter__(self) -> Iterator[Rows]:
        first = 1
        with self._reading():
            for batch in self._file.iter_batches(BATCH_ROWS, use_threads=False):
                batch.validate(full=True)
                numbers = np.arange(first, first + len(batch))
                first += len(batch)
                if len(batch) and self._kept:
                    yield Rows(self.path, [batch[i] for i in self._kept], numbers, unit="row")
            self._file.close(force=True)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError, ValueError):
            raise InputError(
                f"{self.path} is a truncated or damaged Parquet file; write or copy it again"
            ) from None


def open_table(path: str, keep_row_numbers: bool = False) -> DelimitedFile | ParquetFile:
    """The reader that the file's first bytes call for."""
    try:
        # A pipe would lose the bytes looked at.
        if Path(path).is_file():
            with Path(path).open("rb") as file:
                if file.read(5) in (b"PAR1\x15", b"PAR1"):
                    return ParquetFile(path)
    except OSError:
        pass  # The text reader meets the same refusal, and reports it.
    return DelimitedFile(path, keep_row_numbers=keep_row_numbers)
