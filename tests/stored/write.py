"""Write a file of each stored format: `python tests/stored/write.py tests/stored/v2`.

Run it once, when a format changes, in a new folder that holds a model.toml. The files of earlier
formats are never written again, since the tests are there to show that they still open.
"""

import json
import sys
from pathlib import Path

import bayesmeth as bm

folder = Path(sys.argv[1])
columns = ["pos", "methylated", "total", "CG", "CHG", "CODE", "STRD"]
bm.simulate(40, intercept=-1, seed=1)[columns].to_csv(folder / "sites.csv", index=False)
model, sites = bm.Model.from_toml(folder / "model.toml"), bm.read_sites(folder / "sites.csv")
one = model.with_structure("rw1 + iid")

bm.select(one, sites, models=5, seed=1, threshold=None, checkpoint=folder / "checkpoint.npz")
selection = bm.select(model, sites, seed=1)
fit = bm.fit(one, sites, draws=8, seed=1)
evidence = bm.evidence(one, sites)
comparison = bm.compare(one, sites, methods=["laplace", "ep"], seed=1)
results = {"select": selection, "fit": fit, "evidence": evidence, "compare": comparison}
for name, result in results.items():
    result.to_netcdf(str(folder / f"{name}.nc"))
expected = {
    "select": sorted(selection.variables),
    "compare": sorted(comparison.variables),
    "inclusion": selection.inclusion.values.tolist(),
    "log_evidence": evidence.log_evidence,
    "CG": fit["posterior"]["CG"].values.tolist(),
}
(folder / "expected.json").write_text(json.dumps(expected) + "\n")
