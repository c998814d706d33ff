PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
ON_TWO_CORES := -n 2 --dist worksteal

.PHONY: demo test test-thorough test-slow test-lowest calibrate honesty lint bench change-study impact-study forecast-study monitor-study table-study regime-study docs pictures

# Two workers fill two cores, and BLAS's idle threads would spin against them.
test test-thorough test-slow test-lowest: export OPENBLAS_NUM_THREADS = 1

demo: $(VENV)/.installed
	mkdir -p out
	$(BIN)/shiftzoo demo --report out/demo.html

test: $(VENV)/.installed
	$(BIN)/pytest $(ON_TWO_CORES) -m 'not slow and not thorough'

test-thorough: $(VENV)/.installed
	$(BIN)/pytest $(ON_TWO_CORES) -m 'thorough and not slow'

test-slow: $(VENV)/.installed
	$(BIN)/pytest $(ON_TWO_CORES) -m slow

# Against the lowest version of each dependency that pyproject.toml allows.
test-lowest: .venv-lowest/.installed
	.venv-lowest/bin/pytest $(ON_TWO_CORES)

calibrate: $(VENV)/.installed
	$(BIN)/python -m benchmarks.studies.calibration

honesty: $(VENV)/.installed
	$(BIN)/python -m benchmarks.studies.honesty

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy shiftzoo

docs: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet -e '.[docs]'
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

pictures: $(VENV)/.installed
	$(BIN)/python docs/draw_pictures.py

bench: $(VENV)/.installed .venv-peers/.installed .venv-extras/.installed
	$(BIN)/python -m pip install --quiet -e '.[bench]'
	$(BIN)/python -m benchmarks

change-study: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet -e '.[bench]'
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.studies.changepoints
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.studies.change_probabilities --first-seed 2000 --repeats 8
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.studies.finding_changes --repeats 8

impact-study: $(VENV)/.installed
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.studies.impact

forecast-study: $(VENV)/.installed .venv-prophet/.installed
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.studies.forecasting

monitor-study: $(VENV)/.installed
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.studies.monitoring

table-study: $(VENV)/.installed
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.studies.several_series

regime-study: $(VENV)/.installed
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.studies.regimes

# `particles` pins a NumPy that PyMC cannot use.
.venv-peers/.installed:
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet particles
	touch $@

# With shiftzoo, whose priors pymc-extras is given.
.venv-extras/.installed:
	$(PYTHON) -m venv .venv-extras
	.venv-extras/bin/python -m pip install --quiet pymc-extras -e .
	touch $@

# Optional: `make bench` races stochvol if this is there.
.venv-r:
	micromamba create --yes --quiet --prefix ./$@ --channel conda-forge r-stochvol

.venv-prophet/.installed:
	$(PYTHON) -m venv .venv-prophet
	.venv-prophet/bin/python -m pip install --quiet prophet
	touch $@

# pip cannot resolve downwards, so uv picks the versions. The tests' own tools may be as new as those allow.
.venv-lowest/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-lowest
	.venv-lowest/bin/python -m pip install --quiet uv
	.venv-lowest/bin/uv pip compile --quiet --python .venv-lowest --resolution lowest-direct pyproject.toml -o .venv-lowest/lowest.txt
	.venv-lowest/bin/python -m pip install --quiet --constraint .venv-lowest/lowest.txt -e '.[test]'
	touch $@

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -e '.[test,lint]'
	touch $@
