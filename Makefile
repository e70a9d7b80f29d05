PYTHON ?= python3
BIN := .venv/bin
IN_PARALLEL := --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: demo format lint compile test test-quick test-slow test-cuda test-newest test-oldest bench docs

demo: .venv/installed
	$(BIN)/wpcn demo

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

compile: .venv/installed
	$(BIN)/wpcn compile

test: .venv/installed
	$(MAKE) --no-print-directory --jobs 2 lint compile
	$(BIN)/pytest $(IN_PARALLEL)

test-quick: compile
	$(BIN)/pytest $(IN_PARALLEL) tests/model tests/solvers/test_reference.py tests/solvers/test_schemes.py tests/api/test_solve.py tests/api/test_layers.py

format: .venv/installed
	$(BIN)/ruff check --fix --select I .
	$(BIN)/ruff format .

test-slow: compile
	$(BIN)/pytest $(IN_PARALLEL) -m slow

# The tests in a fresh environment at either end of the ranges in pyproject.toml. Each Python is a
# version, which uv finds or fetches, or a path.
NEWEST_PYTHON ?= 3.13
OLDEST_PYTHON ?= 3.11
test-newest: ENVIRONMENT = --python $(NEWEST_PYTHON)
test-newest: RESOLUTION = highest
test-oldest: ENVIRONMENT = --python $(OLDEST_PYTHON)
test-oldest: RESOLUTION = lowest-direct
test-newest test-oldest: export NUMBA_CACHE_DIR = $(CURDIR)/build/$@/kernels
test-newest test-oldest: build/uv/bin/uv
	$< venv --clear $(ENVIRONMENT) build/$@
	$< pip install --compile-bytecode --python build/$@ --resolution $(RESOLUTION) --editable '.[test]'
	build/$@/bin/wpcn compile
	build/$@/bin/pytest $(IN_PARALLEL)

build/uv/bin/uv:
	$(PYTHON) -m venv build/uv
	build/uv/bin/pip install --quiet uv

test-cuda: .venv/installed
	TEST_DEVICE=cuda $(BIN)/pytest tests/devices/on_a_gpu.py

# EXAMPLES=0 builds the site without running the gallery, and so without its figures.
EXAMPLES ?= 1
docs: .venv/installed
	rm -rf docs/examples/*/runs # or the small paper would resume from an earlier build
	$(BIN)/sphinx-build --fail-on-warning -D plot_gallery=$(EXAMPLES) docs build/docs

bench: .venv/installed
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[bench]'
	$(BIN)/python eval/benchmark.py

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[test,docs]'
	touch $@
