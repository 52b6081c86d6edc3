# Each target sets up its own virtual environment, and sets it up again when pyproject.toml changes.
PYTHON ?= python3
# The tests run in several processes, which would fight over the cores if each had many BLAS threads.
ONE_THREAD = OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 MKL_NUM_THREADS=1
PYTEST = -m pytest -q --numprocesses auto --maxprocesses 4 --dist loadfile
# Each lower bound that pyproject.toml sets for users, as an exact pin, but for CVXPY's, which the tests raise.
FLOORS = $(shell sed -nE '/^(dependencies|plot|dask) =/p' pyproject.toml | grep -oE '"[^"]+>=[^"]+"' | sed 's/>=/==/')

.PHONY: demo test lint docs test-floors clean

demo: .venv-demo/ready
	@.venv-demo/bin/python tutorials/demo.py

test: .venv-test/ready
	@$(ONE_THREAD) .venv-test/bin/python $(PYTEST)

lint: .venv-dev/ready
	.venv-dev/bin/ruff check .
	.venv-dev/bin/ruff format --check .
	.venv-dev/bin/mypy adamodel

docs: .venv-dev/ready
	.venv-dev/bin/sphinx-build -q -E -W --keep-going docs docs/_build/html
	@echo "The manual is at docs/_build/html/index.html"

test-floors: .venv-floors/ready
	@$(ONE_THREAD) .venv-floors/bin/python $(PYTEST)

clean:
	rm -rf .venv-demo .venv-test .venv-dev .venv-floors build dist docs/_build

.venv-demo/ready: INSTALL = -e .
.venv-test/ready: INSTALL = -e ".[test]"
.venv-dev/ready: INSTALL = -e ".[dev]"
# pandas 3 refuses that SciPy, and pyparsing 3.3 warns about that Matplotlib.
.venv-floors/ready: INSTALL = -e ".[test]" $(FLOORS) "pandas<3" "pyparsing<3.3"

.venv-%/ready: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "adamodel needs Python 3.11 or later. Name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check $(INSTALL)
	@touch $@
