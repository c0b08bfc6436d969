PYTHON ?= python3
BIN := .venv/bin

# Python compiles only the modules that are imported, and keeps them. pip would compile every one.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo audit benchmark docs notebook check-install check-sql check-spark gpu-check test test-long lint

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/python examples/demo_data.py runs/demo.csv
	$(BIN)/chisel-torch run --config configs/demo.yaml --overwrite
	$(BIN)/python examples/demo_truth.py runs/planted.csv runs/demo

audit: install
	$(BIN)/python examples/audit.py

# One thread for each of two jobs.
benchmark: install
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.subgroups.real_covariates packaged default splitting \
		--seeds 1 5 --jobs 2

docs: install
	$(BIN)/mkdocs build --strict

notebook: install
	$(BIN)/python -m benchmarks.setup.notebook

check-install: install
	$(BIN)/python -m benchmarks.setup.install

# The servers run on sockets in a temporary folder. Installing them needs root.
check-sql: install
	ls /usr/lib/postgresql/*/bin/initdb /usr/sbin/mariadbd >/dev/null 2>&1 || \
		(apt-get update -qq && apt-get install -y -qq --no-install-recommends postgresql mariadb-server)
	$(BIN)/pip install --quiet "psycopg[binary]" pymysql sqlalchemy
	$(BIN)/pytest tests/columns/on_servers.py

# Spark runs on this machine alone. Installing Java needs root.
check-spark: install
	command -v java >/dev/null || \
		(apt-get update -qq && apt-get install -y -qq --no-install-recommends default-jre-headless)
	$(BIN)/pip install --quiet "pyspark>=4,<4.1"
	$(BIN)/python -m benchmarks.setup.spark

# It takes the Python at hand, which has the torch that suits the GPU, and installs nothing.
gpu-check:
	$(PYTHON) -m benchmarks.devices

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test: lint docs
	$(BIN)/pytest --numprocesses 2 --dist worksteal

test-long: install
	$(BIN)/pytest --numprocesses 2 --dist worksteal --long
