PYTHON ?= python3
BIN := .venv/bin
DEMO := runs/demo
DEMO_ROUNDS := 30

.PHONY: demo test format

demo: .venv/train.done
	@echo "The demo plays $(DEMO_ROUNDS) rounds an episode, not 200, so that the paper's optimiser finishes in time."
	$(BIN)/star-airfl train --set rounds=$(DEMO_ROUNDS) --steps 160000 --validations 5 --out $(DEMO)/ppo --overwrite
	$(BIN)/star-airfl compare --set rounds=$(DEMO_ROUNDS) --episodes 3 --out $(DEMO)/compare --overwrite \
		--policies alternating,equal-power,conventional-ris,random-ris,no-ris,fast,online,star-net,$(DEMO)/ppo,$(DEMO)/ppo/untrained.safetensors,random

test: .venv/dev.done
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

format: .venv/dev.done
	$(BIN)/ruff check --select I --fix .
	$(BIN)/ruff format .

# Installs the extra of that name.
.venv/%.done: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
