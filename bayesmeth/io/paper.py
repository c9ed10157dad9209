"""The paper's 1,502 Arabidopsis sites, from the authors' repository (LGPL)."""

import pandas as pd

from bayesmeth.io.published import Published, fetch
from bayesmeth.io.read import read_sites

COVARIATES = (
    *("DIST", "CHG", "CG", "DT1", "DT2", "DT3", "DT4", "DT5", "DT6_20"),
    *("Ma", "Mg", "CODE", "STRD", "EXPR", "EXPRa", "EXPRg", "EXPRd"),
)
FILE = Published(
    "aliaksah/EMJMCMC2016",
    "3954d55fc45296297ee561e0f97f85eb5048c39e",
    "examples/Epigenetic Data/epigen.txt",
    "7696ff41102c04d52b242f40e100f4dc2392e263fa22b82baa4d295d20ae87a9",
)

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
    checksum must match. It comes from github.com/aliaksah/EMJMCMC2016, under the LGPL.

    Examples
    --------
    >>> len(bm.load_paper_data())
    1502
    """
    path = fetch(FILE, "the paper's data", "data")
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
