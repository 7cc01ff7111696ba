# Each target sets up .venv first, if it has to.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
RUN_TESTS := -m pytest -q --numprocesses auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-oldest lint docs wheel-check

demo: .venv/.run
	mkdir -p demo && cd demo && "$(BIN)/tomoqml" demo

test: .venv/.dev
	"$(BIN)/python" $(RUN_TESTS)

test-oldest:
	$(PYTHON) -m venv --clear .venv-oldest
	.venv-oldest/bin/python .ci/oldest.py > .venv-oldest/constraints.txt
	.venv-oldest/bin/python -m pip install --quiet --constraint .venv-oldest/constraints.txt \
		--editable ".[all]" pandas pytest pytest-xdist
	.venv-oldest/bin/python $(RUN_TESTS)

lint: .venv/.dev
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"
	"$(BIN)/lint-imports"

docs: .venv/.dev
	"$(BIN)/mkdocs" build --strict

wheel-check: .venv/.dev
	"$(BIN)/python" .ci/check_install.py wheel

.venv/pyvenv.cfg:
	$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and 'tomoqml needs Python 3.11 or later: try make PYTHON=python3.12')"
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | .venv/pyvenv.cfg
	"$(BIN)/python" -m pip install --quiet --editable .
	touch $@

.venv/.dev: pyproject.toml | .venv/pyvenv.cfg
	"$(BIN)/python" -m pip install --quiet --editable ".[dev]"
	touch $@ .venv/.run
