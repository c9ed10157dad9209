"""`bayesmeth simulate`."""

from pathlib import Path
from typing import Annotated, Literal

from bayesmeth._cli import destinations, options, terminal
from bayesmeth._cli.options import option
from bayesmeth._cli.sites import Out
from bayesmeth._cli.truth import write_truth
from bayesmeth._errors import InputError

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
    chromosomes: Annotated[int, option("Each has its own chain.", "N")] = 1,
    seed: options.Seed = None,
    out: Out = destinations.STANDARD_OUTPUT,
    truth: Annotated[
        Path | None, option("Write the true values, for select --truth.", "FILE")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Draw sites like the paper's, with known truth."""
    assert out is not None
    destinations.check_table(out, as_json)
    if truth is not None:
        destinations.check_file(truth)
        if truth.resolve() == out.resolve():
            raise InputError(f"--out and --truth are both {out}; name two files")
    from bayesmeth._api.inputs import as_seed
    from bayesmeth._data import simulate as simulator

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
    destinations.write_sites(sites, out, ",")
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
