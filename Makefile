PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: help setup demo test test-fast docs lint audit benchmark benchmark-published benchmark-acados benchmark-mismatch benchmark-outside benchmark-boluses benchmark-filter

help:
	@echo "make setup      build .venv with the pinned dependencies (PYTHON=python3.12 picks the interpreter)"
	@echo "make demo       run the penicillin campaign into results/"
	@echo "make test       run all the tests (ARGS goes to pytest)"
	@echo "make test-fast  run only the quick tests"
	@echo "make docs       build the manual as a site, in build/site"
	@echo "make lint       check style, formatting, types and import layers"
	@echo "make audit      search random processes for a step that the proof wrongly passes (ARGS=--help lists the options)"
	@echo "make benchmark  compare with do-mpc (ARGS=--help lists the options)"
	@echo "make benchmark-published  the same on ten published processes"
	@echo "make benchmark-mismatch   the same on noisy plants, and on those that differ from their model"
	@echo "make benchmark-boluses    time one step for 24 pulse-fed mini-reactors"
	@echo "make benchmark-filter     run random policies behind the filter"
	@echo "make benchmark-outside    fit and control insilicho's CHO culture, in build/outside"
	@echo "make benchmark-acados     compare with acados, which gets an environment of its own in build/acados"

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

# The paced tests keep to the wall clock, so no heavy test runs beside them. Those of the workers mostly wait.
test: setup
ifdef ARGS
	$(BIN)/python -m pytest $(ARGS)
else
	$(BIN)/python -m pytest --durations=8 --numprocesses 3 --dist loadfile --no-loadscope-reorder -m 'not paced'
	$(BIN)/python -m pytest --durations=3 --numprocesses 3 -m paced tests/workers
	$(BIN)/python -m pytest --durations=3 -m paced --ignore tests/workers
endif

test-fast: setup
	$(BIN)/python -m pytest -q --numprocesses 2 --dist loadfile -m 'not slow' $(ARGS)

docs: setup
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

audit: setup
	$(BIN)/python -m benchmarks.audit $(ARGS)

benchmark: setup
	$(BIN)/python -m benchmarks.peers $(ARGS)

benchmark-published: setup
	$(BIN)/python -m benchmarks.published $(ARGS)

# acados brings its own CasADi, and insilicho an old NumPy, so neither can share .venv.
build/%/.installed: benchmarks/%/requirements.txt
	$(PYTHON) -m venv build/$*
	build/$*/bin/python -m pip install --requirement $<
	@touch $@

benchmark-mismatch: setup
	$(BIN)/python -m benchmarks.mismatch $(ARGS)

benchmark-boluses: setup
	$(BIN)/python -m benchmarks.boluses $(ARGS)

benchmark-filter: setup
	$(BIN)/python -m benchmarks.filtering $(ARGS)

benchmark-outside: setup build/outside/.installed
	$(BIN)/python -m benchmarks.outside build/outside/bin/python $(ARGS)

benchmark-acados: setup build/acados/.installed
	$(BIN)/python -m benchmarks.acados build/acados/bin/python $(ARGS)
