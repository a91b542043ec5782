PYTHON ?= python3
DEVICE ?= cpu
BIN := .venv/bin
READY := .venv/.installed

.PHONY: demo test lint bench

$(READY): pyproject.toml requirements-dev.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -r requirements-dev.txt
	touch $@

demo: $(READY)
	$(BIN)/python examples/demo.py

test: $(READY)
	$(BIN)/pytest -q -n 2 --dist loadfile

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(READY)
	$(BIN)/pip install --quiet -r requirements-dev.txt -e ".[bench]"
	$(BIN)/python benchmarks/accuracy.py --device $(DEVICE)
	$(BIN)/python benchmarks/speed.py --device $(DEVICE)
	$(BIN)/python benchmarks/trajectories.py --device $(DEVICE)
