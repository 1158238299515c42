PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
LOWEST = .venv-lowest
MAIN_JOB = zeusjax run examples/case.toml --out out/result.nc --plot out/figure.png
PYTEST = $(BIN)/python -m pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile --no-loadscope-reorder

.PHONY: run quick test long lint docs lowest

run: $(VENV)/installed
	mkdir -p out
	$(BIN)/$(MAIN_JOB)

# A few tests of every stage. The compiled code is kept, so only the first run is slow.
quick: $(VENV)/installed-for-tests
	JAX_COMPILATION_CACHE_DIR="$(CURDIR)/.jax_cache" $(PYTEST) -m quick

test: $(VENV)/installed-for-tests
	$(PYTEST)

long: $(VENV)/installed-for-tests
	$(PYTEST) benchmarks/long

lint: $(VENV)/installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy zeusjax
	$(BIN)/lint-imports

# From scratch each time, since Sphinx warns only about the pages that it reads again.
docs: $(VENV)/installed-for-docs
	rm -rf build/docs build/doctrees
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs --doctree-dir build/doctrees . build/docs
	@echo "Wrote build/docs/index.html"

# The main job and every other command, with each dependency at its lower bound.
lowest: $(LOWEST)/installed
	mkdir -p out
	$(LOWEST)/bin/$(MAIN_JOB)
	$(LOWEST)/bin/python -m tests.smoke

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("zeusjax needs Python 3.11 or later. Name one: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/installed-for-tests: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[test]'
	touch $@ $(VENV)/installed

$(VENV)/installed-for-docs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[docs]'
	touch $@ $(VENV)/installed

$(LOWEST)/installed: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/pip install --quiet uv
	$(LOWEST)/bin/uv pip install --python $(LOWEST) --resolution lowest-direct --editable .
	touch $@
