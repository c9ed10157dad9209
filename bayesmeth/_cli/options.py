"""The options that commands share.

A parameter whose type is a dataclass stands for all of that class's fields. So one line in `Source`
or `ModelOptions` gives an option to every command that takes the class.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias

import typer

from bayesmeth.methods.base import INTEGRATIONS


def option(help: str, metavar: str | None = None, *flags: str) -> Any:
    """For `Annotated[type, option(...)]`. The flag is the parameter's name unless one is given."""
    return typer.Option(*flags, help=help, metavar=metavar)


def choice(
    names: tuple[str, ...], lead: str = "", metavar: str = "NAME", *, optional: bool = False
) -> Any:
    """The annotation of an option that takes one of `names`, which its help lists after `lead`."""
    kind: Any = Literal[names]
    listed = f"{lead}{', '.join(names[:-1])} or {names[-1]}."
    return Annotated[kind | None if optional else kind, option(listed, metavar)]


Data = Annotated[
    str,
    typer.Argument(metavar="DATA", help="A methylation caller's file, or a CSV, TSV or Parquet."),
]
Seed = Annotated[int | None, option("Makes the run repeatable.", "N")]
Json = Annotated[bool, option("Print the result as JSON.", None, "--json")]
Folder = Annotated[Path | None, option("Write the result, tables, tracks and report here.", "DIR")]
Threshold = Annotated[float, option("A site counts as methylated above this level.", "P")]
Scheduler = Annotated[str | None, option("Work on this Dask scheduler's cluster.", "ADDRESS")]
Integration: TypeAlias = choice(INTEGRATIONS, "Over hyperparameters: ", "RULE")  # type: ignore[valid-type]
Draws = Annotated[int | None, option("Monte Carlo draws, of all chains.", "N")]
Engine: TypeAlias = choice(("auto", "cmdstan", "stanli"), "What runs Stan: ")  # type: ignore[valid-type]


@dataclass(frozen=True, kw_only=True)
class Files:
    """How to read the files of one sample or of several."""

    format: Annotated[
        str | None, option("The file's format, if its content leaves it open.", "NAME")
    ] = None
    columns: Annotated[
        str | None, option("What any other table holds: chrom,start,_,fraction,total.", "LIST")
    ] = None
    modification: Annotated[
        str | None, option("Whose rows to take from bedMethyl: 5mC, 5hmC or a code.", "NAME")
    ] = None
    region: Annotated[
        list[str] | None, option("Keep chr1 or chr1:1000-2000. Repeatable.", "REGION")
    ] = None
    context: Annotated[
        list[str] | None, option("Keep CG, CHG or CHH, or several: CG,CHG.", "LIST")
    ] = None
    annotation: Annotated[
        list[str] | None, option("GFF3, GTF or BED; NAME=FILE names a set. Repeatable.", "FILE")
    ] = None
    fasta: Annotated[
        str | None, option("The reference, for context, strand and uncovered sites.", "FILE")
    ] = None
    chrom_sizes: Annotated[str | None, option("Chromosome sizes, for a bigWig track.", "FILE")] = (
        None
    )


@dataclass(frozen=True, kw_only=True)
class Source(Files):
    """How to read sites. The fields are the keywords of `load_sites`."""

    genes: Annotated[str | None, option("A table of genes' groups and expression.", "FILE")] = None
    all_cg: Annotated[bool, option("All sites are CG.", None, "--all-cg")] = False
    control: Annotated[
        str | None, option("An unmethylated sequence, for the rate of failed conversion.", "REGION")
    ] = None


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    """A model and its sites."""

    model: Annotated[
        str,
        typer.Argument(metavar="MODEL", help="A model file, or methylome, paper or another name."),
    ]
    data: Data
    terms: Annotated[
        str | None, option('In place of the model\'s formula, as in "CHG + CG".', "FORMULA")
    ] = None
    structure: Annotated[
        str | None, option('One of the model\'s latent structures, as in "ou + iid".', "NAME")
    ] = None
    error_rate: Annotated[
        float | None, option("The rate of failed conversion, such as 0.005.", "P")
    ] = None
    source: Source


@dataclass(frozen=True, kw_only=True)
class Compute:
    """The fields are keywords of every function that fits a model."""

    seed: Seed = None
    threads: Annotated[int | None, option("By default one a core.", "N")] = None


def ungrouped(command: Callable[..., None]) -> Callable[..., None]:
    """`command` with the flat signature that Typer reads."""

    @wraps(command)
    def flat(**values: Any) -> None:
        _call(command, values)

    parameters = _flatten(command)
    flat.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    flat.__annotations__ = {each.name: each.annotation for each in parameters}
    return flat


def _flatten(target: Callable[..., Any]) -> list[inspect.Parameter]:
    found = []
    for each in inspect.signature(target).parameters.values():
        group: Any = each.annotation
        found += _flatten(group) if is_dataclass(each.annotation) else [each]
    return [each.replace(kind=each.KEYWORD_ONLY) for each in found]


def _call(target: Any, values: dict[str, Any]) -> Any:
    return target(
        **{
            name: _call(each.annotation, values) if is_dataclass(each.annotation) else values[name]
            for name, each in inspect.signature(target).parameters.items()
        }
    )
