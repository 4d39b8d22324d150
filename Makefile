VENV ?= .venv
ifeq ($(OS),Windows_NT)
PYTHON ?= python
BIN := $(VENV)/Scripts
else
PYTHON ?= python3
BIN := $(VENV)/bin
endif
# The first Python that runs and is new enough for the TPU compiler.
TPU_PYTHON ?= $(shell for p in $(PYTHON) python3.13 python3.12 $$(ls -dr ~/.pyenv/versions/3.1[23]*/bin/python 2>/dev/null); do \
	$$p -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null && echo $$p && break; done)

# The development environment, and every build behind it, takes the versions in constraints.txt.
INSTALL := PIP_CONSTRAINT=constraints.txt PIP_BUILD_CONSTRAINT=constraints.txt $(BIN)/python -m pip install --quiet

.PHONY: demo test test-slow test-newest lint docs figures bench accuracy accelerators constraints

demo: $(VENV)/.cli
	@$(BIN)/jaxreg demo

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 -m "not slow" $(ARGS)

test-slow: $(VENV)/.engines
	PATH="$$PATH:$(abspath $(VENV))/java/bin" $(BIN)/python -m pytest -q -n 2 -m slow $(ARGS)

test-newest:
	.ci/install-newest $(VENV)/newest
	$(VENV)/newest/bin/python -m pytest -q -n 2 -m "not slow" $(ARGS)

# It keeps the versions that are there. ARGS=--upgrade takes the newest.
constraints: | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet uv
	printf 'hatchling\neditables\n' | $(BIN)/uv pip compile --quiet --universal --python-version 3.11 \
		--no-annotate --custom-compile-command "make constraints" --output-file constraints.txt \
		--extra dev --extra dask --extra spark $(ARGS) pyproject.toml -

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# A warning, such as that of a broken link, fails it.
docs: $(VENV)/.dev
	$(BIN)/python -m sphinx --quiet --fresh-env --fail-on-warning --conf-dir docs . build/site

figures: $(VENV)/.dev
	KEEP_FIGURES=1 $(BIN)/python -m pytest -q tests/test_docs.py -k test_page

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks $(ARGS)

accuracy: $(VENV)/.dev
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.calibration
	$(BIN)/python -m benchmarks.levels
	$(BIN)/python -m benchmarks.subgroup_levels

accelerators: $(VENV)/.dev $(VENV)/cuda/.installed $(VENV)/tpu/.installed
	$(BIN)/python -m benchmarks.accelerators $(VENV) $(ARGS)

# Spark needs Java 17 or later.
$(VENV)/.engines: $(VENV)/.dev
	$(INSTALL) --editable ".[dask,spark]"
	@java -version >/dev/null 2>&1 || micromamba create -qy -p $(abspath $(VENV))/java -c conda-forge openjdk=21
	@touch $@

# The compiler alone, without CUDA's libraries.
$(VENV)/cuda/.installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable . "jax[cuda12-local]" nvidia-cuda-nvcc-cu12
	@touch $@

$(VENV)/tpu/.installed: pyproject.toml
	@test -n "$(TPU_PYTHON)" || { echo "The TPU compiler needs Python 3.12 or later: set TPU_PYTHON"; exit 1; }
	$(TPU_PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable ".[tpu]"
	@touch $@

$(VENV)/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.version_info < (3, 11) and sys.exit("jaxreg needs Python 3.11 or later: try make PYTHON=python3.13")'
	$(PYTHON) -m venv $(VENV)

# A stamp for each extra, so that it is installed again only when its requirements change.
$(VENV)/.cli $(VENV)/.dev: $(VENV)/.%: pyproject.toml constraints.txt | $(VENV)/pyvenv.cfg
	$(INSTALL) --editable ".[$*]"
	@$(BIN)/python -c "open('$@', 'w').close()"
