# Each target makes the environment that it needs, in .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs wheel git-url bench simulate fuzz oldest figures reference

demo: .venv/has-core
	@$(BIN)/python docs/demo.py

# One thread for each process: more than the cores only spin.
test: .venv/has-test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist worksteal

fuzz: .venv/has-test
	PENREG_FUZZ=20000 $(BIN)/python -m pytest -n 2 tests/formulas/test_fuzz.py

# The bridges to other libraries, on the lowest releases that pyproject.toml declares.
oldest:
	$(PYTHON) -m venv build/oldest
	build/oldest/bin/python -m pip install --quiet --editable . pytest hypothesis mpmath \
	  polars "pyarrow<18" "matplotlib==3.8.*" "numpy==1.26.*" "scipy==1.13.*" "pandas==2.0.*" \
	  "numba==0.60.*" statsmodels==0.14.0 scikit-learn==1.6.0
	build/oldest/bin/python -m pytest tests/foreign

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/has-docs
	$(BIN)/sphinx-build -W -q docs docs/_build

# Each installs the package that way outside the checkout, and runs it.
wheel git-url:
	PYTHON=$(PYTHON) bash .ci/check-install $@

# The peers in R need Rscript with mgcv and lme4, and are left out without it.
bench: .venv/has-bench
	@$(BIN)/python benchmarks/run.py
	@$(BIN)/python benchmarks/sizes.py
	@$(BIN)/python benchmarks/methods.py
	@$(BIN)/python benchmarks/startup.py
	@$(BIN)/python benchmarks/audit.py
	@$(BIN)/python benchmarks/partitions.py
	@$(BIN)/python benchmarks/effects.py
	@$(BIN)/python benchmarks/panels.py
	@$(BIN)/python benchmarks/page.py

SIMULATIONS := bands clusters undersmoothing dependence checks advice term_tests false_alarms \
  one_step local_influence robust effects debiased prediction weak_spots typical \
  class_weights
SIMULATE := OMP_NUM_THREADS=1 PYTHONPATH=benchmarks $(BIN)/python -m

simulate: .venv/has-core
	@for name in $(SIMULATIONS); do $(SIMULATE) simulations.$$name; done

# Rewrites the measured figures and the picture that the manual includes.
figures: .venv/has-bench .venv/has-docs
	$(MAKE) --silent bench > docs/figures/benchmarks.txt
	for name in $(SIMULATIONS); do \
	  $(SIMULATE) simulations.$$name > docs/figures/$$name.txt; done
	PYTHONPATH=tests $(BIN)/python benchmarks/textbook.py > docs/figures/textbook.txt
	$(BIN)/python docs/figures/picture.py

# Rewrites the values stored from R. Needs mgcv, MASS and glmnet.
reference: .venv/has-core
	mkdir -p build/reference
	PYTHONPATH=tests $(BIN)/python tests/reference/cases.py build/reference
	Rscript tests/reference/mgcv.R build/reference
	Rscript tests/reference/statistics.R build/reference
	Rscript tests/reference/conversions.R
	Rscript tests/reference/effects.R
	$(BIN)/python tests/reference/terms.py
	$(BIN)/python tests/reference/scaled_t.py
	PYTHONPATH=tests $(BIN)/python tests/reference/tweedie.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter core,$*),,[$*])"
	@touch $@
