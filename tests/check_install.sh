#!/usr/bin/env bash
# check_install.sh COMMAND: an installed bayesmeth runs a named model natively and on both MCMC
# backends, far from the checkout, and each gives the toy's closed form, -7.8267.
set -euo pipefail
folder="$(mktemp -d)"
trap 'rm -rf "$folder"' EXIT
cd "$folder"
printf 'y\n2\n' > toy.csv
for method in laplace pymc stan; do
    "$@" evidence toy toy.csv --method "$method" --seed 1 --threads 1 --json | tee answer.json
    awk -F'"log_evidence": *' '{ found = ($2 + 7.8267) ^ 2 < 0.05 ^ 2 } END { exit !found }' answer.json
done
