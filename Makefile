PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: run test test-slow test-all lint docs benchmarks

run: .venv/plot.stamp
	$(BIN)/python examples/backtest.py

test: .venv/dev.stamp
	$(PYTEST) -m "not slow"

test-slow: .venv/dev.stamp
	$(PYTEST) -m slow --durations=10

test-all: .venv/dev.stamp
	$(PYTEST)

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

# Sphinx reports a broken link only in a page that it reads, so each build starts from nothing.
docs: .venv/docs.stamp
	rm -rf build/docs docs/reference/generated
	$(BIN)/python -m sphinx --fail-on-warning --quiet docs build/docs

benchmarks: .venv/benchmarks.stamp
	$(BIN)/python -m benchmarks

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/%.stamp: pyproject.toml .venv/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
