"""Sites from a file."""

from pathlib import Path

import pandas as pd

from bayesmeth._errors import InputError, cannot


def read_sites(path: str | Path) -> pd.DataFrame:
    """Read a CSV or TSV table."""
    try:
        with Path(path).open("rb") as file:
            delimiter = "\t" if b"\t" in file.readline() else ","
        sites = pd.read_csv(path, sep=delimiter, float_precision="round_trip")
    except OSError as error:
        raise cannot("read", path, error) from None
    except ValueError as error:
        raise InputError(f"{path} is not a table: {str(error).strip()}") from None
    if "chrom" in sites:
        sites["chrom"] = sites["chrom"].astype(str).astype("category")
    sites.attrs = {"path": str(path), "format": "table", "description": "Read as a table."}
    return sites
