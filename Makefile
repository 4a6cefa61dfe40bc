PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: setup demo test lint docs bench check-gpu check-install

setup: $(READY)

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

demo: $(READY)
	$(BIN)/python scripts/solve_sudoku_batch.py
	$(BIN)/python scripts/jigsaw_bp.py

# Two workers; their idle threads must sleep, or each would spin on the other's core.
test: $(READY)
	OMP_WAIT_POLICY=PASSIVE $(BIN)/python -m pytest -q -n 2 --dist worksteal $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The API reference, in build/api/index.html. The package loads its names on first use, so they are imported for pdoc.
docs: $(READY)
	$(BIN)/python -c 'from pgm_torch import *; from pdoc.__main__ import cli; cli()' \
		pgm_torch --docformat google --no-show-source --output-directory build/api
	grep --quiet 'id="FactorGraph.add_tables"' build/api/pgm_torch.html

# For example: make bench ARGS="--device cuda --data sets --tdoku libtdoku.so"
bench: $(READY)
	$(BIN)/python scripts/benchmark.py $(if $(DEVICE),--device $(DEVICE)) $(ARGS)

# Checks every kernel against the CPU, and times the main jobs on both. With no GPU it exits with 2.
# Given a PYTHON that has torch, it installs nothing.
ifeq ($(origin PYTHON),file)
GPU_PYTHON := $(BIN)/python
check-gpu: $(READY)
else
GPU_PYTHON := $(PYTHON)
endif

check-gpu:
	@mkdir -p build
	@$(GPU_PYTHON) -m pgm_torch check-gpu -o build/check-gpu.md $(ARGS)

check-install: $(READY)
	bash .ci/check-install $(BIN)/python
