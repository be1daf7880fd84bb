PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
LINKS := .mypy_links/flexenv

.PHONY: setup run test lint bench

setup: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --constraint constraints.txt --editable ".[dev]"
	touch $@

run: $(READY)
	$(BIN)/python train.py

# One thread a process, or the two would fight over the cores.
test: $(READY)
	FLEXCAP_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2

# mypy knows nothing of package-dir, so it reads the package through links laid out as installed.
# It starts outside the root, where it would find flexenv/ without the other four folders.
lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf $(LINKS) && mkdir -p $(LINKS)
	ln -s $(CURDIR)/flexenv/* $(addprefix $(CURDIR)/,baselines agents experiments planning cli) $(LINKS)
	cd .mypy_links && ../$(BIN)/mypy --config-file ../pyproject.toml flexenv ../train.py

bench: $(READY)
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/speed_training.py
	$(BIN)/python benchmarks/workers.py
