"""Calibration of posteriors and inclusion probabilities, with the latent field and without it.

    python validation/calibration.py [--quick | --full]

The exit status is 1 if a method that should be calibrated is rejected, or if a model that ignores
the latent field is not.
"""

import sys
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats
from study import Study, print_table

import bayesmeth as bm
from bayesmeth.results.figures import BLUE, DARK, GREEN, ORANGE, PALE, RED, new_figure, open_frame
from bayesmeth.results.studies import summarise_inclusion, summarise_ranks

SATURATED = 7  # logits from 0, beyond which nearly every read is the same
BINOMIAL = {"family": "binomial"}
FIELD = {"kind": "ou", "decay": 0.02, "precision": {"gamma": [4, 4]}}  # sd about 1, over 50 bases
NOISE = {"kind": "iid", "precision": {"gamma": [4, 1]}}  # sd about 0.5


def model(
    *latent: dict,
    formula: str = "CG + CODE",
    response: dict = BINOMIAL,
    precision: Any = 1,
    intercept_sd: float = 1.5,
) -> bm.Model:
    covariates = {"formula": formula, "precision": precision}
    covariates["intercept"] = {"precision": intercept_sd**-2}
    return bm.Model(response=response, covariates=covariates, latent=latent)


class Setting(NamedTuple):
    """`methods` gives each method's replicates in a full run."""

    model: bm.Model
    sites: int
    depth: float
    methods: dict[str, int]
    generator: bm.Model | None = None
    target: str = "posterior"


_TWO = model(FIELD, NOISE)
_FOUR = partial(model, formula="CG + STRD + CODE + Ma")
_PC = {"precision": {"pc": [1, 0.1]}}
_APPROXIMATE = ("laplace:gaussian", "laplace", "ep")
SETTINGS = {
    "small": Setting(_TWO, 30, 8, dict.fromkeys(_APPROXIMATE, 500) | {"stan": 100}),
    "sparse": Setting(
        model(FIELD, {"kind": "iid", "precision": {"gamma": [4, 8]}}, intercept_sd=3),
        300,
        2,
        dict.fromkeys(_APPROXIMATE, 200),
    ),
    "rw1": Setting(
        model({"kind": "rw1", "precision": {"gamma": [4, 0.1]}}, NOISE), 100, 8, {"ep": 100}
    ),
    "ar2": Setting(
        model({"kind": "ar", "order": 2, "pacf": [0.8, 0.3], **_PC}, precision={"gamma": [4, 4]}),
        100,
        8,
        {"ep": 100},
    ),
    "poisson": Setting(
        model(
            {"kind": "ou", **_PC},
            response={"family": "poisson", "value": "methylated", "exposure": "total"},
        ),
        100,
        8,
        {"ep": 100},
    ),
    "gaussian": Setting(
        model(FIELD, response={"family": "gaussian", "value": "y", **_PC}), 100, 8, {"ep": 100}
    ),
    "field and noise": Setting(_TWO, 200, 8, {"ep": 200}),
    "noise only": Setting(model(NOISE), 200, 8, {"ep": 200}, _TWO),
    "neither": Setting(model(), 200, 8, {"ep": 200}, _TWO),
}
SETTINGS |= {
    f"inclusion, {name}": Setting(_FOUR(*latent), 200, 8, methods, _FOUR(FIELD, NOISE), "inclusion")
    for name, latent, methods in [
        ("field and noise", (FIELD, NOISE), {"laplace": 300, "ep": 100}),
        ("noise only", (NOISE,), {"laplace": 300}),
        ("neither", (), {"laplace": 300}),
    ]
}
Results = dict[tuple[str, str], xr.Dataset]


def run(study: Study, name: str, method: str) -> xr.Dataset:
    """In cells of about a minute at most, with the cell's number as its seed."""
    setting, sampled = SETTINGS[name], method == "stan"
    total = study.size(20 if sampled else 50, setting.methods[method])
    batch = min(total, 20 if sampled else 100)
    sites = bm.simulate(setting.sites, depth=setting.depth, seed=1)
    options = {"target": setting.target, "generator": setting.generator, "threads": 1}
    compute = partial(bm.calibration, setting.model, sites, methods=[method], **options)
    key = "-".join(f"{name} {method}".replace(",", "").replace(":", " ").split())
    parts = [
        study.cell(f"{key}-{seed}", partial(compute, replicates=batch, seed=seed))
        for seed in range(total // batch)
    ]
    by_replicate = [each for each in parts[0] if "replicate" in parts[0][each].dims]
    joined = xr.concat([part[by_replicate] for part in parts], "replicate")
    summarise = summarise_ranks if setting.target == "posterior" else summarise_inclusion
    result = summarise(joined.assign_coords(replicate=np.arange(total)))
    del result.attrs["seed"]
    result.attrs["cpu_seconds"] = sum(part.attrs["cpu_seconds"] for part in parts)
    study.save(result, key)
    return bm.by_method(result, method)


def verdict(result: xr.Dataset) -> dict[str, object]:
    p_value = result["p_value"]
    return {
        "Replicates": result.sizes["replicate"],
        "Failed": int((result["failure"] != "").sum()),
        "Least p": f"{p_value.min():.1g}, {p_value.fillna(1).idxmin().item()}",
        "Calibrated": "yes" if result["calibrated"] else "no",
    }


def rank_row(result: xr.Dataset) -> dict[str, object]:
    shown = ("Intercept", "CG", "CODE", "(fitted site)")
    return {name: f"{result['coverage'].sel(quantity=name):.1%}" for name in shown}


def inclusion_row(result: xr.Dataset) -> dict[str, object]:
    chosen, absent = result["inclusion"] > 0.5, ~result["included"]
    by_term = (chosen & absent).sum("replicate") / absent.sum("replicate")
    return {
        "Brier": f"{result['brier']:.3f}",
        "False, stated": f"{(1 - result['inclusion']).where(chosen).mean():.1%}",
        "False, found": f"{absent.where(chosen).mean():.1%}",
    } | {
        f"{term} chosen if absent": f"{by_term.sel(term=term):.0%}" for term in by_term.term.values
    }


def plot_ranks(results: Results) -> Figure:
    """Each rank's distribution function less the uniform's, in units that fit any replicates."""
    colours = dict(zip(_APPROXIMATE, (RED, ORANGE, BLUE), strict=True))
    colours |= {"stan": GREEN}
    quantities = ["Intercept", "CG", "iid.precision", "(fitted site)", "(log likelihood)"]
    figure, u = new_figure(11, 4.8), np.linspace(0, 1, 201)
    grid = figure.subplots(2, len(quantities), sharex=True, sharey="row")
    for row, name in zip(grid, ("small", "sparse"), strict=True):
        for axes, quantity in zip(row, quantities, strict=True):
            band = stats.norm.ppf(0.995) * np.sqrt(u * (1 - u))
            axes.fill_between(u, -band, band, color=PALE, label="99% at each rank")
            for method in (each for setting, each in results if setting == name):
                ranks = results[name, method]["rank"].sel(quantity=quantity).dropna("replicate")
                gap = ((ranks.values[:, None] <= u).mean(axis=0) - u) * np.sqrt(len(ranks))
                axes.plot(u, gap, color=colours[method], lw=1.1, label=method)
            axes.set(title=quantity) if name == "small" else axes.set(xlabel="rank of the truth")
            open_frame(axes)
        row[0].set_ylabel(f"{name}\n" + r"$\sqrt{n}$ (ECDF $-$ uniform)")
    keys = grid[0, 0].get_legend_handles_labels()
    figure.legend(*keys, loc="outside lower center", ncols=6, frameon=False)
    return figure


def plot_field(results: Results) -> Figure:
    figure = new_figure(10, 4.2)
    cover, reliable = figure.subplots(1, 2)
    quantities = ["Intercept", "CG", "CODE", "(fitted site)", "(predicted site)"]
    colours = {"field and noise": BLUE, "noise only": ORANGE, "neither": RED}
    for offset, (name, colour) in enumerate(colours.items()):
        style = {"color": colour, "marker": "o", "ms": 4, "capsize": 2}
        ranks, stated = results[name, "ep"], results[f"inclusion, {name}", "laplace"]
        share = ranks["coverage"].sel(quantity=quantities).values
        x = np.arange(len(quantities)) + 0.15 * (offset - 1)
        cover.errorbar(x, share, _limits(share, ranks.sizes["replicate"]), ls="", **style)
        stated = stated[["predicted", "observed", "cases"]].dropna("bin")
        x, share, cases = (values.values for values in stated.values())
        reliable.errorbar(x, share, _limits(share, cases), lw=1, label=name, **style)
    cover.axhline(0.95, color=DARK, lw=0.8, zorder=0)
    cover.set_xticks(range(len(quantities)), [name.strip("()") for name in quantities])
    cover.set(ylabel="coverage of 95% intervals", ylim=(0, 1.02))
    reliable.plot([0, 1], [0, 1], color=DARK, lw=0.8, zorder=0)
    reliable.set(xlabel="stated inclusion probability", ylabel="share truly included")
    reliable.legend(title="The fitted model has", frameon=False)
    for axes in (cover, reliable):
        open_frame(axes)
    return figure


def _limits(share: np.ndarray, count: Any) -> np.ndarray:
    """The distances to Jeffreys' 95% limits."""
    limits = stats.beta.ppf([[0.025], [0.975]], share * count + 0.5, (1 - share) * count + 0.5)
    return ((limits - share) * [[-1], [1]]).clip(0)


def main() -> int:
    study = Study.from_command("calibration", __doc__)
    results = {
        (name, method): run(study, name, method)
        for name, setting in SETTINGS.items()
        for method in setting.methods
    }
    for target, describe in (("posterior", rank_row), ("inclusion", inclusion_row)):
        rows = [
            {"Setting": name, "Method": method} | describe(result) | verdict(result)
            for (name, method), result in results.items()
            if SETTINGS[name].target == target
        ]
        print_table(f"Calibration of the {target}", rows)
    walk = results["rw1", "ep"]
    saturated = abs(walk["truth"].sel(quantity="Intercept")) > SATURATED
    parts = {"saturated": saturated, "the rest": ~saturated}
    split = {
        name: summarise_ranks(walk.isel(replicate=part.values)) for name, part in parts.items()
    }
    rows = [{"Part": name} | rank_row(part) | verdict(part) for name, part in split.items()]
    print_table("The setting rw1, by its true level", rows)
    study.draw(plot_ranks(results), "ranks")
    study.draw(plot_field(results), "field")

    right = [("small", "ep"), ("small", "stan")]
    right += [("field and noise", "ep"), ("inclusion, field and noise", "ep")]
    wrong = [key for key in results if key[0].endswith(("noise only", "neither"))]
    surprises = [key for key in right + wrong if results[key]["calibrated"] != (key in right)]
    print(f"\nAgainst expectation: {surprises or 'nothing'}")
    return int(bool(surprises))


if __name__ == "__main__":
    sys.exit(main())
