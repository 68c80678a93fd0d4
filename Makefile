# Each target installs what it needs into $(VENV), so Python 3.11 or newer is all there is to have.
PYTHON ?= python3
VENV ?= .venv
RUN = $(VENV)/bin/python

.PHONY: help reproduce beyond test test-slow test-optimised benchmark lab notebooks docs lint dist
.PRECIOUS: $(VENV)/.has-%

help:  ## list the targets
	@sed -n 's/^\([a-z-]*\):.*## \(.*\)/make \1\t\2/p' Makefile | expand -t 18

reproduce: $(VENV)/.has-experiments  ## the paper's figures and claims, into results/
	$(RUN) -m experiments

beyond: $(VENV)/.has-experiments  ## the experiments that go past the paper, into results/
	$(RUN) -m experiments --beyond

test: $(VENV)/.has-test  ## the tests and doctests
	$(RUN) -m pytest -n auto -m "not slow"

test-slow: $(VENV)/.has-test  ## the remaining tests, and every code block of the manual
	$(RUN) -m pytest -n auto -m slow

test-optimised: $(VENV)/.has-test  ## coefficients, stepper, verdict and manual, compiled as users have them
	JAX_DISABLE_MOST_OPTIMIZATIONS=0 $(RUN) -m pytest -n auto -m "not slow" tests/lagrangians/test_rules.py \
		tests/lagrangians/test_any_function.py tests/methods/test_momentum.py tests/test_reference_values.py
	JAX_DISABLE_MOST_OPTIMIZATIONS=0 $(RUN) -m pytest -n auto --dist=load tests/test_docs.py tests/test_clients.py \
		tests/drivers/minimize/test_verdict.py tests/drivers/minimize/test_origins.py

benchmark: $(VENV)/.has-benchmark  ## speed against peers; NAMES="steps wwj" picks some
	$(RUN) -m experiments.benchmarks $(NAMES)

lab: $(VENV)/.has-lab  ## open the notebooks
	PATH="$(abspath $(VENV))/bin:$$PATH" jupyter lab notebooks

notebooks: $(VENV)/.has-lab  ## execute the notebooks, and store their pictures
	PATH="$(abspath $(VENV))/bin:$$PATH" $(RUN) notebooks/execute.py

docs: $(VENV)/.has-docs  ## the manual as a site, into site/
	$(RUN) -m zensical build --strict --clean

lint: $(VENV)/.has-lint  ## ruff on all code, and mypy on the package
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

dist: $(VENV)/.has-dist  ## the wheel and the source archive, checked for upload, into dist/
	$(RUN) -m build
	$(RUN) -m twine check --strict dist/*

$(VENV)/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "vopt needs Python 3.11 or newer. Name one, as in: make test PYTHON=python3.13")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(VENV)/pyvenv.cfg
	$(RUN) -m pip install --disable-pip-version-check --quiet --editable ".[$*]"
	@touch $@
