PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The stack and its tests start many Python processes, and each would compile the sources again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-containers long-faults lint format docs install pins release-set

demo: $(VENV)/.run
	@exec $(BIN)/fabtir demo $(ARGS)

install: $(VENV)/.run

test: $(VENV)/.dev
	$(BIN)/pytest -n 3 --dist loadfile -m "not slow" $(ARGS)

# Two at a time, since many of these run a whole stack.
test-slow: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder -m slow $(ARGS)

# These need a Docker engine, and root. They build their own images, and pull none.
test-containers: $(VENV)/.dev
	$(BIN)/pytest tests/containers $(ARGS)

long-faults: $(VENV)/.dev
	$(BIN)/python -m benchmarks.faults --containers --faults 510 $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(VENV)/.dev
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

# Rewrites docs/reference/ from the code.
docs: $(VENV)/.dev
	$(BIN)/python -m tests.docs.reference

# Adds the installed version's stored data and public surface to tests/compatibility/releases/.
release-set: $(VENV)/.dev
	$(BIN)/python -m tests.compatibility.add_release $(ARGS)

# Rewrites constraints.txt with the newest versions that pyproject.toml allows.
pins:
	$(PYTHON) -m venv --clear build/pins
	build/pins/bin/pip install --quiet --editable '.[dev]'
	build/pins/bin/pip freeze --exclude-editable > constraints.txt

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "fabtir needs Python 3.11 or later; set PYTHON")'
	$(PYTHON) -m venv $(VENV)

# A pin may have no wheel for a new Python or an old platform. Other versions then serve, but not in CI.
pip_install = $(BIN)/pip install --quiet --only-binary numpy,scipy,cryptography --constraint constraints.txt --editable $(1) \
	|| { [ -z "$$CI" ] && echo "The tested versions did not install. Trying others that pyproject.toml allows ..." \
	&& $(BIN)/pip install --quiet --prefer-binary --editable $(1); }

$(VENV)/.run: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing fabtir into $(VENV) ..."
	@$(call pip_install,.)
	@touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing fabtir and its tools into $(VENV) ..."
	@$(call pip_install,'.[dev]')
	@touch $@ $(VENV)/.run
