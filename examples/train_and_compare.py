# %% [markdown]
# # Train an agent, and compare it
#
# PPO learns to set the surface from reward alone. It then plays the same episodes as its untrained
# self and as two solvers. This takes about two minutes, and needs the extra `train`.

# %%
import sys

import agents
import star_bench

QUICK = "--quick" in sys.argv
ENV, ROUNDS = "StarAirFL-Surface-v0", 10 if QUICK else 200

# %% [markdown]
# Training keeps the agent that validates best, and draws `learning-curve.png`.

# %%
settings = agents.TrainSettings(
    env=ENV,
    keywords={"rounds": ROUNDS},
    algorithm="surface-ppo",
    steps=800 if QUICK else 64_000,
    validations=5,
    hyperparameters={
        "n_envs": 4 if QUICK else 32,
        "batch_size": 20 if QUICK else 160,
        "learning_rate": 1e-3,
    },
)
agents.train(settings, "runs/first", overwrite=True)

# %% [markdown]
# A return of 0 would be learning over a perfect channel. Always read it beside the share of rounds
# that meet every constraint.

# %%
policies = {
    "trained": "runs/first",
    "untrained": "runs/first/untrained.safetensors",
    "causal solver": "online",
    "random phases": "random-ris:solver=fast",
}
results = star_bench.compare(policies, ENV, episodes=2 if QUICK else 20, rounds=ROUNDS)
for name in policies:
    row = results[name]
    print(f"{name:<14} return {row.mean('return'):7.3f}, {row.mean('feasible'):.0%} feasible")
