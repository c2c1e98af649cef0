PYTHON ?= python3
VENV ?= .venv
CONFIG ?= heat_radau.yaml
# pip installs this first. Set it to choose a build of PyTorch, as in TORCH="torch==2.13.0".
TORCH ?= torch
BIN := $(VENV)/bin
PYTEST := -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: run test test-slow test-lowest gpu-check lint docs

run: $(VENV)/.ready
	$(BIN)/python -m rkpinn_lightning fit --config $(CONFIG)

# The tests start many processes. Where Python may not write bytecode, each would compile the package again.
test: MARKS = not slow
test-slow: MARKS = slow
test test-slow: $(VENV)/.ready
	$(BIN)/python -m compileall -q src
	$(BIN)/python $(PYTEST) -m "$(MARKS)"

# Every way of training on this machine's GPUs, against the CPU. With no GPU it uses a stand-in, and says so.
gpu-check: $(VENV)/.ready
	$(BIN)/python tests/gpu_check.py

# Each ">=" in the project's ranges becomes "==". On Linux this fetches a CUDA build of PyTorch, of several GB.
test-lowest:
	$(PYTHON) -m venv $(VENV)/lowest
	sed -n '/^dependencies/,/^]/s/ *"\([^>]*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > $(VENV)/lowest/versions.txt
	$(VENV)/lowest/bin/python -m pip install --quiet --requirement $(VENV)/lowest/versions.txt --editable ".[dev]"
	$(VENV)/lowest/bin/python $(PYTEST)

lint: $(VENV)/.ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The site, in build/site. It runs the notebook, and a broken link or any other warning fails it.
docs: $(VENV)/.docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs build/site

$(VENV)/.docs: $(VENV)/.ready
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@

$(VENV)/.ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet $(TORCH)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
