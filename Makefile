PYTHON ?= python3
SEEDS ?= 0 10000
VENV := .venv
BIN := $(VENV)/bin
SOURCES := core router server client controller testbed deploy

# A strict editable install links each file, so it is redone when the list of files changes.
FILES := $(shell find $(SOURCES) -type f ! -name '*.pyc' ! -name '*.so' | sort | cksum | cut -d' ' -f1)
INSTALLED := $(VENV)/installed-$(FILES)
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
EDITABLE := --config-settings editable_mode=strict --editable

.PHONY: demo test exhaustive faults compatibility lint bench install clean

demo: $(INSTALLED)
	$(BIN)/ndnweave testbed demo --out out/demo

test: $(INSTALLED) $(VENV)/extra-test
	$(BIN)/pytest --numprocesses 4 --dist loadgroup --no-loadscope-reorder -m "not exhaustive" $(ARGS)

exhaustive: $(INSTALLED) $(VENV)/extra-test
	$(BIN)/pytest --numprocesses 2 -m exhaustive

faults: $(INSTALLED) $(VENV)/extra-test
	cd tests && OPENBLAS_NUM_THREADS=1 ../$(BIN)/python -m rig.faults $(SEEDS)

compatibility: $(INSTALLED) $(VENV)/extra-test
	$(BIN)/pytest --numprocesses 2 tests/released

lint: $(INSTALLED) $(VENV)/extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p ndnweave

bench: $(INSTALLED) $(VENV)/extra-test
	$(BIN)/python benchmarks/kernel.py
	$(BIN)/python benchmarks/forwarding.py
	$(BIN)/python benchmarks/encryption.py
	$(BIN)/python benchmarks/paths.py
	$(BIN)/python benchmarks/redundancy.py
	$(BIN)/python benchmarks/hedging.py
	$(BIN)/python benchmarks/folders.py
	$(BIN)/python benchmarks/stalls.py
	$(BIN)/python benchmarks/nginx.py
	$(BIN)/python benchmarks/origins.py
	$(BIN)/python benchmarks/scale.py
	$(BIN)/python benchmarks/simulation.py
	$(BIN)/python benchmarks/workloads.py
	$(BIN)/python benchmarks/protection.py
	$(BIN)/python benchmarks/domains.py
	$(BIN)/python benchmarks/capacity.py
	$(BIN)/python benchmarks/planner.py benchmarks/scenarios/*

install: $(INSTALLED)

clean:
	rm -rf $(VENV) build out *.egg-info $(shell find $(SOURCES) -name '*.so')

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "ndnweave needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(PIP) 'pip>=23.1'

$(INSTALLED): pyproject.toml $(shell find $(SOURCES) -name '*.[ch]') | $(BIN)/python
	$(PIP) $(EDITABLE) .
	@rm -f $(VENV)/installed-*
	@touch $@

$(VENV)/extra-%: pyproject.toml | $(INSTALLED)
	$(PIP) $(EDITABLE) '.[$*]'
	@touch $@
