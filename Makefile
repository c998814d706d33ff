PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCES := $(shell find models inference -name '*.py')

.PHONY: demo test test-slow calibrate honesty lint bench

demo: $(VENV)/.installed
	mkdir -p out
	$(BIN)/shiftzoo demo --report out/demo.html

test: $(VENV)/.installed $(VENV)/.kernels
	$(BIN)/pytest -n 2 --dist loadfile

test-slow: $(VENV)/.installed $(VENV)/.kernels
	$(BIN)/pytest -n 2 -m slow

calibrate: $(VENV)/.installed $(VENV)/.kernels
	$(BIN)/python -m benchmarks.studies.calibration

honesty: $(VENV)/.installed $(VENV)/.kernels
	$(BIN)/python -m pip install --quiet -e '.[bench]'
	$(BIN)/python -m benchmarks.studies.honesty
	$(BIN)/python -m benchmarks.studies.finding_changes

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy shiftzoo

bench: $(VENV)/.installed $(VENV)/.kernels .venv-peers/.installed
	$(BIN)/python -m pip install --quiet -e '.[bench]'
	$(BIN)/python -m benchmarks

# `particles` pins a NumPy that PyMC cannot use.
.venv-peers/.installed:
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet particles
	touch $@

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -e '.[test,lint]'
	touch $@

# numba's cache does not notice an edit to a kernel that is called from another file.
$(VENV)/.kernels: $(SOURCES) | $(VENV)/.installed
	find models inference -name '*.nb[ic]' -delete
	touch $@
