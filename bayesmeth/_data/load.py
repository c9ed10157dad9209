"""Reading, annotating and selecting in one step, as the command does."""

import pandas as pd

from bayesmeth._data.annotate import Annotations, annotate, can_annotate
from bayesmeth._data.read import FilePath, read_sites
from bayesmeth._data.selection import Choice, Selection


def load_sites(
    path: FilePath,
    *,
    format: str | None = None,
    region: Choice = None,
    context: Choice = None,
    annotation: Annotations = None,
    fasta: FilePath | None = None,
    genes: FilePath | None = None,
    covariates: bool = True,
) -> pd.DataFrame:
    """`context` selects last: a reference may supply it, and distances must not depend on it.

    Sites are annotated if a file asks for it, or if `covariates` does and they have positions.
    """
    has_files = bool(annotation or fasta or genes)
    if not (has_files or covariates):
        return read_sites(path, format=format, region=region, context=context)
    selection = Selection(context=context)
    sites = read_sites(path, format=format, region=region)
    if has_files or can_annotate(sites):
        sites = annotate(sites, annotation=annotation or None, fasta=fasta, genes=genes)
    if not selection.context:
        return sites

    attrs = sites.attrs
    sites = selection.apply(sites, attrs["path"]).reset_index(drop=True)
    if sites.empty:
        raise selection.nothing_left(attrs["path"])
    for name in sites.select_dtypes("category"):
        sites[name] = sites[name].cat.remove_unused_categories()
    sites.attrs = attrs | {
        "description": f"{attrs['description'].removesuffix('.')}; {selection.remarks[0]}.",
        "options": attrs["options"] | {"context": selection.context},
        "candidates": [name for name in attrs.get("candidates", []) if sites[name].nunique() > 1],
    }
    return sites
