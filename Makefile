# Every target makes the environment it needs. Extra pytest arguments go in ARGS:
#     make test ARGS="tests/kernels -x"
PYTHON ?= python3
VENV ?= .venv
OLDEST ?= .venv-oldest
ARGS ?=
BIN := $(VENV)/bin
# The tests run in one process a core. ARGS="-n 0" keeps them in one, as a debugger needs.
PYTEST := -m pytest -n auto
test test-all test-oldest: export OMP_NUM_THREADS = 1

# Two installs into one environment must not overlap.
.NOTPARALLEL:
.PHONY: help demo test test-all test-oldest lint docs ttpy bench bench-tiny bench-full bench-page everyday paper check-install

help:
	@echo "make demo           solve a 3D advection problem and save a figure"
	@echo "make test           the tests not marked slow (ARGS=... goes to pytest)"
	@echo "make test-all       every test, with Dask, py-pde, the notebooks and the docs"
	@echo "make test-oldest    the quick tests on the lower bounds in setup.cfg (Python 3.11)"
	@echo "make lint           ruff, mypy and import-linter"
	@echo "make docs           the manual, in docs/_build/html, and its examples as tests"
	@echo "make ttpy           build and install the ttpy back end (Python 3.11, gfortran)"
	@echo "make bench          the benchmarks at reduced size"
	@echo "make bench-tiny     each benchmark once at a tiny size, as a test"
	@echo "make bench-full     the benchmarks at full size"
	@echo "make bench-page     measure what docs/benchmarks.rst shows, and rewrite it (ARGS=--help)"
	@echo "make everyday       judge cf.solve on five series of 200 generated problems (ARGS=--help)"
	@echo "make paper          the paper's experiments and their figures, in build/paper"
	@echo "make check-install  install the wheel, the sdist and the git URL afresh, and run each"

demo: $(VENV)/.installed
	$(BIN)/python -m coordflow.problems.demo

test: $(VENV)/.extra-test
	$(BIN)/python $(PYTEST) -m "not slow" $(ARGS)

test-all: $(addprefix $(VENV)/.extra-,test dask notebooks peers docs)
	$(BIN)/python $(PYTEST) $(ARGS)

test-oldest: $(OLDEST)/.pinned
	COORDFLOW_REQUIRE_TTPY=0 $(OLDEST)/bin/python $(PYTEST) -m "not slow" $(ARGS)

lint: $(VENV)/.extra-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.extra-docs
	$(BIN)/python -m sphinx -q -W --keep-going -E -b html docs docs/_build/html
	$(BIN)/python -m sphinx -W --keep-going -b doctest docs docs/_build/doctest

check-install: $(VENV)/.extra-dev
	$(BIN)/python scripts/check_install.py $(ARGS)

ttpy: $(VENV)/.installed
	$(BIN)/python scripts/install_ttpy.py

bench: $(VENV)/.extra-bench
	COORDFLOW_BENCH=quick $(BIN)/python -m pytest benchmarks $(ARGS)

bench-tiny: $(VENV)/.extra-bench
	COORDFLOW_BENCH=tiny $(BIN)/python -m pytest benchmarks $(ARGS)

bench-full: $(VENV)/.extra-bench
	COORDFLOW_BENCH=full $(BIN)/python -m pytest benchmarks $(ARGS)

bench-page: $(VENV)/.extra-bench
	$(BIN)/python -m benchmarks.page $(ARGS)

everyday: $(VENV)/.extra-bench
	$(BIN)/python -m benchmarks.everyday $(ARGS)

paper: $(VENV)/.installed
	$(BIN)/python -m benchmarks.paper $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("coordflow needs Python 3.11 or newer: name one, as in make PYTHON=python3.11 $(MAKECMDGOALS)")'
	$(PYTHON) -m venv $(VENV)

$(OLDEST)/.pinned: setup.cfg scripts/oldest_requirements.py
	@$(PYTHON) -c 'import sys; sys.version_info[:2] == (3, 11) or sys.exit("the oldest versions have wheels only up to Python 3.11: use make PYTHON=python3.11 test-oldest")'
	$(PYTHON) -m venv $(OLDEST)
	$(PYTHON) scripts/oldest_requirements.py > $(OLDEST)/pins.txt
	$(OLDEST)/bin/python -m pip install --quiet --constraint $(OLDEST)/pins.txt --editable ".[test]"
	@touch $@

$(VENV)/.installed: setup.cfg | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.extra-%: setup.cfg | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@ $(VENV)/.installed
