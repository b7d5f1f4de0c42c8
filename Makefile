PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# JAX for CUDA is installed wherever NVIDIA's driver sees a card: for CUDA 12 if any card is below
# compute capability 7.5 or the driver below 580, and else for CUDA 13. Pass GPU= for the CPU alone.
GPU ?= $(shell nvidia-smi -L >/dev/null 2>&1 && \
	nvidia-smi --query-gpu=compute_cap,driver_version --format=csv,noheader | \
	awk -F, '$$1 + 0 < 7.5 || $$2 + 0 < 580 { old = 1 } END { print old || !NR ? "cuda12" : "cuda" }')
COMMA := ,
WITH_GPU := $(if $(GPU),$(COMMA)$(GPU))
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile
QUICK := tests/core/test_primitives.py tests/inputs/test_inputs_and_results.py \
	tests/paired/test_residual_tests.py tests/paired/test_joint_survival.py \
	tests/truncation/test_published.py tests/truncation/kendall

.PHONY: demo test simulations quick docs figures benchmark benchmark-gpu devices

demo: $(VENV)/.installed
	$(BIN)/jaxsurv truncation --example simulated-stages

# With SLOW=1, as in CI, it adds the tests that are slow to compile or to run.
test: docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(PYTEST) -m "$(if $(SLOW),,not slow and )not simulation"

# Levels, coverage and bias in repeated samples. Run them after changing a method.
simulations: $(VENV)/.installed-dev
	$(PYTEST) -m simulation

# For daily work: the checks against literal references.
quick: $(VENV)/.installed-dev
	$(PYTEST) -m "not heavy and not slow and not simulation" $(QUICK)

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

# The targets for an H100, beside survivalgpu. That brings torch, so it has its own environment.
benchmark-gpu: BIN := $(VENV)/benchmark-gpu/bin
benchmark-gpu:
	$(PYTHON) -m venv $(VENV)/benchmark-gpu
	$(BIN)/python -m pip install --quiet --editable ".[astro$(WITH_GPU)]" survivalgpu
	$(BIN)/python -m benchmarks.gpu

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
	$(BIN)/python -m benchmarks.parts
	$(BIN)/python -m benchmarks.surveys
	$(BIN)/python -m benchmarks.pairs_and_panels
	$(BIN)/python -m benchmarks.average_ties
	$(BIN)/python -m benchmarks.strata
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
