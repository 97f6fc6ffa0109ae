# Every target creates .venv and installs what it needs.
PYTHON ?= python3
# For another build, such as the one that `torchscape doctor` names: make TORCH="torch --index-url ...". It is remembered.
LAST_TORCH := $(or $(shell cat .venv/torch 2>/dev/null),torch==2.13.0)
TORCH ?= $(LAST_TORCH)
CONFIG ?= configs/tang_fig1.toml
export CONFIG TORCH

BIN := .venv/bin

.PHONY: report report-paper report-sweep lab docs test lint bench

# To pip, any build of the same version would do.
ifneq ($(TORCH),$(LAST_TORCH))
.PHONY: .venv/installed
REPLACE := --force-reinstall
endif

report: .venv/installed
	$(BIN)/torchscape report "$$CONFIG"

report-paper: .venv/installed
	$(BIN)/python -m torchscape.report.paper results/paper

report-sweep: .venv/installed
	$(BIN)/torchscape sweep toggle --vary a=1:12:45 -o results/toggle-sweep
	$(BIN)/torchscape report results/toggle-sweep

# The tutorial is copied, so that your edits and its output stay out of the repository.
lab: .venv/installed
	mkdir -p results
	test -e results/tutorial.ipynb || cp reports/tutorial.ipynb results/
	PATH="$$PWD/$(BIN):$$PATH" jupyter lab results/tutorial.ipynb

docs: .venv/installed-docs
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet docs build/docs
	@echo "Manual: build/docs/index.html"

# Hundreds of tests start a process, which would compile the package again without its bytecode.
test: .venv/installed-dev
	OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed-dev
	$(BIN)/python benchmarks/run.py $(ONLY)

.venv/installed: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet $(REPLACE) $(TORCH)
	$(if $(REPLACE),echo "$$TORCH" > .venv/torch)
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-%: .venv/installed
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
