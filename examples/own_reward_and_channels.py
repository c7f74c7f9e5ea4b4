"""Your own reward and your own fading, through training and comparing.

On the command line they are `--wrapper FILE.py:FairRates --set channel_model=FILE.py:nakagami`.
"""

import sys
from typing import Any

import gymnasium as gym
import numpy as np

import agents
import star_bench
import star_env


class FairRates(gym.Wrapper[Any, Any, Any, Any]):
    """Also rewards the lowest of the NOMA users' rates."""

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, float(reward) + 0.01 * info["rates"].min(), terminated, truncated, info


def nakagami(scenario: star_env.Scenario, generator: np.random.Generator) -> star_env.Channels:
    """Nakagami fading with m = 2, in which neighbouring elements' powers correlate by 0.7²."""
    layout, index = star_env.draw_layout(scenario, generator), np.arange(scenario.elements + 1)
    mixing = np.linalg.cholesky(0.7 ** np.abs(index[:, None] - index))
    mixing[-1] = index == index[-1]  # The last link is the direct one, which fades by itself.
    parts = generator.standard_normal((4, scenario.rounds, scenario.users, len(index))) @ mixing.T
    fading = np.sqrt(np.mean(parts**2, axis=0)) * np.exp(1j * np.arctan2(parts[0], parts[1]))
    cascade = layout.cascade[..., None] * fading[..., :-1]
    return star_env.Channels(layout.direct * fading[..., -1], cascade, layout.reflected)


if __name__ == "__main__":
    quick, env = "--quick" in sys.argv, "StarAirFL-Power-v0"
    keywords: dict[str, Any] = {"channel_model": f"{__file__}:nakagami", "order": "adaptive"}
    keywords |= {"rounds": 10} if quick else {}
    settings = agents.TrainSettings(
        env=env,
        keywords=keywords,
        wrapper=FairRates,
        steps=400 if quick else 64_000,
        hyperparameters={"n_envs": 2 if quick else 16},
        validations=4,
        validation_episodes=5,
    )
    agents.train(settings, "runs/fair", overwrite=True)
    policies = ["runs/fair", "runs/fair/untrained.safetensors", "online"]
    results = star_bench.compare(
        policies, env, episodes=2 if quick else 10, wrapper=FairRates, **keywords
    )
    for name in policies:
        print(f"{name:<32} return {results[name].mean('return'):.3f}")
    print(*results.notes)
