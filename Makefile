PYTHON ?= python3
STUDY ?= t2-certified
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
# The matrices are small, so BLAS threads only fight the test workers for the cores.
SERIAL := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
PYTEST := $(SERIAL) $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile

.PHONY: run test test-long lint docs bench claims hostile clean

run: .venv/installed
	$(BIN)/ftcopt run $(STUDY)

test: .venv/installed-dev
	$(PYTEST) -m "not long"

test-long: .venv/installed-dev
	$(PYTEST) -m long

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check --quiet ftcopt offline tests tools
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-dev
	$(BIN)/python tools/reference.py
	$(BIN)/mkdocs build --strict --quiet

bench: .venv/installed-dev
	$(SERIAL) $(BIN)/python -m tests.benchmarks

claims: .venv/installed-dev
	$(SERIAL) $(BIN)/python -m tests.claims

hostile: .venv/installed-dev
	$(SERIAL) $(BIN)/python -m tests.supervisor.certified.hostile

clean:
	rm -rf .venv build dist site *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) -e .
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) -e ".[dev]"
	touch .venv/installed $@
