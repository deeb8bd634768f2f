PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint setup

demo: .venv/.installed
	$(BIN)/diffmesh control --out out/demo.gif

test: .venv/.test-installed
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2

lint: .venv/.test-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	.ci/typecheck

setup: .venv/.installed

# Playing an episode compiles the kernels, which are then cached on disk.
.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e .
	$(BIN)/diffmesh control > /dev/null
	touch $@

.venv/.test-installed: .venv/.installed
	$(BIN)/pip install --quiet -c constraints.txt -e '.[test]'
	touch $@
