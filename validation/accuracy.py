"""The error and cost of each evidence method, over depth, level, overdispersion and length.

    python validation/accuracy.py [--quick | --full]

The exit status is 1 unless corrected EP is within 0.05 of "exact" in 95% of the data sets, its
estimated error bounds the true one in 90%, EP is closer than Laplace, and bridge sampling agrees
with "exact" within their standard errors.
"""

import sys
import zlib
from functools import partial

import pandas as pd
import xarray as xr
from accuracy_figures import plot_axes, plot_effects, plot_hard_cases, plot_map
from scipy.special import logit
from study import Study, print_table, stack

import bayesmeth as bm

APPROXIMATE = ["laplace:eb", "laplace:ccd", "laplace:grid", "laplace", "ep", "ep-corrected"]
SAMPLED = ["stan", "harmonic-mean"]
DRAWS = {APPROXIMATE[0]: 2048, SAMPLED[0]: 1000}  # "exact" takes the same
CENTRE = {"depth": 8, "level": 0.15, "noise": 1.0, "sites": 200}
FACTORS = {"depth": [2, 8, 32], "level": [0.02, 0.15, 0.5], "noise": [0.3, 1.0, 2.0]}
LENGTHS = [50, 200, 800, 3200, 10_000]
LONGEST_SAMPLED = 800
TERMS = ["CG", "CODE"]
WITH_FACTORS = 3  # data sets of a cell in which each term is also left out
# Each changes the centre in these ways.
HARD_CASES = {
    "depth 1": {"depth": 1, "sites": 1000},
    "nearly all zeros": {"level": 0.001},
    "saturated stretches": {"process": "ou", "precision": 0.02, "level": 0.5, "noise": 0.3},
    "rough walk": {"precision": 5},
    "stiff walk": {"precision": 1e6, "sites": 800},
    "ou": {"process": "ou", "precision": 0.5},
    "ar": {"process": "ar", "precision": 0.5},
    "Poisson": {"family": "poisson"},
    "Poisson, sparse": {"family": "poisson", "level": 0.01, "noise": 2.0},
}
_TRUE_SHAPE = {"rw1": {}, "ou": {"ou.decay": 0.005}, "ar": {"ar.pacf1": 0.7, "ar.pacf2": 0.3}}
_RESPONSES = {"binomial": {}, "poisson": {"value": "methylated", "exposure": "total"}}
CLOSE = 0.05
_MEASURED = [
    *("error", "se", "estimated_error", "converged", "cpu_seconds", "failure"),
    *("log_bayes_factor", "log_bayes_factor_error", "inclusion", "inclusion_error"),
]


def problem(always: list[str], **place) -> tuple[bm.Model, pd.DataFrame, dict[str, float]]:
    """The paper's structure and hyperpriors. The harmonic mean needs the proper intercept."""
    family, process = place.get("family", "binomial"), place.get("process", "rw1")
    model = bm.Model(
        response={"family": family} | _RESPONSES[family],
        covariates={"formula": " + ".join(TERMS), "always": always}
        | {"precision": 0.25, "intercept": {"precision": 0.01}},
        latent=[{"kind": process} | ({"order": 2} if process == "ar" else {}), {"kind": "iid"}],
    )
    truth = {"Intercept": logit(place["level"]), "CG": 2, "CODE": 0.5} | _TRUE_SHAPE[process]
    truth[f"{process}.precision"] = place.get("precision", 100)
    truth["iid.precision"] = place["noise"] ** -2
    sites = bm.simulate(place["sites"], depth=place["depth"], seed=1)
    return model, sites.assign(total=1, methylated=0) if place["depth"] == 1 else sites, truth


def measure(
    study: Study, methods: list[str], replicates: int, always: list[str], **place
) -> xr.Dataset:
    place = CENTRE | place

    def one(replicate: int) -> xr.Dataset:
        kept = always if replicate < WITH_FACTORS and place["sites"] < LENGTHS[-1] else TERMS
        model, sites, truth = problem(kept, **place)
        key = "-".join(map(str, [methods[0].partition(":")[0], *kept, *place.values(), replicate]))
        options = {"truth": truth, "methods": [*methods, "exact"], "replicates": 1, "threads": 1}
        options |= {"draws": DRAWS[methods[0]], "seed": zlib.crc32(key.encode())}
        found = study.cell(key, partial(bm.accuracy, model, sites, **options))
        return found[_MEASURED].isel(replicate=0, drop=True)

    return stack(one, replicate=range(replicates))


def verdict(name: str, result: xr.Dataset) -> dict[str, object]:
    """Of the data sets in which "exact" converged. A failure of corrected EP is a miss."""
    table = result[["error", "estimated_error", "converged", "se"]].to_dataframe()
    by_method = {method: rows.droplevel("method") for method, rows in table.groupby("method")}
    trusted = by_method["exact"]["converged"].astype(bool)
    error = {method: rows["error"][trusted] for method, rows in by_method.items()}
    size, estimated = error["ep-corrected"].abs(), by_method["ep-corrected"]["estimated_error"]
    return {
        "Data sets": name,
        "Count": int(trusted.sum()),
        **{f"`{m}`": f"{(error[m] ** 2).mean() ** 0.5:.3f}" for m in APPROXIMATE[-3:]},
        "Largest": f"{size.max():.2f}",
        f"Within {CLOSE}": int((size <= CLOSE).sum()),
        "Bounded": int((size <= estimated[trusted]).sum()),
        "Median estimate": f"{estimated.median():.2f}",
        "se of `exact`": f"{by_method['exact']['se'].median():.3f}",
    }


def rms(values: xr.DataArray, *kept: str) -> xr.DataArray:
    return (values**2).mean([dim for dim in values.dims if dim not in kept]) ** 0.5


def error_rows(lines: dict[str, xr.Dataset]) -> list[dict[str, object]]:
    """The mean error, with its standard error over replicates."""
    rows = []
    for axis, line in lines.items():
        for value in line[axis].values:
            error = line["error"].sel({axis: value}).drop_sel(method="exact").to_pandas()
            cells = {
                method: f"{own.mean():.2f} ± {own.sem():.2f}".replace(" ± nan", "").replace(
                    "nan", ""
                )
                for method, own in error.items()
            }
            rows.append({"Setting": f"{axis} {value:g}"} | cells)
    return rows


def effect_rows(result: xr.Dataset) -> list[dict[str, object]]:
    """The root mean square error and the largest, over all of `result`."""

    def cell(errors: xr.DataArray) -> str:
        return f"{rms(errors):.3f} ({abs(errors).max():.3f})"

    return [
        {"Method": method, "Evidence": cell((own := bm.by_method(result, method))["error"])}
        | {
            f"log BF, {term}": cell(own["log_bayes_factor_error"].sel(term=term))
            for term in own.term.values
        }
        | {"Inclusion": cell(own["inclusion_error"].sel(term="CODE"))}
        | {"Runs": int(own["inclusion_error"].sel(term="CODE").count())}
        for method in result["method"].values[:-1]
    ]


def main() -> int:
    study = Study.from_command("accuracy", __doc__)
    factors = {name: study.size(values[:2], values) for name, values in FACTORS.items()}
    lengths = study.size(LENGTHS[:2], LENGTHS)
    approximate = partial(measure, study, APPROXIMATE, study.size(2, 10), [])
    sampled = partial(measure, study, SAMPLED, 1, TERMS)

    cube = stack(approximate, **factors)
    hard = {
        name: measure(study, APPROXIMATE, study.size(2, 10), TERMS, **change).drop_dims("term")
        for name, change in HARD_CASES.items()
        if study.full or change.get("process") != "ar"
    }
    hard |= {f"{n:,} sites": approximate(sites=n) for n in lengths if n != CENTRE["sites"]}
    lines, runs = {}, {}
    for axis, values in (factors | {"sites": lengths}).items():
        some = [v for v in values if v <= LONGEST_SAMPLED and (study.full or v == CENTRE[axis])]
        runs |= {"centre" if v == CENTRE[axis] else (axis, v): sampled(**{axis: v}) for v in some}
        slow = stack(sampled, **{axis: some}).drop_dims("term").sel({"method": SAMPLED})
        fast = stack(approximate, **{axis: values}).drop_dims("term")
        lines[axis] = xr.concat([fast, slow], "method", join="outer").drop_vars("failure")
        lines[axis]["converged"] = lines[axis]["converged"].astype(float)
    factor_by_draws = measure(study, SAMPLED, study.size(1, 2), ["CG"])
    for name, result in ({"cube": cube, "sampled": factor_by_draws} | lines).items():
        study.save(result, name)

    verdicts = [verdict(name, result) for name, result in ({"the map": cube} | hard).items()]
    print_table("Corrected EP", verdicts)
    total = pd.DataFrame(verdicts)[["Count", f"Within {CLOSE}", "Bounded"]].sum()
    print(f"\nIn all: {total.to_dict()}")
    print_table("Error of the log evidence", error_rows(lines))
    seconds = lines["sites"]["cpu_seconds"].median("replicate").to_pandas()
    print_table("CPU seconds", seconds.round(3).reset_index().to_dict("records"))
    print_table("Over depth, level and noise", effect_rows(cube))
    print_table("On many sites", effect_rows(approximate(sites=lengths[-2])))
    print_table("The samplers, at the centre", effect_rows(factor_by_draws))
    doubtful = (~cube["converged"]).sum([*factors, "replicate"]).to_pandas().to_dict()
    print(f"\nFailed or flagged, of {cube['error'].isel(method=0).size}: {doubtful}")
    print(f"Standard error of exact: {rms(cube['se'].sel({'method': 'exact'})):.3f}")
    study.draw(plot_map(cube), "map")
    study.draw(plot_hard_cases(hard, CLOSE), "hard-cases")
    study.draw(plot_axes(lines), "axes")
    study.draw(plot_effects(cube), "effects")

    both = xr.concat([*runs.values()], "place").sel({"method": ["stan", "exact"]})
    scores = bm.by_method(both["error"], "stan") / (both["se"] ** 2).sum("method") ** 0.5
    print(
        f"Bridge sampling less exact, in standard errors, over {int(scores.count())} runs: "
        f"root mean square {rms(scores):.2f}, largest {abs(scores).max():.1f}"
    )
    size = rms(cube["error"], "method")
    passed = (
        total[f"Within {CLOSE}"] >= 0.95 * total["Count"],
        total["Bounded"] >= 0.9 * total["Count"],
        bm.by_method(size, "ep") < bm.by_method(size, "laplace"),
        abs(scores).max() < 4,
    )
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
