PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --no-compile
# pip would compile on one core. Some libraries ship files for other Pythons, which fail.
COMPILE := $(BIN)/python -m compileall -qq -j 0 .venv/lib reserve_learning || true

.PHONY: install study test lint lock

install: .venv/installed

study: .venv/installed
	$(BIN)/reserve-learning compare out=runs/study

test: lint
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Pins what is installed in .venv. To upgrade a package, install its new version there first.
lock:
	$(BIN)/pip freeze --exclude-editable | sed 's/+cpu$$//' > requirements.lock

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml requirements.lock | $(BIN)/pip
	$(INSTALL) --constraint requirements.lock --editable .
	$(COMPILE)
	touch $@

.venv/installed-dev: pyproject.toml requirements.lock | $(BIN)/pip
	$(INSTALL) --constraint requirements.lock --editable '.[dev]'
	$(COMPILE)
	touch $@ .venv/installed
