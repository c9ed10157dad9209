"""Reading, annotating and selecting in one step, as the command does."""

from typing import Any

import pandas as pd

from bayesmeth._data.annotate import Annotations, annotate, can_annotate
from bayesmeth._data.read import FilePath, gathered, iter_chunks
from bayesmeth._data.selection import Choice, Selection


def load_sites(
    path: FilePath,
    *,
    context: Choice = None,
    annotation: Annotations = None,
    fasta: FilePath | None = None,
    genes: FilePath | None = None,
    covariates: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """`context` selects last: a reference may supply it, and distances must not depend on it.

    Sites are annotated if a file asks for it, or if `covariates` does and they have positions.
    `options` are the other keywords of `read_sites`.
    """
    if not (annotation or fasta or genes or covariates):
        return gathered(list(iter_chunks(path, context=context, **options)))
    Selection(context=context)  # A mistake in it should not wait for the reading.
    sites = gathered(list(iter_chunks(path, **options)))
    return complete(sites, context=context, annotation=annotation or None, fasta=fasta, genes=genes)


def complete(sites: pd.DataFrame, *, context: Choice, **files: Any) -> pd.DataFrame:
    """What `load_sites` does after reading. `files` are keywords of `annotate`."""
    selection = Selection(context=context)
    if any(files.values()) or can_annotate(sites):
        sites = annotate(sites, **files)
    if not selection.context:
        return sites

    attrs = sites.attrs
    sites = selection.apply(sites, attrs["path"]).reset_index(drop=True)
    if sites.empty:
        raise selection.nothing_left(attrs["path"])
    for name in sites.select_dtypes("category"):
        sites[name] = sites[name].cat.remove_unused_categories()
    sites.attrs = with_selection(attrs, selection) | {
        "candidates": [name for name in attrs.get("candidates", []) if sites[name].nunique() > 1],
    }
    return sites


def with_selection(attrs: dict[Any, Any], selection: Selection) -> dict[Any, Any]:
    return attrs | {
        "description": f"{attrs['description'].removesuffix('.')}; {selection.remarks[0]}.",
        "options": attrs["options"] | {"context": selection.context},
    }
