PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed

.PHONY: demo docs test test-slow lint

demo: $(READY)
	$(BIN)/brainlake demo $(DEMO_ARGS)

docs: $(READY)
	$(BIN)/mkdocs build --strict

test: $(READY)
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadgroup -m "not slow"

test-slow: $(READY)
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadgroup -m slow

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(READY): pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "brainlake needs Python 3.11 or newer: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[test,lint]'
	touch $@
