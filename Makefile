PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: help setup demo test lint benchmark benchmark-published

help:
	@echo "make setup      build .venv with the pinned dependencies (PYTHON=python3.12 picks the interpreter)"
	@echo "make demo       run the penicillin campaign into results/"
	@echo "make test       run the tests (ARGS goes to pytest)"
	@echo "make lint       check style, formatting, types and import layers"
	@echo "make benchmark  compare with do-mpc (ARGS=--help lists the options)"
	@echo "make benchmark-published  the same on ten published processes"

setup: $(INSTALLED)

# An existing .venv is brought up to date in place, so whatever else was installed there stays.
$(INSTALLED): pyproject.toml constraints.txt
	@test -x $(BIN)/python || { \
		$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' \
		|| { echo "dctmpc needs Python 3.11 or later. Name one: make setup PYTHON=python3.12" >&2; exit 1; }; \
		$(PYTHON) -m venv .venv; }
	@$(BIN)/python -m pip --version >/dev/null 2>&1 || $(BIN)/python -m ensurepip
	$(BIN)/python -m pip install --constraint constraints.txt --editable '.[dev,benchmark]'
	@touch $@

demo: setup
	$(BIN)/dctmpc run configs/penicillin.yaml --out results/demo-$$(date +%Y%m%d-%H%M%S) $(ARGS)

# Some tests of real reactors must keep to the wall clock, so no heavy test runs beside them. The light ones mostly wait.
PACED_LIGHT := $(addprefix tests/real/test_,equipment.py link.py independent_server.py)
PACED_HEAVY := $(addprefix tests/real/test_,campaigns.py early_stop.py)
test: setup
ifdef ARGS
	$(BIN)/python -m pytest $(ARGS)
else
	$(BIN)/python -m pytest --durations=8 --numprocesses 3 --dist loadfile $(addprefix --ignore=,$(PACED_LIGHT) $(PACED_HEAVY))
	$(BIN)/python -m pytest --durations=3 --numprocesses 3 $(PACED_LIGHT)
	$(BIN)/python -m pytest --durations=3 $(PACED_HEAVY)
endif

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: setup
	$(BIN)/python -m benchmarks.peers $(ARGS)

benchmark-published: setup
	$(BIN)/python -m benchmarks.published $(ARGS)
