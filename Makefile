PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The oldest JAX that pyproject.toml allows, the tests that lean most on how JAX traces, and the calls' examples.
OLDEST_JAX := 0.10.0
OLDEST_VENV ?= .venv-oldest
QUICK_TESTS := tests/compiler $(addprefix tests/,calling/test_reuse.py run/test_checkpoints.py problem/test_inputs.py \
	implicit/test_one_way_rules.py proof/test_proof_graphs.py engines/test_host_batches.py engines/test_kernel.py) \
	jaxfr/_src/minimize.py jaxfr/_src/problem/constraint.py jaxfr/_src/fitting/calls.py

MANUAL_TESTS := tests/test_docs.py tests/test_notebooks.py
# Those that start other processes, or compile the most: the compiler, the engines, other libraries, studies and the paper.
LONG_TESTS := $(addprefix tests/,compiler engines implicit interop memetic paper workbench test_release.py \
	calling/test_neighbours.py problem/test_constraints.py mapping/test_map_checkpoint.py mapping/test_map_cluster.py \
	mapping/test_timestamps.py)

.PHONY: demo test test-long test-manual test-oldest lint benchmark paper ablation notebooks

demo: $(VENV)/.base
	$(BIN)/jaxfr solve rastrigin --dim 100
	$(BIN)/python -m experiments.demo

test: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 --dist loadfile -q $(addprefix --ignore=,$(MANUAL_TESTS) $(LONG_TESTS))

test-long: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 --dist loadfile -q $(LONG_TESTS)

test-manual: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 -q $(MANUAL_TESTS)

test-oldest: $(OLDEST_VENV)/.oldest
	$(OLDEST_VENV)/bin/python -m pytest -n 2 --dist loadfile -q $(QUICK_TESTS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark paper ablation: $(VENV)/.peers
	$(BIN)/python -m experiments.$@ $(ARGS)

notebooks: $(VENV)/.dev
	$(BIN)/jupytext --to ipynb notebooks/*.py
	$(BIN)/jupyter-execute --inplace --kernel_name python3 notebooks/*.ipynb

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.dev $(VENV)/.peers: $(VENV)/.%: $(VENV)/.base
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@

$(OLDEST_VENV)/.oldest: pyproject.toml Makefile
	$(PYTHON) -m venv $(OLDEST_VENV)
	$(OLDEST_VENV)/bin/python -m pip install -q -e . jax==$(OLDEST_JAX) jaxlib==$(OLDEST_JAX) \
		pytest pytest-xdist hypothesis mpmath
	touch $@
