# Every target sets up what it needs, given Python 3.11 or later.

PYTHON ?= $(shell for p in python3 python3.11 python3.12 python3.13 python3.14; do \
	$$p -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$p && break; done)
VENV ?= .venv
PEERS ?= .venv-peers
QUARTICAL ?= .venv-quartical
OLDEST ?= .venv-oldest
PYTEST_ARGS ?=
BENCH_ARGS ?=
PAPER_ARGS ?=

BIN := $(abspath $(VENV))/bin
PIP := -m pip install --quiet --disable-pip-version-check --prefer-binary
INSTALL := "$(BIN)/python" $(PIP) --constraint constraints.txt
# Files start in the order that tests/conftest.py gives them, the longest first.
# The tests start hundreds of processes, which bytecode saves half a second each.
PYTEST := OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= "$(BIN)/python" -m pytest \
	--dist loadfile --no-loadscope-reorder
STOCHCAL_PEERS ?= $(abspath $(PEERS))/bin
STOCHCAL_QUARTICAL ?= $(abspath $(QUARTICAL))/bin
export STOCHCAL_PEERS STOCHCAL_QUARTICAL

.PHONY: help demo test test-slow qualify test-long test-oldest test-data lint format docs stubs \
	reference bench paper image install develop peers clean

help:
	@echo "make demo         simulate a small observation and calibrate it"
	@echo "make test         run the quick tests; PYTEST_ARGS picks some"
	@echo "make test-slow    run the slow tests, which need Docker"
	@echo "make qualify      run what CI leaves out: test-long and test-oldest"
	@echo "make test-long    run the recipes, the paper's experiments and the soak"
	@echo "make test-oldest  run the demo and the services on the oldest dependencies allowed"
	@echo "make test-data    fetch the public test data to build/test-data"
	@echo "make docs         build the manual in build/site"
	@echo "make lint         check style, types, imports, protocols and generated files"
	@echo "make format       format the code"
	@echo "make stubs        regenerate the gRPC stubs"
	@echo "make reference    regenerate docs/options.md"
	@echo "make bench        measure speed, memory and accuracy against DP3 and QuartiCal"
	@echo "make paper        run the paper's experiments; plots go to build/paper"
	@echo "make image        build the container image; OFFLINE=1 where none can be pulled"
	@echo "make install      install stochcal in $(VENV); make develop adds the extras and tools"
	@echo "make peers        install DP3, LoSoTo and LSMTool in $(PEERS)"
	@echo "make clean        remove the environments, the demo and the caches"

demo: install
	"$(BIN)/stochcal" demo build/demo

test: develop
	$(PYTEST) -n 2 -m "not slow and not qualify" $(PYTEST_ARGS)

# More workers than cores, because many of these tests wait for time-outs and containers.
test-slow: develop
	$(PYTEST) -n 4 --timeout 900 -m "slow and not qualify" $(PYTEST_ARGS)

qualify:
	$(MAKE) --jobs 2 --keep-going --output-sync test-long test-oldest

test-long: develop
	$(PYTEST) -n 2 --dist worksteal --timeout 900 -m qualify $(PYTEST_ARGS)

test-oldest: $(OLDEST)/.installed
	scripts/try_install.sh "$(abspath $(OLDEST))/bin"

test-data:
	$(PYTHON) scripts/fetch_test_data.py build/test-data --mirror "$(STOCHCAL_TEST_DATA_MIRROR)"

docs: develop
	NO_MKDOCS_2_WARNING=1 "$(BIN)/mkdocs" build --strict

lint: develop
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"
	"$(BIN)/lint-imports"
	"$(BIN)/buf" lint proto
	scripts/check_protos.sh "$(BIN)/buf"
	"$(BIN)/check-jsonschema" --builtin-schema vendor.github-workflows .github/workflows/*.yml
	"$(BIN)/pre-commit" validate-config .pre-commit-config.yaml
	"$(BIN)/python" scripts/generate_stubs.py --check
	"$(BIN)/python" scripts/generate_reference.py --check

format: develop
	"$(BIN)/ruff" check --select I --fix .
	"$(BIN)/ruff" format .

stubs: develop
	"$(BIN)/python" scripts/generate_stubs.py

reference: install
	"$(BIN)/python" scripts/generate_reference.py

bench: develop peers $(QUARTICAL)/.installed
	"$(BIN)/python" benchmarks/run.py $(BENCH_ARGS)

image:
	$(if $(OFFLINE),PYTHON=$(PYTHON) deploy/build-offline.sh,docker build --tag stochcal:local .)

paper: install
	"$(BIN)/python" examples/paper/run.py $(PAPER_ARGS)

install: $(VENV)/.installed
develop: $(VENV)/.developed
peers: $(PEERS)/.installed

clean:
	rm -rf .venv .venv-peers .venv-quartical .venv-oldest build dist
	rm -rf .mypy_cache .ruff_cache .pytest_cache .import_linter_cache

# Debian's Python cannot give an environment pip without python3-venv, but any other pip can.
$(VENV)/.created $(PEERS)/.created $(QUARTICAL)/.created $(OLDEST)/.created:
	@test -n "$(PYTHON)" || { echo "Python 3.11 or later is needed: make PYTHON=..." >&2; exit 1; }
	$(PYTHON) -m venv $(@D) || { $(PYTHON) -m venv --without-pip $(@D) && \
		$(PYTHON) -m pip --python $(@D)/bin/python install --quiet pip; }
	@touch $@

$(VENV)/.installed: $(VENV)/.created pyproject.toml constraints.txt
	$(INSTALL) --editable '.[report]'
	@touch $@

# EveryBeam and AOFlagger have no wheels for some platforms. Their tests are skipped there.
$(VENV)/.developed: $(VENV)/.installed
	$(INSTALL) --editable '.[dev,docker]'
	@for extra in beam flag; do \
		$(INSTALL) --only-binary everybeam,aoflagger --editable ".[$$extra]" || \
		{ echo "The extra '$$extra' cannot be installed here." >&2; test -z "$$CI" || exit 1; }; \
	done
	@touch $@

$(PEERS)/.installed: $(PEERS)/.created .ci/peers.txt
	$(PEERS)/bin/python $(PIP) --requirement .ci/peers.txt
	@touch $@

# Apart from the other peers, as only the benchmarks need it.
$(QUARTICAL)/.installed: $(QUARTICAL)/.created benchmarks/quartical.txt
	$(QUARTICAL)/bin/python $(PIP) --requirement benchmarks/quartical.txt
	@touch $@

$(OLDEST)/.installed: $(OLDEST)/.created pyproject.toml constraints-oldest.txt
	$(OLDEST)/bin/python $(PIP) --constraint constraints-oldest.txt --editable '.[report]'
	@touch $@
