"""Settings for RL Baselines3 Zoo: `--conf-file agents.zoo.ppo`, `.sac`, `.td3` or `.ddpg`."""

from typing import Any

from agents.catalogue import ALGORITHMS
from star_env.registry import ENVIRONMENTS, scenario_of

__all__: list[str] = []


def _translated(algorithm: str, env_id: str) -> dict[str, Any]:
    scenario = scenario_of(env_id)
    settings = ALGORITHMS[algorithm].tuned(scenario)
    settings.pop("phasor_mix", None)  # The Zoo's saved models could not be played without it.
    settings.pop("mse_reward", None)  # The one id with the mix control has that reward already.
    if price := settings.pop("energy_price", None):
        settings["vec_env_wrapper"] = [{"agents.EnergyPrice": {"price": price}}]
    return settings | {
        "policy": "MlpPolicy",
        "n_timesteps": ALGORITHMS[algorithm].budget(scenario),
        "learning_rate": f"lin_{settings['learning_rate']}",
        "policy_kwargs": repr(settings["policy_kwargs"]),
        "normalize": True,
        **({"noise_type": "normal"} if "noise_std" in settings else {}),
    }


def zoo_settings(algorithm: str) -> dict[str, dict[str, Any]]:
    """The tuned settings in the Zoo's words, for each id."""
    return {env_id: _translated(algorithm, env_id) for env_id in ENVIRONMENTS}
