# Each target installs what it needs into .venv on first use.
PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv-lowest
LOWEST_TESTS := tests/io tests/data tests/cli tests/plotting \
	tests/univariate/test_results.py tests/univariate/test_storage.py

.PHONY: demo test test-slow test-lowest lint docs bench
.NOTPARALLEL:

demo: .venv/installed-core
	$(BIN)/jaxvol demo

test: .venv/installed-test
	$(BIN)/python -m pytest -n auto -m "not slow" $(ARGS)

test-slow: .venv/installed-test
	$(BIN)/python -m pytest -n auto -m slow $(ARGS)

test-lowest: $(LOWEST)/installed
	$(LOWEST)/bin/python -m pytest -n auto -m "not slow" $(LOWEST_TESTS) $(ARGS)

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy docs/write_api.py
	$(BIN)/lint-imports

docs: .venv/installed-core
	$(BIN)/python docs/write_api.py

bench: .venv/installed-bench
	$(BIN)/python -m bench.speed $(ARGS)

# bench-rolling runs bench/rolling.py, and so on.
bench-%: .venv/installed-bench
	$(BIN)/python -m bench.$* $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' \
		|| { echo "jaxvol needs Python 3.11 or later: make PYTHON=python3.11 ..." >&2; exit 1; }
	$(PYTHON) -m venv .venv

# A stamp for each extra. The name "core" stands for no extra.
.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip --version >/dev/null 2>&1 || $(BIN)/python -m ensurepip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check \
		--editable '.$(if $(filter core,$*),,[$*])'
	touch $@

# Made afresh, since pip would keep indirect dependencies that other bounds had chosen.
$(LOWEST)/installed: pyproject.toml .ci/lowest_versions.py
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python .ci/lowest_versions.py >$(LOWEST)/pins.txt
	$(LOWEST)/bin/python -m pip install --quiet --disable-pip-version-check \
		--only-binary :all: --requirement $(LOWEST)/pins.txt --editable '.[test-core]'
	touch $@
