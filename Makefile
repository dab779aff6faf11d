PYTHON ?= $(shell command -v python3.11 || echo python3)
VENV ?= .venv
OLDEST := .venv-oldest
BIN := $(VENV)/bin

# The tests start Python many times, which takes seconds if it must compile every module.
unexport PYTHONDONTWRITEBYTECODE

# Two test workers already fill two cores.
test test-all oldest-spark oldest-readers: export OPENBLAS_NUM_THREADS = 1
# glibc then reuses the memory of large arrays, and does not map and clear it anew for each.
test test-all oldest-spark: export MALLOC_MMAP_MAX_ = 0
test test-all oldest-spark: export MALLOC_TRIM_THRESHOLD_ = 1000000000

.PHONY: demo test test-all test-cluster test-oldest oldest-spark oldest-readers lint benchmark

demo: $(VENV)/.demo
	@$(BIN)/ldpjoin demo

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 --dist loadgroup $(ARGS)

test-all: test
	$(BIN)/python -m pytest -q -n 2 --dist loadgroup -m slow $(ARGS)

test-cluster: $(VENV)/.dev
	$(BIN)/python -m pytest -q -m cluster $(ARGS)

# What depends most on the libraries' versions, with those of Databricks Runtime 15.4.
test-oldest: oldest-spark oldest-readers

oldest-spark: $(OLDEST)/.dev
	$(OLDEST)/bin/python -m pytest -q -m 'spark and not slow' tests/spark tests/internals \
	  $(addprefix tests/api/test_,logged_tables.py holder_noise.py groups.py reports.py) $(ARGS)
	$(OLDEST)/bin/python -m pytest -q -m cluster -k connect $(ARGS)

oldest-readers: $(OLDEST)/.dev
	$(OLDEST)/bin/python -m pytest -q -m 'not spark and not slow' tests/core tests/local tests/inputs \
	  tests/formats $(addprefix tests/internals/test_,vectors.py fingerprints.py filters.py) \
	  $(addprefix tests/api/test_,filters.py matching.py one_table.py reports.py)

benchmark: $(VENV)/.dev
	$(BIN)/python -m benchmarks.speed --data data/benchmark $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml | $(BIN)/python
	@echo "Installing into $(VENV). Spark is about 450 MB, so the first time takes a few minutes."
	$(BIN)/python -m pip install --quiet -e '.[spark,demo]'
	@touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[spark,plot,demo,evaluate,dev]'
	@touch $@ $(VENV)/.demo

$(OLDEST)/.dev: pyproject.toml .ci/oldest.txt
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python -m pip install --quiet -c .ci/oldest.txt -e '.[spark,demo,evaluate,dev]' \
	  snowpark-connect-deps-iceberg
	@touch $@
