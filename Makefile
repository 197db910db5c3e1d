# 2.13.0 is the release that the figures in docs/ come from. `make TORCH=2.14.1 ...` picks another.
TORCH ?= 2.13.0
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready-$(TORCH)

.PHONY: demo test lint bench

demo: $(READY)
	$(BIN)/python -m examples.whiten_photographs

test: lint
	$(BIN)/python -m pytest

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(READY)
	$(BIN)/python -m pip install --quiet --editable ".[bench]"
	$(BIN)/python -m benchmarks.speed_map

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet "torch==$(TORCH)" --editable ".[dev]"
	rm -f $(VENV)/.ready-*
	touch $@
