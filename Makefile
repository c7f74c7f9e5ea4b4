PYTHON ?= python3
BIN := .venv/bin
DEMO := runs/demo
DEMO_ROUNDS := 10
PARALLEL := -n auto --maxprocesses 4 --dist worksteal
OLDEST := $(CURDIR)/.venv/gymnasium-1.2.2

.PHONY: demo test docs integrations format

demo: .venv/train.done
	$(BIN)/star-airfl train --algorithm surface-ppo --steps 64000 --validations 10 \
		--tune n_envs=32 batch_size=160 learning_rate=1e-3 --validation-episodes 10 --out $(DEMO)/surface-ppo --overwrite \
		--against online,conventional-ris:solver=fast,random-ris:solver=fast,random
	@echo "The comparison plays $(DEMO_ROUNDS) rounds an episode, not 200, so that the paper's optimiser finishes in time."
	$(BIN)/star-airfl compare --env StarAirFL-Surface-v0 --set rounds=$(DEMO_ROUNDS) learning_rate=0.2 \
		--episodes 2 --out $(DEMO)/compare --overwrite \
		--policies alternating,equal-power,conventional-ris,random-ris,no-ris,fast,online \
		--policies $(DEMO)/surface-ppo,$(DEMO)/surface-ppo/untrained.safetensors,random
	@echo "The learning curve is $(DEMO)/surface-ppo/learning-curve.png."

test: .venv/dev.done $(OLDEST)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest $(PARALLEL)
	PYTHONPATH=$(OLDEST) $(BIN)/pytest $(PARALLEL) tests/star_env/test_env.py tests/star_env/test_vector.py \
		tests/test_ecosystem.py -k 'not read_only and not sac and not td3'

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
