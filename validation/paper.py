"""The paper's three tables and three figures, beside ours and the exact values.

    python validation/paper.py [--quick | --full] [--nuts]

It needs the paper's data (see `bayesmeth.load_paper_data`). Each explanation of a difference is
then put to a test, and the exit status is 1 if one fails.
"""

import argparse
import sys
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import paper_cells as cells
import paper_figures as figures
import xarray as xr
from paper_cells import BEST, PARAMETERS, PRIORS, PROCESSES, RIDGES
from paper_walk import omitted_constant
from scipy import stats
from scipy.special import expit, softmax
from study import Study, print_table, stack
from table1 import table1

import bayesmeth as bm

# As printed in Hubin, Storvik, Grini and Butenko. They are compared with, and never used in a fit.
PUBLISHED_1 = {0.001: -7.8267, 0.1: -3.2463, 10: -2.9041}
PUBLISHED_HARMONIC = [
    [-2.4442, -2.4302, -2.5365, -2.4154, -2.4365],
    [-2.3130, -2.3248, -2.5177, -2.4193, -2.3960],
    [-2.9041, -2.9041, -2.9042, -2.9041, -2.9042],
]
PUBLISHED_2 = dict(zip(PARAMETERS, [-8.8255, 2.4717, 5.2122, 6.4240, 7.5075, 1.2109], strict=True))
PUBLISHED_PROBABILITY = 0.4276
PUBLISHED_3 = {
    "FULL": [-771.7173, -1103.8190, -1116.8367, -1103.8188, -811.2963],
    "NULL": [-875.4917, -876.5565, -876.8325, -876.5565, -875.4917],
    "BEST": [-591.0837, -706.8185, -713.7015, -706.8185, -697.3347],
}
TERMS = {"FULL": None, "NULL": [], "BEST": BEST}
Claim = tuple[str, float, float, float]  # what is said, the value to meet, ours, the tolerance


class Reproduction:
    def __init__(self, study: Study) -> None:
        self.study, self.sites = study, bm.load_paper_data()

    def evidence(
        self, prior: str, terms: list[str] | None, process: str, method: str
    ) -> xr.Dataset:
        """On the fitted sites alone, as the authors' script gives them to R-INLA."""
        prior = "fixed" if terms == [] else prior  # it has no coefficient
        if method == "reference":
            method = "stan" if process in ("ar2", "ar3") else "exact"
        if method == "stan" and not self.study.arguments.nuts:
            return xr.Dataset(
                {"log_evidence": np.nan, "se": np.nan, "converged": False, "warnings": "not run"}
            )
        name = "FULL" if terms is None else "+".join(terms) or "NULL"
        # Without covariates the posterior is furthest from the bridge's proposal.
        draws = None if method != "stan" else 8000 if terms == [] else 1200
        model = cells.model_of(prior, terms, process)
        compute = partial(cells.evidence, model, cells.fitted(self.sites), method, draws)
        return self.study.cell(f"evidence-{prior}-{name}-{process}-{method}", compute)

    def table_1(self) -> xr.Dataset:
        table = self.study.cell("table1", partial(table1, self.study.size(10**5, 10**7)))
        return table.assign(
            published=("prior_sd", [*PUBLISHED_1.values()]),
            published_harmonic_mean=(("prior_sd", "run"), PUBLISHED_HARMONIC),
        )

    def table_2(self) -> xr.Dataset:
        def one(prior: str, method: str) -> xr.Dataset:
            compute = partial(cells.posterior, prior, self.sites, method, 1200)
            return self.study.cell(f"posterior-{prior}-{method}", compute)

        methods = ["laplace", "ep", *["stan"] * self.study.arguments.nuts]
        return stack(one, prior=PRIORS, method=methods)

    def table_3(self) -> xr.Dataset:
        table = stack(
            lambda method, process, prior, model: self.evidence(
                prior, TERMS[model], process, method
            ),
            method=["laplace", "ep", *self.study.size([], ["reference"])],
            process=list(PROCESSES)[: self.study.size(3, 5)],
            prior=PRIORS,
            model=TERMS,
        )
        published = np.array([*PUBLISHED_3.values()])[:, : table.sizes["process"]]
        return table.assign(published=(("model", "process"), published))

    def selection(self, prior: str) -> xr.Dataset:
        models = self.study.size(100, 10_000 if prior == "fixed" else 600)
        return self.study.cell(f"search-{prior}", partial(cells.search, prior, self.sites, models))

    def model_posterior(self, prior: str) -> xr.Dataset:
        """By each way of scoring: the probability of the paper's best model, and of each term.

        The slow ways score the leading models, and shift the others by the mean change.
        """
        found = self.selection(prior)
        laplace, models = found["log_evidence"].values, found["models"].values
        best = (models == np.isin(found["term"], BEST)).all(axis=1)

        def corrected(base: np.ndarray, leading: np.ndarray) -> np.ndarray:
            head = base[: len(leading)]
            return np.append(leading, base[len(leading) :] + softmax(head) @ (leading - head))

        def summary(log_evidence: np.ndarray) -> xr.Dataset:
            probability = softmax(log_evidence)  # every model has the same prior
            inclusion = ("term", probability @ models)
            return xr.Dataset(
                {"best": probability @ best, "inclusion": inclusion}, found["term"].coords
            )

        def rescored(base: np.ndarray, method: str, count: int) -> np.ndarray:
            leading = [self.evidence(prior, terms, "rw1", method) for terms in sets[:count]]
            return corrected(base, np.array([each["log_evidence"] for each in leading]))

        sets = [cells.terms_of(found, rank) for rank in range(self.study.size(4, 16))]
        scores = {"laplace": laplace, "ep": rescored(laplace, "ep", len(sets))}
        scores["exact"] = rescored(
            scores["ep"], "exact", self.study.size(1, 4 if prior == "fixed" else 2)
        )
        if prior == "fixed":
            ridged = self.study.cell("ridge", partial(cells.as_in_r_inla, self.sites, sets))
            for ridge in RIDGES:
                leading = ridged["log_evidence"].sel(ridge=ridge).values
                scores[f"ridge {ridge:g}"] = corrected(laplace, leading)
        return stack(lambda method: summary(scores[method]), method=scores).assign(
            missing_mass=found["missing_mass"], n_models=found["n_models"]
        )

    def regions(self, fit: xr.Dataset) -> xr.Dataset:
        """The regions that the text names, and those between."""
        edges = [1, 7000, 7051, 7250, 7401, 10000, 10150, 10501]
        sites = self.sites.assign(level=fit["level"].values, walk=expit(fit["walk"].values))

        def one(start: int) -> xr.Dataset:
            part = sites[sites["pos"].between(start, edges[edges.index(start) + 1] - 1)]
            return xr.Dataset(
                {
                    "end": part["pos"].max(),
                    "named": start in dict(figures.METHYLATED_REGIONS),
                    "reads": part["methylated"].sum() / part["total"].sum(),
                    "level": part["level"].mean(),
                    "level_cg": part["level"][part["CG"] == 1].mean(),
                    "walk": part["walk"].mean(),
                }
            )

        return stack(one, start=edges[:-1])

    def claims(self, tables: Mapping[str, xr.Dataset]) -> Iterator[Claim]:
        for tau, published in PUBLISHED_1.items():
            ours = stats.norm.logpdf(2, 0, np.hypot(1 / tau, 1))
            yield f"Table 1, at y = 2 with prior sd 1 / {tau}", published, ours, 1e-4

        means = tables["table2"]["mean"].sel({"prior": "fixed", "method": "laplace"})
        for name, published in PUBLISHED_2.items():
            name = "Intercept over all sites" if name == "Intercept" else name
            yield f"Table 2, {name}", published, means.sel(parameter=name), 0.02 * abs(published)
        best = tables["models"]["best"].sel({"prior": "fixed", "method": "ridge 1e-05"})
        yield "Table 2, probability under a ridge of 1e-5", PUBLISHED_PROBABILITY, best, 0.03

        fitted = cells.fitted(self.sites)
        constant = omitted_constant(fitted)
        formula = (np.log(len(fitted)) - np.log(np.diff(fitted["pos"])).sum()) / 2
        yield "The constant's formula, against the eigenvalues", constant, formula, 1e-6
        table = tables["table3"].sel({"prior": "fixed", "method": "laplace"})
        ours, published = table["log_evidence"].sel, table["published"].sel
        apart = self.study.cell("apart", partial(cells.as_in_r_inla, self.sites, [[], BEST]))
        for index, (model, row) in enumerate([("NULL", "FULL"), ("BEST", "BEST")]):
            without = ours(model=model, process="rw1") - constant
            independent = apart["log_evidence"].sel(model=index, ridge=0)
            yield f"{model} without it, against independent code", independent, without, 0.03
            yield f"{model} without it, against row {row}", published(model=row)[0], without, 0.5
        for process in ("ou", "ar1"):
            cell = {"model": "BEST", "process": process}
            yield f"Table 3, BEST with {process}", published(**cell), ours(**cell), 0.5

        regions = tables["regions"]
        highest = regions["walk"] > regions["walk"].median()
        yield (
            "Named regions among the walk's highest three",
            3,
            (highest & regions["named"]).sum(),
            0,
        )


def show(title: str, table: xr.Dataset | xr.DataArray, columns: str = "", digits: int = 2) -> None:
    frame = table.to_series().unstack(columns, sort=False) if columns else table.to_dataframe()
    print_table(title, frame.dropna(how="all").round(digits).reset_index().to_dict("records"))


def main() -> int:
    parser = argparse.ArgumentParser()
    parser.add_argument(
        "--nuts", action="store_true", help="add Stan for Table 2, and for AR(2) and AR(3); slow"
    )
    study = Study.from_command("paper", __doc__, parser)
    paper = Reproduction(study)
    tables = {"table1": paper.table_1(), "table2": paper.table_2(), "table3": paper.table_3()}
    tables["models"] = stack(paper.model_posterior, prior=PRIORS)
    best_fit = tables["table2"].sel({"prior": "fixed", "method": "ep"}, drop=True)
    tables["regions"] = paper.regions(best_fit)
    for name, table in tables.items():
        study.save(table, name)

    show("Table 1", tables["table1"][["published", "exact", "laplace", "pymc", "stan"]], digits=4)
    show("Table 1, harmonic mean", tables["table1"]["harmonic_mean"], "run", 4)
    show("Table 2", tables["table2"]["mean"], "parameter", 3)
    if study.arguments.nuts:
        show("Table 2, Monte Carlo errors", tables["table2"]["se"], "parameter", 3)
    show("Table 2, probability of the best model", tables["models"]["best"], "prior", 3)
    show("The searches", tables["models"][["n_models", "missing_mass"]], digits=4)
    show("Figure 3", tables["models"]["inclusion"], "term", 3)
    for name in ("log_evidence", "se", "converged"):
        show(f"Table 3, {name}", tables["table3"][name].transpose("prior", "model", ...), "process")
    show("Regions", tables["regions"])
    study.draw(figures.observations(paper.sites, best_fit), "figure1")
    study.draw(bm.plot(paper.selection("fixed"), "correlation", sites=paper.sites), "figure2")
    study.draw(figures.inclusion(tables["models"]["inclusion"]), "figure3")

    rows = [
        {"Claim": said, "To meet": f"{float(target):.4f}", "Ours": f"{float(ours):.4f}"}
        | {"Within": f"{within:.2g}", "Holds": bool(abs(ours - target) <= within)}
        for said, target, ours, within in paper.claims(tables)
    ]
    print_table("The explanations, tested", rows)
    return int(not all(row["Holds"] for row in rows))


if __name__ == "__main__":
    sys.exit(main())
