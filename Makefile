PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# JAX for CUDA is installed wherever NVIDIA's driver sees a card. Pass GPU= for the CPU alone.
GPU ?= $(shell nvidia-smi -L >/dev/null 2>&1 && echo cuda)
COMMA := ,
WITH_GPU := $(if $(GPU),$(COMMA)$(GPU))
QUICK := tests/core/test_primitives.py tests/inputs/test_inputs_and_results.py \
	tests/paired/test_residual_tests.py tests/paired/test_joint_survival.py \
	tests/truncation/test_published.py tests/truncation/kendall

# Which share of the slow tests `make test` adds. It moves on with every commit.
SHARE ?= $(shell git rev-list --count HEAD 2>/dev/null || echo 0)

.PHONY: demo test test-slow quick docs figures benchmark devices

demo: $(VENV)/.installed
	$(BIN)/jaxsurv truncation --example simulated-stages

test: docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile --slow-share $(SHARE)

# All the slow tests. Run them before a release, and after changing a fit or the jackknife.
test-slow: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 -m slow

# For daily work: the checks against literal references, without the long simulations.
quick: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile -m "not heavy and not slow" $(QUICK)

# The manual, in build/site. A broken link or an undescribed parameter fails it.
docs: $(VENV)/.installed-dev
	PATH="$(abspath $(BIN)):$$PATH" mkdocs build

# The manual's pictures: its examples save them.
figures: $(VENV)/.installed-dev
	mkdir -p build
	$(BIN)/pytest -q tests/test_docs.py --basetemp build/figures
	cp build/figures/*0/*.png docs/figures
	$(BIN)/python docs/tools/jackknife_figure.py
	$(BIN)/python docs/tools/diagrams.py

# Every method on the default device and on the CPU: do they agree, and which is faster?
devices: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[astro$(WITH_GPU)]"
	$(BIN)/python -m benchmarks.devices

# Needs R with its packages survival and mets.
benchmark: BIN := $(VENV)/benchmark/bin
benchmark:
	$(PYTHON) -m venv $(VENV)/benchmark
	$(BIN)/python -m pip install --quiet --editable ".[benchmark$(WITH_GPU)]"
	$(BIN)/python -m benchmarks.truncation
	$(BIN)/python -m benchmarks.truncation --plot docs/figures/scaling.png
	$(BIN)/python -m benchmarks.residual_fit
	$(BIN)/python -m benchmarks.entry_test
	$(BIN)/python -m benchmarks.regression
	$(BIN)/python -m benchmarks.surveys
	$(BIN)/python -m benchmarks.pairs_and_panels
	$(BIN)/python -m benchmarks.average_ties
	$(BIN)/python -m benchmarks.twins
	$(BIN)/python -m benchmarks.batched
	$(BIN)/python -m benchmarks.startup

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev$(WITH_GPU)]"
	touch $@ $(VENV)/.installed
