"""Published test problems for the marginal likelihood, by every method of our own.

    python validation/benchmarks.py [--quick | --full]

The references are those of `bayesmeth.benchmark`: each was worked out without this package, in
closed form, by quadrature or by importance sampling, to 0.005 or better. It exits with status 1 if
corrected EP or a sampler is more than 0.05 off, or `exact` more than four of its standard errors.
The three rows that are PyMC models are run by `bridge` alone.
"""

import sys
from functools import partial

from study import Study, print_table

import bayesmeth as bm
from bayesmeth.studies.suite import chosen

TOLERANCE = 0.05


def main():
    study, rows, met = Study.from_command("benchmarks", __doc__), [], True
    methods = ["laplace", "ep", "ep-corrected", "exact", *study.size([], ["stan"]), "bridge"]
    for name, benchmark in chosen("published").items():
        rows.append({"Row": name, "Reference": f"{benchmark.reference:.3f}"})
        for method in methods:
            if (method == "bridge") == isinstance(benchmark.model, bm.Model):
                rows[-1][f"`{method}`"] = ""
                continue
            run = partial(bm.benchmark, name, methods=method, repeats=1, seed=1)
            found = study.cell(f"{name}-{method}", run).squeeze()
            rows[-1][f"`{method}`"] = f"{found.error.item():+.3f}"
            limit = 4 * found.se + 0.005 if method == "exact" else TOLERANCE
            met &= method in ("laplace", "ep") or bool(abs(found.error) < limit and found.converged)
    print_table("Each method less the reference, in nats", rows)
    return not met


if __name__ == "__main__":
    sys.exit(main())
