PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
# `make accuracy WRITE=1` and the like also put their tables into docs/.
PUBLISH := $(if $(WRITE),--write)

.PHONY: demo test test-slow lint test-floors test-slurm accuracy calibration verdicts pairs crystals reproduce bench sample-data clean

demo: $(READY)
	$(BIN)/thzinv run sample_data/experiment.yaml --output results/demo --force
	$(BIN)/thzinv simulate results/pair --sample slab --shots 60 --force
	$(BIN)/thzinv run results/pair --update
	$(BIN)/thzinv compare results/pair/reference/results results/pair/sample/results --thickness-mm 0.5 --output results/pair/comparison --force

# Many tests start the command, which would compile its modules each time where Python is told to keep no bytecode.
test: $(READY)
	$(BIN)/python -m compileall -q thzinv_cli
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile

test-slow: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile -m slow

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-floors:
	bash .ci/floors

test-slurm: $(READY)
	bash .ci/with-slurm $(BIN)/pytest -m slurm tests/batch/test_slurm.py

accuracy calibration verdicts pairs crystals: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python benchmarks/$@.py $(PUBLISH)

reproduce: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python benchmarks/reproduce.py

bench: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python benchmarks/speed.py $(PUBLISH)

sample-data: $(READY)
	$(BIN)/thzinv simulate sample_data --force
	$(BIN)/thzinv run sample_data/experiment.yaml --output results/demo --force --figures results/figures --figure-format png
	cp results/figures/waveforms.png docs/

clean:
	rm -rf .venv results thzinv_cli/kernel/built

$(READY): pyproject.toml thzinv_cli/kernel/build.py $(wildcard thzinv_cli/kernel/*.[ch])
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
