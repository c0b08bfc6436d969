PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo docs notebook check-install test lint

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/python examples/demo_data.py runs/demo.csv
	$(BIN)/chisel-torch run --config configs/demo.yaml --overwrite
	$(BIN)/python examples/demo_truth.py runs/planted.csv runs/demo

docs: install
	$(BIN)/mkdocs build --strict

notebook: install
	$(BIN)/python benchmarks/notebook.py

check-install: install
	$(BIN)/python benchmarks/install.py

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test: lint docs
	$(BIN)/pytest --numprocesses 2
