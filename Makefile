PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4
PLUGINS := $(patsubst %/pyproject.toml,%,$(wildcard plugins/*/pyproject.toml))

.PHONY: demo test lint docs

demo: $(VENV)/.core
	$(BIN)/dpdist demo

# Each test process has a core to itself, so further threads for linear algebra would only compete.
# The tests start many processes, and each would compile dpdist again if no bytecode were kept.
test docs: export OPENBLAS_NUM_THREADS = 1
test docs: export PYTHONDONTWRITEBYTECODE =
test: $(VENV)/.dev
	$(PYTEST) --dist loadfile tests $(PLUGINS:%=%/tests)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	$(PYTEST) docs/test_examples.py
	$(BIN)/sphinx-build -q -W --keep-going docs docs/_build
	@# The pages must work offline, so any script, style or image from another host is an error.
	@! grep -rE '<(script|link|img)[^>]* (src|href)="(https?:)?//' --include='*.html' docs/_build

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.dev: pyproject.toml $(PLUGINS:%=%/pyproject.toml) | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]" $(PLUGINS:%=-e %)
	touch $@ $(VENV)/.core
