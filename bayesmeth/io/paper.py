"""The paper's 1,502 Arabidopsis sites, from the authors' repository (LGPL)."""

import hashlib
import os
from pathlib import Path

import pandas as pd

from bayesmeth._errors import InputError, cannot, is_full
from bayesmeth.io.read import read_sites

COVARIATES = (
    *("DIST", "CHG", "CG", "DT1", "DT2", "DT3", "DT4", "DT5", "DT6_20"),
    *("Ma", "Mg", "CODE", "STRD", "EXPR", "EXPRa", "EXPRg", "EXPRd"),
)
FILE_NAME = "epigen.txt"
URL = (
    "https://raw.githubusercontent.com/aliaksah/EMJMCMC2016/"
    f"3954d55fc45296297ee561e0f97f85eb5048c39e/examples/Epigenetic%20Data/{FILE_NAME}"
)
SHA256 = "7696ff41102c04d52b242f40e100f4dc2392e263fa22b82baa4d295d20ae87a9"

_RENAMED = {
    "methylated_bases": "methylated",
    "total_bases": "total",
    "base_dist": "DIST",
    "Mα": "Ma",
    "Mγ": "Mg",
    "Mδ": "Md",
    "coding": "CODE",
    "express_noisy": "EXPR",
}


def load_paper_data() -> pd.DataFrame:
    """The sites that the paper analyses, with its 17 covariates.

    The authors' file, epigen.txt, is looked for in the folder that ``BAYESMETH_DATA`` names and in
    its ``data`` subfolder. Otherwise it is downloaded once into the user's cache. Either way its
    checksum must match.
    """
    path = _local_copy() or _download()
    sites = read_sites(path, format="table").rename(columns=_RENAMED)
    sites["STRD"] = (sites["strand"] == "+").astype("int64")
    for group in "agd":
        sites[f"EXPR{group}"] = sites["EXPR"].where(sites[f"M{group}"] == 1, 0.0)
    sites = sites[["chrom", "pos", "methylated", "total", *COVARIATES]].copy()
    sites.attrs = {
        "path": str(path),
        "format": "paper",
        "description": "Read as the paper's data, with its 17 covariates derived.",
    }
    return sites


def _local_copy() -> Path | None:
    folder = os.environ.get("BAYESMETH_DATA")
    for path in (Path(folder, FILE_NAME), Path(folder, "data", FILE_NAME)) if folder else ():
        try:
            digest = hashlib.sha256(path.read_bytes()).hexdigest()
        except (FileNotFoundError, NotADirectoryError):
            continue
        except OSError as error:
            raise cannot("read", path, error) from None
        if digest != SHA256:
            raise InputError(f"{path} differs from the authors' file; replace it with {URL}")
        return path
    return None


def _download() -> Path:
    import pooch

    try:
        return Path(
            pooch.retrieve(
                URL,
                known_hash=f"sha256:{SHA256}",
                fname=FILE_NAME,
                path=pooch.os_cache("bayesmeth"),
                downloader=pooch.HTTPDownloader(timeout=20),
            )
        )
    except OSError as error:
        if is_full(error):
            raise cannot("write in", pooch.os_cache("bayesmeth"), error) from None
        cause = type(error).__name__
    except ValueError:
        cause = "what arrived has the wrong checksum"
    raise InputError(
        f"cannot download the paper's data ({cause}); save {URL} in a folder, "
        "and set BAYESMETH_DATA to that folder"
    )
