VENV ?= .venv
ifeq ($(OS),Windows_NT)
PYTHON ?= python
BIN := $(VENV)/Scripts
else
PYTHON ?= python3
BIN := $(VENV)/bin
endif

.PHONY: demo test test-slow lint bench accuracy

demo: $(VENV)/.cli
	@$(BIN)/jaxreg demo

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 -m "not slow" $(ARGS)

test-slow: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 -m slow $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks.first_answer
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.sizes
	$(BIN)/python -m benchmarks.steering

accuracy: $(VENV)/.dev
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.calibration

$(VENV)/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.version_info < (3, 11) and sys.exit("jaxreg needs Python 3.11 or later: try make PYTHON=python3.13")'
	$(PYTHON) -m venv $(VENV)

# A stamp for each extra, so that it is installed again only when pyproject.toml changes.
$(VENV)/.cli $(VENV)/.dev: $(VENV)/.%: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@$(BIN)/python -c "open('$@', 'w').close()"
