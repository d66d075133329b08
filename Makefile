PYTHON ?= python3
# Many tests wait on a lab in real time, so it takes five to keep two cores busy.
JOBS ?= 5
VENV := .venv
BIN := $(VENV)/bin
LOCK := requirements.lock
FOLDERS := base control engines p4src study switch testing topo traffic
P4_SOURCES := p4src/flowloom.p4 p4src/tofino_twin.p4 \
	$(wildcard control/schedulers/*/*.p4 examples/*/*.p4 tests/programs/*.p4)

# Values reach the command through the environment, so the shell never parses them.
export ENGINE TOPO TRAFFIC RATE DURATION DRAIN SEED SEEDS SWITCH TCP FAIL PAPER BOARD
option = $(if $($(2)),--$(1) "$$$(2)")
quoted = '$(subst ','\'',$(1))'

.DEFAULT_GOAL := run
.PHONY: run lab reproduce build tofino test lint bench reference lock clean help system prompt-tools

run: system $(VENV)/.run ## Compare schedulers in the lab (the default)
	@$(BIN)/flowloom run $(call option,topo,TOPO) $(call option,traffic,TRAFFIC) \
		$(foreach name,$(SCHEDULER),-s $(call quoted,$(name))) $(call option,rate,RATE) \
		$(call option,duration,DURATION) $(call option,seed,SEED) $(call option,tcp,TCP) \
		$(call option,drain,DRAIN) $(call option,seeds,SEEDS) \
		$(call option,switch,SWITCH) $(call option,fail,FAIL) $(call option,engine,ENGINE) $(ARGS)

lab: prompt-tools $(VENV)/.run ## Open a Mininet prompt, with the controller running
	@$(BIN)/flowloom lab $(call option,topo,TOPO) $(call option,rate,RATE) \
		$(foreach name,$(SCHEDULER),-s $(call quoted,$(name))) $(call option,seed,SEED) \
		$(call option,tcp,TCP) $(call option,switch,SWITCH) $(ARGS)

reproduce: system $(VENV)/.sweep ## Run the papers' experiments; PAPER= picks one
	@$(BIN)/flowloom reproduce $(if $(PAPER),"$$PAPER") $(ARGS)

tofino: system $(VENV)/.run ## Build for a Tofino under Stratum; TOPO= and BOARD= describe yours
	@$(if $(TOPO)$(BOARD),,$(BIN)/python -m flowloom.p4src.tofino)
	@$(BIN)/flowloom tofino $(call option,topo,TOPO) $(call option,board,BOARD) $(ARGS)

build: system $(VENV)/.run ## Compile the P4 with p4c, if it has changed
	@$(BIN)/python -m flowloom.p4src.build $(P4_SOURCES)

# The tests start hundreds of processes, and without bytecode each compiles the source again.
test: prompt-tools $(VENV)/.dev ## Run the tests, on BMv2 too if it is on PATH
	@PYTHONDONTWRITEBYTECODE= $(BIN)/pytest --numprocesses $(JOBS) --dist worksteal $(ARGS)

lint: system $(VENV)/.dev ## Check style, types and layers
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	MYPYPATH=$(VENV)/links $(BIN)/mypy -p flowloom
	MYPYPATH=$(VENV)/links $(BIN)/mypy bench scripts
	$(BIN)/lint-imports
	$(BIN)/python scripts/check_rooms.py

bench: system $(VENV)/.dev ## Measure the figures in docs/results.md; BENCH= picks some
	@$(BIN)/python -m bench $(BENCH)

reference: $(VENV)/.dev ## Write docs/reference.md again, from the docstrings
	@text=$$($(BIN)/python scripts/reference.py) && printf '%s\n' "$$text" > docs/reference.md

# Before Python 3.12, a virtual environment brings a setuptools of its own, and that one will do.
lock: ## Write requirements.lock again, with uv; ARGS=--upgrade takes the newest releases
	echo "setuptools>=77; python_version >= '3.12'" | uv pip compile pyproject.toml --override - \
		--all-extras --universal --python-version 3.10 --no-header --no-annotate --quiet \
		--output-file $(LOCK) $(ARGS)

clean: ## Remove the virtual environment and caches; runs/ stays
	rm -rf $(VENV) build dist *.egg-info .pytest_cache .mypy_cache .ruff_cache .hypothesis \
		.import_linter_cache
	find . -name __pycache__ -prune -exec rm -rf {} +

help: ## Show this
	@sed -n 's/^\([a-z]*\):.*## /  make \1\t/p' Makefile | expand -t 18
	@echo
	@echo "make run takes TOPO, TRAFFIC, SCHEDULER, ENGINE, RATE, DURATION, DRAIN, SEED, SEEDS,"
	@echo "SWITCH, TCP, FAIL and ARGS:"
	@echo '  make run TOPO=leafspine TRAFFIC=stride SCHEDULER="ecmp hedera localflow"'

system:
	@command -v $(PYTHON) >/dev/null || { echo "Installing the system package python3" >&2; \
		$$([ $$(id -u) = 0 ] || echo sudo) sh -c 'apt-get update -qq && apt-get install -qqy python3' >&2; }
	@$(PYTHON) scripts/system_packages.py

prompt-tools: system
	@$(PYTHON) scripts/system_packages.py ping=iputils-ping iperf=iperf traceroute=traceroute

$(VENV)/.sweep: pyproject.toml $(LOCK) | system
	@$(PYTHON) scripts/make_venv.py $(VENV) $(LOCK) '.[sweep]' $(FOLDERS)
	@touch $@ $(VENV)/.run

$(VENV)/.run: pyproject.toml $(LOCK) | system
	@$(PYTHON) scripts/make_venv.py $(VENV) $(LOCK) . $(FOLDERS)
	@touch $@

$(VENV)/.dev: pyproject.toml $(LOCK) | system
	@$(PYTHON) scripts/make_venv.py $(VENV) $(LOCK) '.[dev]' $(FOLDERS)
	@touch $@ $(VENV)/.run $(VENV)/.sweep
