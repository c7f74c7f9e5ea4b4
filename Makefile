PYTHON ?= python3
BIN := .venv/bin
DEMO := runs/demo
DEMO_SCENARIO := rounds=40 learning_rate=0.1
FLOORS := .venv/floors
PARALLEL := -n auto --maxprocesses 4 --dist worksteal
OLDEST := $(CURDIR)/.venv/gymnasium-1.2.2

.PHONY: demo test floors docs integrations format

demo: .venv/train.done
	@echo "Episodes have 40 rounds here, not 200, so that the paper's optimiser finishes in time."
	$(BIN)/star-airfl train --algorithm surface-q --set $(DEMO_SCENARIO) --steps 25600 \
		--validations 8 --against online,conventional-ris:solver=fast,random-ris:solver=fast \
		--out $(DEMO)/surface-q --overwrite
	$(BIN)/star-airfl compare --set $(DEMO_SCENARIO) --episodes 10 --out $(DEMO)/compare --overwrite \
		--policies alternating,$(DEMO)/surface-q,$(DEMO)/surface-q/untrained.safetensors,online \
		--policies equal-power:solver=fast,conventional-ris:solver=fast \
		--policies random-ris:solver=fast,no-ris:solver=fast
	@echo "The learning curve is $(DEMO)/surface-q/learning-curve.png."

test: .venv/dev.done $(OLDEST)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest $(PARALLEL)
	PYTHONPATH=$(OLDEST) $(BIN)/pytest $(PARALLEL) tests/star_env/test_env.py tests/star_env/test_vector.py \
		tests/test_ecosystem.py -k 'not read_only and not sac and not td3'

# All tests on the lowest version of each dependency that pyproject.toml allows.
floors:
	$(PYTHON) -m venv --clear $(FLOORS)
	sed -n '/^dependencies/,/^\[project.scripts/p' pyproject.toml \
		| grep -oE '[a-z0-9-]+(\[[a-z0-9,]+\])?>=[0-9.]+' \
		| sed -E 's/\[.*\]//; s/>=/==/' > $(FLOORS)/lowest.txt
	$(FLOORS)/bin/pip install --quiet --constraint $(FLOORS)/lowest.txt --editable '.[dev]'
	XDG_CACHE_HOME=$(CURDIR)/$(FLOORS)/cache $(FLOORS)/bin/pytest $(PARALLEL)

docs: .venv/docs.done
	$(BIN)/sphinx-build -q -W --keep-going -E docs site
	@echo "Open site/index.html."

integrations: .venv/dev.done
	$(BIN)/python tests/recipes.py

format: .venv/dev.done
	$(BIN)/ruff check --select I --fix .
	$(BIN)/ruff format .
	$(BIN)/python -m star_bench.published.keywords

# The oldest Gymnasium that we support, for a second run of the tests that touch it.
$(OLDEST): | .venv/dev.done
	$(BIN)/pip install --quiet --no-deps --target $@ gymnasium==1.2.2

# Installs the extra of that name.
.venv/%.done: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
