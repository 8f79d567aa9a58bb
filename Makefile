PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# With the rival samplers, which the tests do without.
BENCH := $(VENV)-bench
# The oldest versions that pyproject.toml allows, and pytest's arguments there.
FLOORS := $(VENV)-floors
TESTS ?= -n 2 --dist worksteal
# The CUDA compiler, which needs Linux but no GPU.
CUDA := $(VENV)-cuda
# JAX for a real card, by the extra that suits its driver: cuda12 or cuda13.
GPU_EXTRA ?= cuda13
GPU := $(VENV)-gpu-$(GPU_EXTRA)
# The folder of the Aristoff-Bangerth files. Without it, that benchmark is skipped.
AB_DATA ?=
# A script of Freyberg's aquifer. Without it, that problem is left out.
FREYBERG ?=
FILES = $(if $(AB_DATA),--ab-data $(AB_DATA)) $(if $(FREYBERG),--freyberg $(FREYBERG))
# The sections of bench-quick: the checks of the answers, and the three headline comparisons.
QUICK ?= reliability calibration small_budgets efficiency hyperparameters accuracy meshes peers

.PHONY: demo test test-slow lint notebooks bench bench-quick bench-seeds test-floors check-gpu gpu

demo: $(VENV)/.base
	$(BIN)/gmis-jax run heat --out out

test: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m 'not slow'

test-slow: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

test-floors: $(FLOORS)/.ready
	$(FLOORS)/bin/pytest -q $(TESTS)

check-gpu: export JAX_PLATFORMS = cpu
check-gpu: $(CUDA)/.ready
	$(CUDA)/bin/pytest -q --noconftest tests/test_check_gpu.py
	$(CUDA)/bin/python -m benchmarks.sections.device --out out/check-gpu
	$(CUDA)/bin/python -m benchmarks.checks.check_gpu out/check-gpu/device.json

# The page shows a wrong answer too, so it is written whatever the status.
gpu: $(GPU)/.ready
	$(GPU)/bin/python -m benchmarks.gpu --out benchmarks/results; status=$$?; \
	JAX_PLATFORMS=cpu $(GPU)/bin/python -m benchmarks.report && exit $$status

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m notebook

bench: $(BENCH)/.ready $(CUDA)/.ready
	$(BENCH)/bin/python -m benchmarks --cuda-python $(CUDA)/bin/python $(FILES)

bench-quick: $(BENCH)/.ready
	$(BENCH)/bin/python -m benchmarks --size quick --out out/benchmarks $(FILES) --only $(QUICK)

bench-seeds: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist worksteal benchmarks/checks/many_seeds.py

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.base
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

$(BENCH)/.ready: pyproject.toml benchmarks/requirements.txt
	$(PYTHON) -m venv $(BENCH)
	$(BENCH)/bin/pip install --quiet --editable . --requirement benchmarks/requirements.txt
	touch $@

$(FLOORS)/.ready: pyproject.toml tests/floors.py
	$(PYTHON) -m venv --clear $(FLOORS)
	$(PYTHON) tests/floors.py > $(FLOORS)/floors.txt
	$(FLOORS)/bin/pip install --quiet --constraint $(FLOORS)/floors.txt hatchling editables
	$(FLOORS)/bin/pip install --quiet --constraint $(FLOORS)/floors.txt --no-build-isolation --editable '.[dev]'
	touch $@

$(CUDA)/.ready: pyproject.toml benchmarks/cuda_requirements.txt
	$(PYTHON) -m venv $(CUDA)
	$(CUDA)/bin/pip install --quiet --editable . --requirement benchmarks/cuda_requirements.txt
	touch $@

$(GPU)/.ready: pyproject.toml benchmarks/requirements.txt
	$(PYTHON) -m venv $(GPU)
	$(GPU)/bin/pip install --quiet --editable '.[$(GPU_EXTRA)]' --constraint benchmarks/requirements.txt blackjax
	touch $@
