"""`bayesmeth sites`."""

from pathlib import Path
from typing import Annotated, Any

from bayesmeth._cli import destinations, options, reading, terminal
from bayesmeth._cli.guard import warnings_so_far

Out = Annotated[
    Path | None,
    options.option(
        "Write the table: .csv, .tsv, either with .gz, .parquet, or - for standard output.", "FILE"
    ),
]


def sites(
    data: options.Data, source: options.Source, out: Out = None, as_json: options.Json = False
) -> None:
    """Read a file, say what it holds, and write it as a table."""
    destinations.check_table(out, as_json, destinations.inputs_of(source, data))
    table = reading.read(data, source, covariates=False)
    from bayesmeth._data.checks import warn_if_no_counts

    warn_if_no_counts(table)
    if out is not None:
        destinations.write_sites(table, out, "\t")
    totals = _totals(table)
    if as_json:
        terminal.show_json(
            {"format": table.attrs["format"], **totals, "warnings": warnings_so_far()}
        )
    elif not destinations.is_standard_output(out):
        _show(table, totals)


def _totals(table: Any) -> dict[str, Any]:
    """A table need not hold counts. Its sums are then None."""
    counts = {name: table.get(name) for name in ("methylated", "total")}
    if any(column is None or column.dtype.kind not in "iuf" for column in counts.values()):
        return {"n_sites": len(table), **dict.fromkeys(counts)}
    return {"n_sites": len(table), **{name: int(column.sum()) for name, column in counts.items()}}


def _show(table: Any, totals: dict[str, Any]) -> None:
    facts = [f"Format: {table.attrs['format']}", f"Columns: {', '.join(map(str, table))}"]
    if "chrom" in table:
        names = list(map(str, table["chrom"].dropna().unique()))
        more = f" and {len(names) - 10:,} more" if len(names) > 10 else ""
        facts.append(f"Chromosomes: {', '.join(names[:10])}{more}")
    if totals["total"] is None:
        terminal.show(*facts, f"Rows: {len(table):,}, with no columns methylated and total")
        return
    terminal.show(*facts, "")
    groups = []
    if "context" in table and 1 < table["context"].nunique(dropna=False) <= 10:
        counts = table[["methylated", "total"]]
        groups = list(counts.groupby(table["context"], observed=True, dropna=False))
    terminal.show_table(
        ["context", "sites", "with reads", "methylated", "total", "level"],
        [_row(name, group) for name, group in [*groups, ("all", table)]],
    )


def _row(name: Any, group: Any) -> list[str]:
    n_sites, methylated, total = _totals(group).values()
    counts = (n_sites, (group["total"] > 0).sum(), methylated, total)
    level = f"{methylated / total:.1%}" if total else ""
    return [str(name) if name == name else "unknown", *(f"{count:,}" for count in counts), level]
