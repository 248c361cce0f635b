PYTHON ?= $(shell command -v python3.11 || command -v python3)
BIN := .venv/bin
INSTALL := -m pip install --quiet --disable-pip-version-check
# One BLAS thread a worker: the workers already fill the cores.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
PYTEST := -m pytest -q -n auto --maxprocesses 4
OLDEST_CVXPY = $(shell sed -n 's/.*"cvxpy>=\([0-9.]*\).*/\1/p' pyproject.toml)

.PHONY: demo test test-cvxpy test-install lint docs paper bench clean

demo: .venv/has-test
	$(BIN)/python examples/best_and_worst.py

test: .venv/has-test
	$(ONE_THREAD) $(BIN)/python $(PYTEST)

# A fresh install takes the newest CVXPY that is allowed. If that is the oldest too, one run does.
test-cvxpy: FRESH := build/cvxpy/bin/python
test-cvxpy:
	$(PYTHON) -m venv --clear build/cvxpy
	$(FRESH) $(INSTALL) --editable ".[test]"
	$(FRESH) -m pip freeze | grep '^cvxpy=='
	$(ONE_THREAD) $(FRESH) $(PYTEST)
	@if $(FRESH) -m pip freeze | grep -Fx cvxpy==$(OLDEST_CVXPY) >/dev/null; then \
		echo "CVXPY $(OLDEST_CVXPY) is both the newest and the oldest release allowed."; \
	else \
		echo cvxpy==$(OLDEST_CVXPY) && $(FRESH) $(INSTALL) cvxpy==$(OLDEST_CVXPY) && \
		$(ONE_THREAD) $(FRESH) $(PYTEST); \
	fi

test-install:
	$(PYTHON) .ci/check_install.py

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

docs: .venv/has-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

paper: .venv/has-plot
	$(BIN)/python examples/paper/run.py

bench: .venv/has-bench
	$(BIN)/python benchmarks/run.py

clean:
	rm -rf .venv build *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python $(INSTALL) --editable ".[$*]"
	touch $@
