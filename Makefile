# Each target installs what it needs into .venv, and does so again when pyproject.toml changes.
PYTHON ?= python3
BIN := .venv/bin
OLDEST := .venv/oldest

# One BLAS thread: the tests run side by side, and the benchmarks compare single cores.
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
export MKL_NUM_THREADS := 1

.PHONY: demo test test-oldest lint docs readme tutorials check-tutorials check-wheel benchmarks
.NOTPARALLEL:

demo: .venv/has-demo
	$(BIN)/python tutorials/demo.py

test: .venv/has-test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

# The lowest runtime dependencies and Dask that pyproject.toml allows; the test tools are current.
test-oldest: | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(OLDEST)
	$(BIN)/uv pip compile --quiet --python $(OLDEST) --resolution lowest-direct --extra dask \
		pyproject.toml --output-file $(OLDEST)/pins.txt
	$(BIN)/uv pip install --quiet --python $(OLDEST) -r $(OLDEST)/pins.txt --editable '.[test]'
	$(OLDEST)/bin/python -m pytest -q -n 2 --dist worksteal

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy isopt

docs: .venv/has-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

readme: .venv/has-docs
	$(BIN)/python docs/refresh.py

tutorials: .venv/has-docs
	$(BIN)/python tutorials/run.py

check-tutorials: .venv/has-docs
	$(BIN)/python tutorials/run.py --check

check-wheel:
	PYTHON=$(PYTHON) bash .ci/wheel

benchmarks: .venv/has-benchmarks
	$(BIN)/python -m benchmarks

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@
