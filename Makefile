PYTHON ?= python3
BIN := .venv/bin
BENCHMARKS := dedupe data_sets learned link conflicts containment trim normalize startup cosine formats scale neighbors search match retrieval explore sample map_page encoders wmd classify labels latency tune report review

# The tests of the packages that hold kernels.
KERNEL_TESTS := $(addprefix tests/,classify cluster core duplicates execution explain exploring index io \
	learned lsh neighbors text trimming vectors wmd)

EXECUTED := $(addprefix build/,$(wildcard notebooks/*.ipynb))
NOTEBOOK_INPUTS := $(shell find docsim corpora -type f -not -path '*/__pycache__/*') tests/test_notebooks.py

.PHONY: demo docs test test-release test-bounds test-floors test-platforms lint notebooks test-notebooks \
	test-integration test-pytorch test-wheel bench

demo: .venv/with-docsim
	mkdir -p build
	$(BIN)/docsim dedupe corpora/sample.jsonl -o build/clean.jsonl \
		--clusters build/clusters.csv --report build/report.html

test: .venv/with-dev
	$(BIN)/pytest -n 2 -m "not integration and not notebooks and not pytorch"

test-integration: .venv/with-dev
	$(BIN)/pytest -n 2 -m "integration and not notebooks"

# With CI set, a missing browser or sentence encoder fails its tests instead of skipping them.
test-release: export CI = true
test-release: test-platforms test-bounds test-floors test-pytorch

test-bounds: .venv/with-dev
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest -n 2 $(KERNEL_TESTS)

test-floors: .venv/with-dev
	mkdir -p build
	$(BIN)/python .ci/floors.py > build/floors.txt
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python build/floors
	$(BIN)/uv pip install --quiet --python build/floors --constraint build/floors.txt --editable '.[test]'
	build/floors/bin/pytest -n 2 -m "not pytorch"

test-platforms: .venv/with-dev
	$(BIN)/python .ci/resolve.py

lint: .venv/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

notebooks: .venv/with-notebook
	$(BIN)/jupyter lab notebooks

# The tests leave the notebooks that they execute for the site, which executes only the stale ones.
test-notebooks $(EXECUTED): export EXECUTED_NOTEBOOKS = $(CURDIR)/build/notebooks
test-notebooks: .venv/with-dev
	$(BIN)/pytest -m notebooks tests/test_notebooks.py tests/report/test_map_widget.py

build/notebooks/%.ipynb: notebooks/%.ipynb $(NOTEBOOK_INPUTS) .venv/with-dev
	rm -f $@
	$(BIN)/pytest -m notebooks tests/test_notebooks.py -k $*

docs: .venv/with-dev $(EXECUTED)
	$(BIN)/python -m manual

test-pytorch: .venv/with-test-pytorch
	$(BIN)/pytest -m pytorch tests/encoders

test-wheel:
	PYTHON=$(PYTHON) bash .ci/check-install wheel

bench: export DAFT_PYTHON ?= $(CURDIR)/build/daft/bin/python
bench: export NUMBA_PYTHONS ?= $(CURDIR)/build/numba-oldest/bin/python $(CURDIR)/build/numba-newest/bin/python
bench: .venv/with-bench build/daft/ready build/numba-oldest/ready build/numba-newest/ready
	@test -d "$(DATA)" || { echo "Name the data folder: make bench DATA=path (see corpora/README.md)"; exit 2; }
	@for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name "$(DATA)" || exit; done

build/daft/ready:
	$(PYTHON) -m venv build/daft
	build/daft/bin/pip install --quiet daft numpy orjson
	touch $@

# The two differ only in Numba and llvmlite. The oldest needs this NumPy.
build/numba-%/ready: | .venv/with-dev
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(@D)
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(@D) --editable . numpy==2.0.2 \
		$(if $(filter oldest,$*),numba==0.60.0)
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/with-docsim: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
