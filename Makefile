PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SCENARIO ?= line3

KERNEL := hopsight/filters/kernel
KERNEL_TESTS := tests/filters

.PHONY: run test test-numpy test-sanitised test-system lint bench soak

run: $(VENV)/.base
	$(BIN)/hopsight run $(SCENARIO)

test: $(VENV)/.dev
	$(BIN)/pytest -n 3 --dist worksteal -m 'not system'

test-numpy: $(VENV)/.dev
	HOPSIGHT_KERNEL=numpy $(BIN)/pytest -n 3 --dist worksteal -m 'not system' $(KERNEL_TESTS) \
		tests/agent tests/node tests/observers/test_relay_kalman.py tests/simulation/test_batches.py

test-sanitised: $(VENV)/.dev
	.ci/sanitised $(BIN)/python $(KERNEL_TESTS)

# One at a time, since the tests in real time need the cores for themselves.
test-system: $(VENV)/.dev
	$(BIN)/pytest -m system

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks

soak: $(VENV)/.dev
	$(BIN)/python tests/soak.py

$(VENV)/.base: pyproject.toml $(wildcard $(KERNEL)/*.[ch])
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.base
	$(BIN)/pip install --quiet --editable '.[$(@F:.%=%)]'
	touch $@
