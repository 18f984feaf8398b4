# Each target sets up .venv first. For another Python: make test PYTHON=python3.13 VENV=.venv-3.13
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed
PEERS := $(VENV)-peers

# Whatever else is set on the command line is a parameter of the book: make book seed=3 pf_limit=0.75
PARAMETERS = $(subst <space>,\ ,$(filter-out PYTHON=% VENV=% PAGES=%,$(subst \ ,<space>,$(MAKEOVERRIDES))))

.PHONY: book test lint browser-test results check-results bench lock setup

book: $(READY)  ## Run the notebooks and render _build/html/index.html. PAGES="study/supply" builds only some.
	$(BIN)/python -m book.tools.build_book $(PAGES) $(PARAMETERS)

test: $(READY)  ## Run the tests.
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile

lint: $(READY)  ## Check style and types, and that no notebook holds output.
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/nbstripout --verify --keep-id $$(find book -name '*.ipynb' -not -path '*/.*')

browser-test: $(READY)  ## Open every page of the built book in Chromium.
	$(BIN)/python -m book.tools.check_pages _build/html

results: $(READY)  ## Refresh the study's committed results, in book/results/.
	$(BIN)/python -m book.tools.study_results --refresh

check-results: $(READY)  ## Solve the study again, and fail if it has drifted from book/results/.
	$(BIN)/python -m book.tools.study_results

bench: $(READY) $(PEERS)/.installed  ## Run the benchmarks, with the peers in their own environment.
	EDSDP_PEER_PYTHON=$(abspath $(PEERS))/bin/python $(BIN)/python -m benchmarks

lock: $(READY)  ## Bring requirements.lock into step with pyproject.toml, keeping the pins that still fit.
	$(BIN)/uv pip compile pyproject.toml --extra book --extra cluster --extra dev --universal \
		--python-version 3.11 --no-header --no-annotate --quiet --output-file requirements.lock

setup: $(READY)  ## Only set up .venv.

$(READY): requirements.lock pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "edsdp needs Python 3.11 or later. Name one: make PYTHON=python3.13")'
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-deps --requirement requirements.lock
	$(BIN)/python -m pip install --quiet --no-deps --no-build-isolation --editable .
	touch $@

$(PEERS)/.installed: benchmarks/requirements.txt
	$(PYTHON) -m venv $(PEERS)
	$(PEERS)/bin/python -m pip install --quiet --requirement $<
	touch $@
