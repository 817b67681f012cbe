PYTHON ?= python3
BIN := .venv/bin
# Most of what is installed is never imported, so compiling it all would double the time. The rest
# is compiled at its first import, and that must be kept for the next process.
unexport PYTHONDONTWRITEBYTECODE
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile \
	-c constraints.txt -e
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal
TORCH := $(shell grep -o '^torch==[0-9.]*' constraints.txt)

CLIENTS := torch rllib torchrl tianshou
LIBRARY_torch :=
LIBRARY_rllib := "ray[rllib]==2.61.0"
LIBRARY_torchrl := torchrl==0.15.0
LIBRARY_tianshou := tianshou==2.1.0

.PHONY: demo quick test test-long lint docs tables tutorial speed clients lowest

# In a fresh clone, a second core compiles what the ranking and its report will need later.
demo: .venv/.core
	@( $(BIN)/python -c "import matplotlib.backends.backend_pdf, fontTools.subset"; \
	  $(BIN)/macmem evaluate adaptive; \
	  $(BIN)/macmem watch adaptive --slots 1000 ) > /dev/null 2>&1 &
	$(BIN)/macmem bench --out build/demo --overwrite

quick: .venv/.dev
	$(PYTEST) tests/env --ignore tests/env/test_engines.py --ignore tests/env/test_lstm.py

test: .venv/.dev
	$(PYTEST) -m "not long"

# Examples and searches at their full length, and the rest of the shipped agents' verdicts.
test-long: .venv/.dev
	$(PYTEST) -m long

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32

docs: .venv/.dev
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/site

# Writes the manual's tables of metrics from macmem_env/metrics/definitions.py.
tables: .venv/.dev
	$(BIN)/python docs/render_tables.py

# Runs the notebook, and writes it as a page of the manual with its pictures and tables.
tutorial: .venv/.dev
	$(BIN)/python docs/render_tutorial.py

# Each library gets an environment of its own, since their requirements conflict.
clients: $(CLIENTS:%=client-%)

client-%: build/clients/%/.installed
	build/clients/$*/bin/python examples/clients/ppo_in_$*.py

.PRECIOUS: build/clients/%/.installed
build/clients/%/.installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet $(TORCH) $(LIBRARY_$*) -e .
	@touch $@

# The tests at the lowest versions that pyproject.toml allows, for the extras too.
lowest: build/lowest/.installed
	build/lowest/bin/pytest -n auto --maxprocesses 4 --dist worksteal

build/lowest/.installed: pyproject.toml
	$(PYTHON) -m venv --clear build/lowest
	sed -n '/^dependencies/,/^\[project.scripts/p' pyproject.toml \
		| grep -o '"[][a-z0-9-]*>=[0-9.]*' \
		| sed 's/"//; s/\[.*\]//; s/>=/==/' > build/lowest/pins.txt
	build/lowest/bin/python -m pip install --quiet -c build/lowest/pins.txt -e '.[test]'
	@touch $@

speed: .venv/.speed
	$(BIN)/python benchmarks/run.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	@touch $@

.venv/.dev .venv/.speed: .venv/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[$*]'
	@touch $@ .venv/.core
