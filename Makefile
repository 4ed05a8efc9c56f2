PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
# The tests start hundreds of processes, each of which would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo setup node-red test faults search lint docs pictures quality bench soak models

# The demo needs only the runtime, so it does not wait for torch.
demo: .venv/.runtime
	$(BIN)/rigwatch demo

setup: .venv/.dev

# For the test of the OPC UA gateway, which is skipped without it. It needs Node.js.
node-red: .venv/node-red/package.json

.venv/node-red/package.json: deploy/node-red/package.json | $(BIN)/python
	mkdir -p $(@D) && cp $< $@
	npm install --silent --ignore-scripts --no-audit --prefix $(@D) || { rm $@; exit 1; }

# With the data sets, as in CI, or with ALL=1, the long tests run too. The others often wait, so a
# third process fills two cores.
ifeq ($(RIGWATCH_DATASETS)$(ALL),)
test: WHICH = and not long
test: PROCESSES = 3
endif
PROCESSES ?= auto

test: .venv/.dev
	$(BIN)/pytest -n $(PROCESSES) --maxprocesses 4 --dist loadgroup -m "not alone $(WHICH)"
	$(BIN)/pytest -m "alone $(WHICH)"
	$(BIN)/coverage run -m pytest --quiet tests/safety/test_interlock.py tests/safety/test_sight.py
	$(BIN)/coverage report
	@$(if $(WHICH),echo "The longest tests were left out. 'make test ALL=1' runs them too.")

faults: .venv/.dev
	RIGWATCH_LONG_FAULTS=1 $(BIN)/pytest tests/faults

search: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/python -m tests.faults.search $(or $(RUNS),10000) $(SEED)

lint: .venv/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.dev
	$(BIN)/python docs/generate.py

pictures: .venv/.dev
	RIGWATCH_PICTURES=$(CURDIR)/docs/pictures $(BIN)/pytest tests/page/test_tutorials.py

quality: .venv/.dev
	$(BIN)/python -m benchmarks.quality $(STUDIES)

bench: .venv/.dev
	$(BIN)/python -m benchmarks.speed $(STUDIES)

soak: .venv/.dev
	$(BIN)/python -m benchmarks.speed soak --minutes $(or $(MINUTES),30)

models: .venv/.dev
	$(BIN)/python models/build.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

# pysparkplug asks for an older paho-mqtt than aiomqtt does. The tests use only its payloads.
# Python compiles a module when it is first used, and most of torch's never are.
.venv/.dev: .venv/.runtime
	$(INSTALL) --no-compile --editable ".[dev]"
	$(INSTALL) --no-deps pysparkplug
	touch $@
