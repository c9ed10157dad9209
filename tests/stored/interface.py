"""Describe the public interface: `python tests/stored/interface.py tests/stored/v2/interface.json`.

Run it once, under the release to be pinned. test_released.py holds later ones to what it wrote.
"""

import inspect
import io
import json
import re
import sys
import tempfile
import warnings
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pydantic

import bayesmeth as bm
from bayesmeth._cli import run

V1 = Path(__file__).parent / "v1"
MODEL, SITES = V1 / "model.toml", V1 / "sites.csv"
ONE = "rw1 + iid"


def parameters(function):
    """The names that may be given by position, in order, and the default of every keyword."""
    listed = inspect.signature(function).parameters.values()
    named = [p for p in listed if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    return {
        "positional": [p.name for p in named if p.kind == p.POSITIONAL_OR_KEYWORD],
        "required": " ".join(p.name for p in named if p.default is p.empty),
        "defaults": {p.name: p.default for p in named if p.default is not p.empty},
    }


def signatures():
    def describe(thing):
        if inspect.isclass(thing):
            bases = [base for base in thing.__mro__ if base.__module__ == "builtins"]
            return dict.fromkeys(base.__name__ for base in bases)
        return parameters(thing)

    return {name: describe(getattr(bm, name)) for name in bm.__all__}


def model():
    def table(held, keys):
        values = {key: getattr(held, key) for key in keys}
        return {k: v if isinstance(v, str | int | float) else None for k, v in values.items()}

    found, spec = {}, bm.Model.from_toml(MODEL)
    for name in sorted(set(dir(spec)) - set(dir(pydantic.BaseModel))):
        if name[0].islower():
            value = getattr(spec, name)
            found[name] = parameters(value) if inspect.ismethod(value) else None
    written = spec.model_dump()
    found |= table(spec, ["version", "intercept_precision"])
    found |= {key: table(getattr(spec, key), written[key]) for key in ("response", "covariates")}
    found["latent"] = list(map(table, spec.latent, written["latent"]))
    found |= {"process": spec.process.kind, "iid": spec.iid.kind}
    return found | {"hyperparameters()": [each.name for each in spec.hyperparameters()]}


def printed(*arguments):
    with redirect_stdout(io.StringIO()) as output:
        assert run(list(map(str, arguments))) == 0, arguments
    return output.getvalue()


def flags():
    """Each command's arguments in order, and whether each flag takes a value."""
    found = {}
    commands = printed("--help").partition("Commands:")[2]
    for command in re.findall(r"^  ([a-z]\S+)", commands, re.M):
        text = printed(command, "--help")
        found[command] = {"arguments": re.findall(r"[A-Z]{2,}", text.splitlines()[0])}
        for spelling in re.findall(r"^  (-\S+(?: \S+)*)", text, re.M):
            takes_value = not spelling.split()[-1].startswith("-")
            found[command] |= dict.fromkeys(re.findall(r"--?[a-z][a-z-]*", spelling), takes_value)
    return found


def keys(value):
    """The keys of a JSON value at every depth. A list counts as its first item."""
    if isinstance(value, list):
        return [keys(value[0])] if value and isinstance(value[0], dict) else None
    return {key: keys(item) for key, item in value.items()} if isinstance(value, dict) else None


def json_keys():
    with tempfile.TemporaryDirectory() as folder:
        one, seed = (MODEL, SITES, "--structure", ONE), ("--seed", 1)
        commands = {
            "sites": ("sites", SITES),
            "simulate": ("simulate", "--n-sites", 40, "--out", Path(folder) / "sites.csv", *seed),
            "evidence": ("evidence", *one),
            "fit": ("fit", *one, "--draws", 8, *seed),
            "compare": ("compare", *one, "--methods", "laplace,ep", *seed),
            "compare terms": ("compare", *one, "--methods=ep", "--terms=CG", "--terms=CHG", *seed),
            "select": ("select", MODEL, SITES, "--truth", V1 / "truth.json", *seed),
            "select logic": ("select", "paper", SITES, "--terms=CG+CODE", "--logic", *seed),
        }
        commands["select logic"] += ("--models", 20)
        return {name: keys(json.loads(printed(*line, "--json"))) for name, line in commands.items()}


def variables(dataset):
    """Each variable's dimensions, and the names of the attributes."""
    found = {name: " ".join(each.dims) for name, each in dataset.variables.items()}
    return found | {"attrs": dict.fromkeys(dataset.attrs)}


def results():
    joint, sites = bm.Model.from_toml(MODEL), bm.read_sites(SITES)
    one = joint.with_structure(ONE)
    prior = {"formula": "CG + CODE", "precision": 1, "intercept": {"precision": 1}}
    small = bm.Model(response={"family": "binomial"}, covariates=prior)
    study = {"methods": ["laplace"], "replicates": 20, "seed": 1}
    datasets = {
        "select": bm.select(one, sites, seed=1),
        "select structures": bm.select(joint, sites, seed=1),
        "select logic": bm.select(small, sites, logic=True, models=20, seed=1),
        "mjmcmc": bm.mjmcmc(lambda row: -row.sum(), 12, models=50, seed=1),
        "compare": bm.compare(one, sites, methods=["laplace", "ep"], seed=1),
        "compare terms": bm.compare(one, sites, methods=["ep"], terms=["CG", "CHG"], seed=1),
        "accuracy": bm.accuracy(small, sites, methods=["laplace", "exact"], replicates=2, seed=1),
        "calibration": bm.calibration(small, sites, **study),
        "calibration inclusion": bm.calibration(small, sites, target="inclusion", **study),
    }
    fit = bm.fit(one, sites, draws=8, seed=1)
    groups = fit.children if hasattr(fit, "children") else fit.groups()
    datasets |= {f"fit {group}": fit[group] for group in groups}
    found = {name: variables(dataset) for name, dataset in datasets.items()}

    draws = np.random.default_rng(1).normal(size=400)
    evidences = {name: bm.evidence(small, sites, method=name, seed=1) for name in ("ep", "exact")}
    evidences["laplace"] = bm.evidence(one, sites)
    evidences["bridge"] = bm.bridge_sampling(draws, lambda x: -x @ x / 2, seed=1)
    for name, evidence in evidences.items():
        found[f"evidence {name}"] = dict.fromkeys(n for n in dir(evidence) if n[0] != "_") | {
            part: dict.fromkeys(getattr(evidence, part)) for part in ("diagnostics", "attrs")
        }
    for name, table in {"read_sites": sites, "simulate": bm.simulate(40, seed=1)}.items():
        found[name] = dict.fromkeys(table) | {"attrs": dict.fromkeys(table.attrs)}
    return found


PARTS = {part.__name__: part for part in (signatures, model, flags, json_keys, results)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", bm.BayesmethWarning)
    sections = []
    for title, part in PARTS.items():  # an entry a line
        lines = (f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in part().items())
        sections.append(f'"{title}": {{\n' + ",\n".join(lines) + "\n}")
    Path(sys.argv[1]).write_text("{" + ",\n".join(sections) + "}\n")
