"""Published data sets: from `BAYESMETH_DATA`, or downloaded once and held to a checksum.

They keep their own licences, so none is part of the package.
"""

import hashlib
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple
from urllib.parse import quote

import pandas as pd

from bayesmeth._errors import InputError, cannot, is_full


class Published(NamedTuple):
    """A file at one commit of a repository on GitHub."""

    repository: str
    commit: str
    path: str
    sha256: str

    @property
    def name(self) -> str:
        return PurePosixPath(self.path).name

    @property
    def url(self) -> str:
        return (
            f"https://raw.githubusercontent.com/{self.repository}/{self.commit}/{quote(self.path)}"
        )


def _local(name: str, *subfolders: str) -> Iterator[tuple[Path, bytes]]:
    folder = os.environ.get("BAYESMETH_DATA")
    for path in [Path(folder, each, name) for each in ("", *subfolders)] if folder else ():
        try:
            yield path, path.read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            continue
        except OSError as error:
            raise cannot("read", path, error) from None


def fetch(file: Published, what: str, subfolder: str) -> Path:
    for path, content in _local(file.name, subfolder):
        if hashlib.sha256(content).hexdigest() != file.sha256:
            raise InputError(f"{path} differs from the authors' file; replace it with {file.url}")
        return path
    import pooch

    cache, downloader = pooch.os_cache("bayesmeth"), pooch.HTTPDownloader(timeout=20)
    try:
        return Path(
            pooch.retrieve(file.url, f"sha256:{file.sha256}", file.name, cache, None, downloader)
        )
    except OSError as error:
        if is_full(error):
            raise cannot("write in", cache, error) from None
        cause = type(error).__name__
    except ValueError:
        cause = "what arrived has the wrong checksum"
    raise InputError(
        f"cannot download {what} ({cause}); save {file.url} in a folder, "
        "and set BAYESMETH_DATA to that folder"
    )


# The tables of the published benchmarks.

_MASS = "cran/MASS", "b6a22745b13067d5341de210612fbed15828d0a6"
_INLA = "hrue/r-inla", "3973ce5e00819e0f5ea1c09fb7c99c4b49b7b817"
_SOURCES = {
    "Pima.tr": Published(
        *_MASS,
        "data/Pima.tr.rda",
        "e1816988a5a98fef0ede75c62bad0a47dcd16f06f4a72bf79dc6789b20d30a3e",
    ),
    "Pima.te": Published(
        *_MASS,
        "data/Pima.te.rda",
        "fcddb05f36d5002db512bfe71041a7d2fdb8041b6d2b54985950227b0b77c79d",
    ),
    "quine": Published(
        *_MASS, "data/quine.rda", "56831fff62705d15ae56eabdf3449ea97cc219edaa5b705b1ced1c745b27058a"
    ),
    "Drivers": Published(
        *_INLA,
        "rinla/data/Drivers.rda",
        "3dc69e9d20e433ab5d00a91072d45941cf4b84a34c3539057b7c7f455bc2eb3c",
    ),
    "Epil": Published(
        *_INLA,
        "rinla/data/Epil.rda",
        "dcff601c23ee6302dedaa073c0e5d0b222b3492f0a1d82e50390d69cbc185389",
    ),
    "Seeds": Published(
        *_INLA,
        "rinla/data/Seeds.rda",
        "1781b0c7690ccb06aa32d83c93947fba2ad41959fef2b2dbafcf296ae7a9aab6",
    ),
    "Tokyo": Published(
        *_INLA,
        "rinla/data/Tokyo.rda",
        "5accb84cb516a96204d06fad45a3183eb8f8b779490260ee1ca3ca487442904c",
    ),
    "nodal": Published(
        "cran/DPpackage",
        "33af05b258c49ae4826655dd196d0ecbf5a008b1",
        "data/nodal.rda",
        "5294a59f9704b40a4e671dd9eca87de8fcfff027fd7859ff3c37d160c43c26b4",
    ),
    "seizure": Published(
        "cran/geepack",
        "364994870b4d2f95a09d0f3daad354cad962dc6b",
        "data/seizure.RData",
        "0a11f87f03297384ec5464c60b05f02b1ec291733dc767665504dc714dadcc6c",
    ),
    "cbpp": Published(
        "cran/lme4",
        "79c411060a27b934ee4d541bdb983ea4db7269b2",
        "data/cbpp.rda",
        "c61f75fe66678c55898f0a2313a0636156e5b1a4b2194e154dc9b7601fc80870",
    ),
    "turtles": Published(
        "quentingronau/bridgesampling",
        "76627bf9be4b8d4b297ef773f8c67d65fd19dfb0",
        "data/turtles.rda",
        "f7132b0d4b8c687cf0e993a11686c1d9a0cbdb183db17cfb6f8a38fc3d36ec3d",
    ),
    "radiata": Published(
        "astro-informatics/harmonic",
        "dbb9feab66a71224a67b001314b926247abb2af3",
        "examples/data/radiata_pine.dat",
        "588fefc6bbf0057366ff6975d8411e5312e4ace3602d3003cf17dfc2ef5a9370",
    ),
    "Nile": Published(
        "vincentarelbundock/Rdatasets",
        "1dcc2bf5f955cc1224a3e1307256e1fe86b68dae",
        "csv/datasets/Nile.csv",
        "d0452bea38c61e796a4eeb950bf91d20fb5c7f13d5822eadf5990fe54f9c8d07",
    ),
}


def _original(name: str) -> pd.DataFrame:
    path = fetch(_SOURCES[name], f"the data set {name}", "benchmarks")
    if path.suffix == ".csv":
        return pd.read_csv(path)
    if path.suffix == ".dat":
        return pd.read_csv(path, sep=r"\s+", comment="#", names=["id", "y", "x", "z"])
    import rdata

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Unknown encoding")
        table: Any = rdata.read_rda(path)[name]
    return pd.DataFrame({str(key): column.tolist() for key, column in table.items()})


def _pima() -> pd.DataFrame:
    both = pd.concat(map(_original, ("Pima.tr", "Pima.te")), ignore_index=True)
    return both.assign(y=1 * (both["type"] == "Yes"))


def _epilepsy() -> pd.DataFrame:
    table = _original("Epil").rename(columns=str.lower).rename(columns={"ind": "subject"})
    return table.assign(visit=table.groupby("subject").cumcount() + 1)


def _epilepsy_of_geepack() -> pd.DataFrame:
    wide = _original("seizure").assign(subject=lambda rows: rows.index + 1)
    table = pd.wide_to_long(wide, "y", "subject", "visit").sort_index().reset_index()
    return table.assign(v4=1 * (table["visit"] == 4))


def _drivers() -> pd.DataFrame:
    table = _original("Drivers")[:192].astype(int).rename(columns={"trend": "time"})
    return table.assign(root=table["y"] ** 0.5, month=table.index % 12 + 1)


_TABLES: dict[str, Callable[[], pd.DataFrame]] = {
    "pima": _pima,
    "radiata": lambda: _original("radiata"),
    "nodal": lambda: _original("nodal").rename(columns={"ssln": "y"}),
    "turtles": lambda: _original("turtles"),
    "seeds": lambda: _original("Seeds"),
    "cbpp": lambda: _original("cbpp").astype(int),
    "epilepsy": _epilepsy,
    "epilepsy-geepack": _epilepsy_of_geepack,
    "tokyo": lambda: _original("Tokyo"),
    "drivers": _drivers,
    "nile": lambda: _original("Nile").rename(columns={"time": "year", "value": "flow"}),
    # Rubin (1981).
    "schools": lambda: pd.DataFrame(
        {
            "school": [*"ABCDEFGH"],
            "y": [28, 8, -3, 7, -1, 1, 18, 12],
            "sd": [15, 10, 16, 11, 9, 11, 10, 18],
        }
    ),
    "quine": lambda: _original("quine"),
}


def benchmark_table(name: str) -> pd.DataFrame:
    """NAME.csv under `BAYESMETH_DATA`, or else the same table from its original."""
    for path, _ in _local(f"{name}.csv", "benchmarks", "data"):
        try:
            return pd.read_csv(path)
        except ValueError:
            raise InputError(
                f"{path} is not a CSV table; remove it, to have it downloaded"
            ) from None
    return _TABLES[name]()
