# Every target makes the environment it needs. Extra pytest arguments go in ARGS:
#     make test ARGS="tests/kernels -x"
PYTHON ?= python3
VENV ?= .venv
ARGS ?=
BIN := $(VENV)/bin

.PHONY: help demo test test-all lint ttpy bench bench-full

help:
	@echo "make demo        solve a 3D advection problem and save a figure"
	@echo "make test        the tests not marked slow (ARGS=... goes to pytest)"
	@echo "make test-all    every test"
	@echo "make lint        ruff, mypy and import-linter"
	@echo "make ttpy        build and install the ttpy back end (Python 3.11, gfortran)"
	@echo "make bench       the benchmarks at reduced size"
	@echo "make bench-full  the benchmarks at full size"

demo: $(VENV)/.installed
	$(BIN)/python -m coordflow.problems.demo

test: $(VENV)/.extra-test
	$(BIN)/python -m pytest -m "not slow" $(ARGS)

test-all: $(VENV)/.extra-test
	$(BIN)/python -m pytest $(ARGS)

lint: $(VENV)/.extra-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

ttpy: $(VENV)/.installed
	$(BIN)/python scripts/install_ttpy.py

bench: $(VENV)/.extra-bench
	COORDFLOW_BENCH=quick $(BIN)/python -m pytest benchmarks $(ARGS)

bench-full: $(VENV)/.extra-bench
	COORDFLOW_BENCH=full $(BIN)/python -m pytest benchmarks $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("coordflow needs Python 3.11 or newer: name one, as in make PYTHON=python3.11 $(MAKECMDGOALS)")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: setup.cfg | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.extra-%: setup.cfg | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@ $(VENV)/.installed
