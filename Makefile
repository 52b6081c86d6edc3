# Each target sets up its own virtual environment, and sets it up again when pyproject.toml changes.
PYTHON ?= python3
# The tests run in several processes, which would fight over the cores if each had many BLAS threads.
ONE_THREAD = OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 MKL_NUM_THREADS=1
PYTEST = -m pytest -q --numprocesses auto --maxprocesses 4 --dist loadfile
NEED_CVXPY = $(shell grep -lE 'cvxpy|random_models|test_atoms' tests/test_*.py)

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

# The oldest releases that pyproject.toml allows. CVXPY needs a newer NumPy and SciPy than adamodel does, so the tests
# that use it run in a second environment, on the oldest that it takes. These releases have wheels for Python 3.11.
test-floors: .venv-floors/ready .venv-floors-cvxpy/ready
	$(ONE_THREAD) .venv-floors/bin/python $(PYTEST) $(addprefix --ignore=,$(NEED_CVXPY))
	$(ONE_THREAD) .venv-floors-cvxpy/bin/python $(PYTEST) $(NEED_CVXPY)

clean:
	rm -rf .venv-demo .venv-test .venv-dev .venv-floors .venv-floors-cvxpy build dist docs/_build

FLOORS = sympy==1.12 tqdm==4.66.0 dask==2024.8.0 pytest pytest-xdist pandas pylops scikit-learn
.venv-demo/ready: INSTALL = -e .
.venv-test/ready: INSTALL = -e ".[test]"
.venv-dev/ready: INSTALL = -e ".[dev]"
.venv-floors/ready: INSTALL = -e ".[plot,dask]" $(FLOORS) numpy==1.26.0 scipy==1.12.0 matplotlib==3.8.0
.venv-floors-cvxpy/ready: INSTALL = -e ".[plot,dask,cvxpy]" $(FLOORS) cvxpy==1.9.0 numpy==2.0.0 scipy==1.13.0

.venv-%/ready: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "adamodel needs Python 3.11 or later. Name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check $(INSTALL)
	@touch $@
