# %% [markdown]
# # Train an agent, and compare it
#
# Stock PPO learns to weigh the users, from reward alone. It then plays the same episodes as its
# untrained self, a fixed rule and a solver. This takes about a minute, and needs the extra `train`.

# %%
import sys

import agents
import star_bench

QUICK = "--quick" in sys.argv
ROUNDS = 10 if QUICK else 200

# %% [markdown]
# Training keeps the agent that validates best, and draws `learning-curve.png`.

# %%
settings = agents.TrainSettings(
    env="StarAirFL-Mix-v0",
    keywords={"rounds": ROUNDS},
    algorithm="ppo",
    steps=400 if QUICK else None,
    validations=1 if QUICK else 10,
    validation_episodes=2 if QUICK else 20,
    hyperparameters={"n_envs": 2} if QUICK else {},
)
agents.train(settings, "runs/first", overwrite=True)

# %% [markdown]
# `StarAirFL-Surface-v0` has the same channels, and scores by the paper's bound: a return of 0 would
# be learning over a perfect channel. Read it beside the share of rounds that meet every constraint.

# %%
policies = {
    "trained": "runs/first",
    "untrained": "runs/first/untrained.safetensors",
    "fixed rule": "matched",
    "causal solver": "online",
}
episodes = 2 if QUICK else 20
results = star_bench.compare(policies, "StarAirFL-Surface-v0", episodes=episodes, rounds=ROUNDS)
for name in policies:
    row = results[name]
    print(f"{name:<14} return {row.mean('return'):7.3f}, {row.mean('feasible'):.0%} feasible")
