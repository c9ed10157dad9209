"""The commands that make a table of sites: `sites` and `simulate`."""

import json
from pathlib import Path
from typing import Annotated, Any, Literal

from bayesmeth._cli import files, options, terminal
from bayesmeth._cli.options import option
from bayesmeth._errors import InputError, cannot
from bayesmeth._files import replacing

Out = Annotated[
    Path | None,
    option(
        "Write the table: .csv, .tsv, either with .gz, .parquet, or - for standard output.", "FILE"
    ),
]


def sites(
    data: options.Data, source: options.Source, out: Out = None, as_json: options.Json = False
) -> None:
    """Read a file, say what it holds, and write it as a table."""
    files.check_table(out, as_json, files.inputs_of(source, data))
    table = files.read(data, source, covariates=False)
    from bayesmeth.io.read import warn_if_no_counts

    warn_if_no_counts(table)
    if out is not None:
        files.write_sites(table, out, "\t")
    totals = _totals(table)
    if as_json:
        terminal.show_result({"format": table.attrs["format"], **totals})
    elif not files.is_standard_output(out):
        _show_sites(table, totals)


def _totals(table: Any) -> dict[str, Any]:
    """A table need not hold counts. Its sums are then None."""
    counts = {name: table.get(name) for name in ("methylated", "total")}
    if any(column is None or column.dtype.kind not in "iuf" for column in counts.values()):
        return {"n_sites": len(table), **dict.fromkeys(counts)}
    return {"n_sites": len(table), **{name: int(column.sum()) for name, column in counts.items()}}


def _show_sites(table: Any, totals: dict[str, Any]) -> None:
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


Latent = Literal["rw1", "ou", "ar", "iid", "none"]


def simulate(
    n_sites: Annotated[int, option("Sites in all.", "N")] = 1500,
    effects: Annotated[
        str | None, option('On the logit scale, as in "CHG=1.5,CG=3,CODE=1.5", or none.', "LIST")
    ] = None,
    intercept: Annotated[float, option("On the logit scale.", "X")] = -3.0,
    depth: Annotated[float, option("Mean reads a site.", "X")] = 8.0,
    latent: Annotated[Latent, option("rw1, ou, ar, iid or none.", "KIND")] = "rw1",
    precision: Annotated[float | None, option("Of the process; by default sd 1.", "X")] = None,
    decay: Annotated[float, option("Of ou, a base.", "X")] = 0.01,
    pacf: Annotated[str, option("Of ar, as in 0.9,-0.2.", "LIST")] = "0.9",
    iid_precision: Annotated[str, option("Of the iid term, or none.", "X")] = "4",
    chromosomes: Annotated[int, option("Each is its own segment.", "N")] = 1,
    seed: options.Seed = None,
    out: Out = files.STANDARD_OUTPUT,
    truth: Annotated[
        Path | None, option("Write the true values, for select --truth.", "FILE")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Draw sites like the paper's, with known truth."""
    assert out is not None
    files.check_table(out, as_json)
    if truth is not None:
        files.check_file(truth)
        if truth.resolve() == out.resolve():
            raise InputError(f"--out and --truth are both {out}; name two files")
    from bayesmeth._arguments import as_seed
    from bayesmeth.studies import simulate as simulator

    sites = simulator.simulate(
        n_sites,
        effects=None if effects is None else _effects(effects),
        intercept=intercept,
        depth=depth,
        latent=latent,
        precision=precision,
        decay=decay,
        pacf=[_number(text, "--pacf") for text in pacf.split(",")],
        iid_precision=None
        if iid_precision == "none"
        else _number(iid_precision, "--iid-precision"),
        chromosomes=chromosomes,
        seed=as_seed(seed),
    )
    known = sites.attrs["truth"]
    values = ", ".join(f"{name} {value:.4g}" for name, value in known["parameters"].items())
    terminal.say(f"{sites.attrs['description']} Seed {known['seed']}; true values: {values}.")
    if truth is not None:
        write_truth(known, truth)
    files.write_sites(sites, out, ",")
    if as_json:
        terminal.show_json({"n_sites": len(sites), **known})


def _effects(text: str) -> dict[str, float]:
    pairs = [part.partition("=") for part in text.split(",") if text.strip() != "none"]
    if not all(equals for _, equals, _ in pairs):
        raise InputError(f"cannot read --effects {text!r:.60}; write it as CG=3,CODE=1.5 or none")
    return {name.strip(): _number(value, "--effects") for name, _, value in pairs}


def _number(text: str, flag: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag} has {text!r:.40} where a number belongs; correct it") from None


# The truth behind simulated sites: `simulate --truth` writes it, and `select --truth` reads it.

FORMAT_VERSION = 1
_MOST_BYTES = 2**20


def write_truth(truth: dict[str, Any], path: Path) -> None:
    with replacing(path) as scratch:
        document = {"kind": "truth", "format_version": FORMAT_VERSION, **truth}
        scratch.write_text(json.dumps(document, indent=2) + "\n", encoding="utf-8")


def true_terms(path: Path) -> list[str]:
    try:
        with path.open("rb") as file:
            document = json.loads(file.read(_MOST_BYTES))
        if document["format_version"] <= FORMAT_VERSION:
            return [str(term) for term in document["terms"]]
    except OSError as error:
        raise cannot("read", path, error) from None
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path} holds no truth; give a file from simulate --truth") from None
    raise InputError(f"{path} is from a newer bayesmeth; upgrade bayesmeth")


def verdict(found: list[str], true: list[str]) -> list[str]:
    missed = [term for term in true if term not in found]
    false = [term for term in found if term not in true]
    return [
        f"True covariates:  {' + '.join(true) or 'none'}",
        f"Found covariates: {' + '.join(found) or 'none'}",
        f"Missed: {', '.join(missed) or 'none'}. Wrongly included: {', '.join(false) or 'none'}.",
    ]
