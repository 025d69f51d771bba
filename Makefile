PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The oldest JAX that pyproject.toml allows, the tests that lean most on how JAX traces, and the calls' examples.
OLDEST_JAX := 0.10.0
OLDEST_VENV ?= .venv-oldest
QUICK_TESTS := tests/test_reuse.py tests/test_checkpoints.py tests/test_one_way_rules.py tests/test_inputs.py \
	tests/test_proof_graphs.py tests/test_host_batches.py tests/test_kernel.py tests/compiler \
	jaxfr/_src/minimize.py jaxfr/_src/problem/constraint.py jaxfr/_src/fitting/calls.py

MANUAL_TESTS := tests/test_docs.py tests/test_notebooks.py
# Those that start other processes, or compile the most: the compiler, the engines, other libraries, studies and the paper.
LONG_TESTS := tests/compiler $(addprefix tests/test_,$(addsuffix .py,derivatives devices engines families kernel \
	map_checkpoint map_cluster memetic neighbours optax paper_method release scipy workbench))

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
