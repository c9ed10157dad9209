# Every target sets up what it needs in .venv. Only Python 3.11 or later and make are required.
PYTHON ?= python3
BIN := .venv/bin
# The tests run side by side, one a core.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# Many tests start a process, and each would compile the package's bytecode again.
unexport PYTHONDONTWRITEBYTECODE

# Where conda-forge's CmdStan goes, as an absolute path.
export CMDSTAN_ENV ?= $(CURDIR)/.cmdstan

.PHONY: demo test lint docs wheel cmdstan backends pymc5 pymc6 clean

demo: .venv/.installed
	$(BIN)/bayesmeth simulate --out demo/sites.csv --truth demo/truth.json --seed 1
	$(BIN)/bayesmeth select paper demo/sites.csv --truth demo/truth.json --seed 1 --out demo

# The slowest step starts first, and the others share the second core.
test: lint
	$(MAKE) -j2 pymc6 cmdstan pymc5 docs
	$(ONE_THREAD) $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile
	$(MAKE) wheel

cmdstan: .venv/.installed-dev
	tests/set_up.sh cmdstan "$$CMDSTAN_ENV"

backends: .venv/.installed-dev
	$(MAKE) -j2 pymc5 pymc6

pymc5 pymc6: pymc%: .venv/.installed-dev
	$(ONE_THREAD) tests/set_up.sh pymc $*

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.installed-dev
	$(ONE_THREAD) $(BIN)/mkdocs build

# The wheel goes in front of the checkout on the path, and borrows the environment's libraries.
wheel: .venv/.installed-dev
	rm -rf dist
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir dist .
	$(BIN)/python -m pip install --quiet --no-deps --target dist/installed dist/*.whl
	test -f dist/installed/bayesmeth/py.typed
	PYTHONPATH="$(CURDIR)/dist/installed" tests/check_install.sh "$(CURDIR)/dist/installed/bin/bayesmeth"

clean:
	rm -rf .venv .cmdstan demo dist site

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dask,dev]'
	touch .venv/.installed $@
