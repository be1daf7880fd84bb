PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
LINKS := .links
FLOORS := .floors

.PHONY: setup links run test lint editors docs floors bench

setup: $(READY) links

# mypy, pyright and import-linter know nothing of package-dir: they read links laid out as installed.
links:
	rm -rf $(LINKS)/flexenv && mkdir -p $(LINKS)/flexenv
	cd $(LINKS)/flexenv && ln -s ../../flexenv/* $(addprefix ../../,baselines agents experiments planning cli) .

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --constraint constraints.txt --editable ".[dev]"
	touch $@

run: $(READY)
	$(BIN)/python train.py

# One thread a process, or the two would fight over the cores.
test: $(READY)
	FLEXCAP_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2

# In the root, import-linter and mypy would find flexenv/ without the other five folders.
lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	cd $(LINKS) && ../$(BIN)/lint-imports ../pyproject.toml --no-cache --no-logo
	cd $(LINKS) && ../$(BIN)/mypy --config-file ../pyproject.toml flexenv ../train.py

editors: setup
	PYRIGHT_PYTHON_IGNORE_WARNINGS=1 $(BIN)/pyright

# Any warning fails the build: a broken link, a page outside the menu, or a docstring with a wrong argument.
docs: setup
	$(BIN)/mkdocs build

# The tests, with the oldest version of each dependency that pyproject.toml allows.
# Those of the layout are left out, as their linter needs a newer rich.
floors:
	$(PYTHON) -m venv $(FLOORS)
	grep -oE '"[][a-z0-9-]+>=[0-9.]+' pyproject.toml | sed -E 's/"|\[.*\]//g; s/>=/==/' | grep -v setuptools >$(FLOORS)/oldest.txt
	$(FLOORS)/bin/pip install --constraint $(FLOORS)/oldest.txt ".[cluster]" sb3-contrib pytest pytest-xdist
	FLEXCAP_THREADS=1 OMP_NUM_THREADS=1 $(FLOORS)/bin/pytest --numprocesses 2 --ignore tests/test_layout.py

bench: $(READY)
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/speed_training.py
	$(BIN)/python benchmarks/workers.py
