PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
API ?= build/api

.PHONY: demo test lint validate bench docs

$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	$(BIN)/python -m compileall -q opjax
	touch $@

demo: $(INSTALLED)
	$(BIN)/opjax demo

test: $(INSTALLED)
	$(BIN)/pytest -q -n 2 --dist loadfile

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

validate: $(INSTALLED)
	$(BIN)/pytest -q -n 2 --dist loadfile -m validate

bench: $(INSTALLED)
	$(BIN)/python -m benchmarks
	$(BIN)/python -m benchmarks.kernel_work

docs: $(INSTALLED)
	$(BIN)/python docs/build_api.py "$(API)"
