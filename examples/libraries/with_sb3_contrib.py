# /// script
# dependencies = ["sb3-contrib==2.9.2"]
# ///
"""sb3-contrib's recurrent PPO, for a moment. `compare` carries its state through an episode."""

from sb3_contrib import RecurrentPPO

import agents
import star_bench

envs = agents.StarVecEnv("StarAirFL-Mix-v0", 4, rounds=20)
model = RecurrentPPO("MlpLstmPolicy", envs, n_steps=40, batch_size=80, n_epochs=1).learn(160)
results = star_bench.compare({"lstm": model}, "StarAirFL-Mix-v0", episodes=2, rounds=20)
assert results["lstm"].mean("bound_ratio") > 1
