"""Where a row of sites came from, for error messages."""

import pandas as pd


def describe(sites: pd.DataFrame) -> str:
    """The file that `sites` was read from, or "the table"."""
    return str(sites.attrs.get("path", "the table"))


def locate(sites: pd.DataFrame, row: int) -> str:
    """The file and line of the `row`-th row, or its index label where no line is known."""
    return f"{describe(sites)}, row {sites.index[row]}"
