"""The error and cost of each evidence method, over depth, level, overdispersion and length.

    python validation/accuracy.py [--quick | --full]

The exit status is 1 unless EP is closer to "exact" than Laplace, and bridge sampling agrees with
"exact" within their standard errors.
"""

import sys
import zlib
from functools import partial

import xarray as xr
from accuracy_figures import plot_axes, plot_effects, plot_map
from scipy.special import logit
from study import Study, print_table, stack

import bayesmeth as bm

APPROXIMATE = ["laplace:eb", "laplace:ccd", "laplace:grid", "laplace", "ep"]
SAMPLED = ["stan", "harmonic-mean"]
DRAWS = {APPROXIMATE[0]: 512, SAMPLED[0]: 1000}  # "exact" takes the same
CENTRE = {"depth": 8, "level": 0.15, "noise": 1.0, "sites": 200}
FACTORS = {"depth": [2, 8, 32], "level": [0.02, 0.15, 0.5], "noise": [0.3, 1.0, 2.0]}
LENGTHS = [50, 200, 800, 3200]
LONGEST_SAMPLED = 800
TERMS = ["CG", "CODE"]
_MEASURED = [
    *("error", "se", "converged", "cpu_seconds", "failure"),
    *("log_bayes_factor", "log_bayes_factor_error", "inclusion", "inclusion_error"),
]


def measure(
    study: Study, methods: list[str], replicates: int, always: list[str], **place: float
) -> xr.Dataset:
    """The paper's structure and hyperpriors. The harmonic mean needs the proper intercept."""
    place = CENTRE | place
    model = bm.Model(
        response={"family": "binomial"},
        covariates={"formula": " + ".join(TERMS), "always": always}
        | {"precision": 0.25, "intercept": {"precision": 0.01}},
        latent=[{"kind": "rw1"}, {"kind": "iid"}],
    )
    truth = {"Intercept": logit(place["level"]), "CG": 2, "CODE": 0.5}
    truth |= {"rw1.precision": 100, "iid.precision": place["noise"] ** -2}
    sites = bm.simulate(place["sites"], depth=place["depth"], seed=1)
    options = {"truth": truth, "methods": [*methods, "exact"], "replicates": 1, "threads": 1}
    compute = partial(bm.accuracy, model, sites, draws=DRAWS[methods[0]], **options)

    def one(replicate: int) -> xr.Dataset:
        key = "-".join(
            map(str, [methods[0].partition(":")[0], *always, *place.values(), replicate])
        )
        found = study.cell(key, partial(compute, seed=zlib.crc32(key.encode())))
        return found[_MEASURED].isel(replicate=0, drop=True)

    return stack(one, replicate=range(replicates))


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
        {"Method": method, "Evidence": cell((own := result.sel({"method": method}))["error"])}
        | {
            f"log BF, {term}": cell(own["log_bayes_factor_error"].sel(term=term))
            for term in own.term.values
        }
        | {"Inclusion": cell(own["inclusion_error"].sel(term="CODE"))}
        | {"Runs": int(own["error"].count())}
        for method in result["method"].values[:-1]
    ]


def main() -> int:
    study = Study.from_command("accuracy", __doc__)
    factors = {name: study.size(values[:2], values) for name, values in FACTORS.items()}
    lengths = study.size(LENGTHS[:2], LENGTHS)
    approximate = partial(measure, study, APPROXIMATE, study.size(1, 2), [])
    sampled = partial(measure, study, SAMPLED, 1, TERMS)

    cube = stack(approximate, **factors)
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

    print_table("Error of the log evidence", error_rows(lines))
    seconds = lines["sites"]["cpu_seconds"].median("replicate").to_pandas()
    print_table("CPU seconds", seconds.round(3).reset_index().to_dict("records"))
    print_table("Over depth, level and noise", effect_rows(cube))
    print_table("At the longest", effect_rows(approximate(sites=lengths[-1])))
    print_table("The samplers, at the centre", effect_rows(factor_by_draws))
    doubtful = (~cube["converged"]).sum([*factors, "replicate"]).to_pandas().to_dict()
    print(f"\nFailed or flagged, of {cube['error'].isel(method=0).size}: {doubtful}")
    print(f"Standard error of exact: {rms(cube['se'].sel({'method': 'exact'})):.3f}")
    study.draw(plot_map(cube), "map")
    study.draw(plot_axes(lines), "axes")
    study.draw(plot_effects(cube), "effects")

    both = xr.concat([*runs.values()], "place").sel({"method": ["stan", "exact"]})
    scores = both["error"].sel({"method": "stan"}) / (both["se"] ** 2).sum("method") ** 0.5
    print(
        f"Bridge sampling less exact, in standard errors, over {int(scores.count())} runs: "
        f"root mean square {rms(scores):.2f}, largest {abs(scores).max():.1f}"
    )
    size = rms(cube["error"], "method")
    return int(
        not (size.sel({"method": "ep"}) < size.sel({"method": "laplace"}) and abs(scores).max() < 4)
    )


if __name__ == "__main__":
    sys.exit(main())
