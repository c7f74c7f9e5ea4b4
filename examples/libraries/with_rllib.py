# /// script
# dependencies = ["ray[rllib]==2.60.0"]
# ///
"""RLlib's PPO, for a moment. RLlib pins Gymnasium 1.2.2, the oldest that we support.

Ray probes the network as it starts, so `make integrations` gives it nothing but loopback.
"""

import gymnasium as gym
import ray
from ray.rllib.algorithms.ppo import PPOConfig
from ray.tune import register_env

ray.init(num_cpus=1, include_dashboard=False)
register_env("star", lambda keywords: gym.make("star_env:StarAirFL-Mix-v0", **keywords))
config = PPOConfig().environment("star", env_config={"rounds": 20})
config = config.env_runners(num_env_runners=0).training(train_batch_size=400, num_epochs=1)
algorithm = config.build_algo()
assert algorithm.train()["env_runners"]["episode_len_mean"] == 20
algorithm.stop()
ray.shutdown()
