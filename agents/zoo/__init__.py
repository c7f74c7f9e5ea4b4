"""Settings for RL Baselines3 Zoo: `--conf-file agents.zoo.ppo`, `.sac` or `.td3`."""

from typing import Any

from agents.settings import DEFAULT_STEPS, STOCK
from star_env.registry import ENVIRONMENTS

__all__: list[str] = []


def zoo_settings(algorithm: str) -> dict[str, dict[str, Any]]:
    """The tuned settings in the Zoo's words, for each id."""
    settings = STOCK[algorithm] | {
        "policy": "MlpPolicy",
        "n_timesteps": DEFAULT_STEPS[algorithm],
        "learning_rate": f"lin_{STOCK[algorithm]['learning_rate']}",
        "policy_kwargs": repr(STOCK[algorithm]["policy_kwargs"]),
        "normalize": True,
    }
    if "noise_std" in settings:
        settings["noise_type"] = "normal"
    return {env_id: dict(settings) for env_id in ENVIRONMENTS}
