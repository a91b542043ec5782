PYTHON ?= python3
DEVICE ?= cpu
WORKERS ?= 2
BIN := .venv/bin
READY := .venv/.installed
PEERS := .venv/.peers

.PHONY: demo test compiled test-gpu test-floors lint docs tables bench scoreboard study

$(READY): pyproject.toml requirements-dev.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile -r requirements-dev.txt
	touch $@

demo: $(READY)
	$(BIN)/python examples/demo.py

# One thread a worker. tests/conftest.py says which tests stay together.
test: $(READY)
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n $(WORKERS) --dist loadgroup --durations 15

# Fills Numba's cache, or each worker of the tests would compile the same loops.
compiled: $(READY)
	$(BIN)/python tests/compile.py

test-gpu: $(READY)
	$(BIN)/python benchmarks/devices.py

test-floors:
	.ci/floors

docs: $(READY)
	$(BIN)/mkdocs build

tables: $(READY)
	$(BIN)/python benchmarks/publish.py

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(PEERS): $(READY)
	$(BIN)/pip install --quiet -r requirements-dev.txt -e ".[bench]"
	touch $@

scoreboard: $(PEERS)
	$(BIN)/python benchmarks/scoreboard --quick

study: $(READY)
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python benchmarks/study.py
	$(BIN)/python benchmarks/publish.py

bench: $(PEERS)
	for script in accuracy speed trajectories invariants wide topology jacobians; do \
		$(BIN)/python benchmarks/$$script.py --device $(DEVICE) $(FLAGS) || exit; \
	done
	$(BIN)/python benchmarks/tables.py $(FLAGS)
