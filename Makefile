# Each target installs what it needs into $(VENV), so all of them work on a fresh clone.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test test-device lint docs package-check gallery bench

run: $(VENV)/has-base
	$(BIN)/fpgpu run double-well --out out/double-well.nc --force

test: $(VENV)/has-dev
	$(BIN)/python -m pytest -q --numprocesses auto --dist worksteal

test-device: $(VENV)/has-dev
	$(BIN)/python -m pytest -q --numprocesses auto --dist worksteal -m gpu --whole-device

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/has-dev
	$(BIN)/mkdocs build

package-check: $(VENV)/has-dev
	$(BIN)/python -m pytest -q tests/installed.py

gallery: $(VENV)/has-base
	cd docs/images && for script in $(abspath gallery)/*.py; do \
		$(abspath $(BIN))/python $$script || exit 1; done

bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[$*]'
	touch $@
