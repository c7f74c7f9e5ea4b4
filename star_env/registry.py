"""The environment ids, and the seeds that are set aside."""

from typing import Any

import gymnasium as gym

from star_env.plumbing import checks
from star_env.scenario import Scenario

EVALUATION_SEEDS = range(10_000, 10_100)
"""The benchmark's episodes. Nothing is trained or tuned on them."""

VALIDATION_SEEDS = range(20_000, 20_100)
"""Episodes for tuning, and for choosing among checkpoints."""

ENVIRONMENTS: dict[str, dict[str, Any]] = {
    "StarAirFL-v0": {},
    "StarAirFL-Paper-v0": {"surface_gain_db": 0, "noise_dbm": -80, "learning_rate": 1e-4},
    "StarAirFL-Blocked-v0": {"direct_link": False},
    "StarAirFL-Surface-v0": {"control": "surface", "order": "adaptive"},
    "StarAirFL-Mix-v0": {
        "control": "mix",
        "order": "adaptive",
        "reward": "none",
        "objective": "low-mse",
        "objective_weight": 3,
    },
    "StarAirFL-Dynamic-v0": {
        "control": "power",
        "order": "adaptive",
        "battery_rounds": 20,
        "buffer": 12,
        "average_power_dbm": 15,
        "learning_rate": 0.1,
        "decay_offset": 9,
    },
    "StarAirFL-Power-v0": {"control": "power"},
    "StarAirFL-Steering-v0": {"control": "steering"},
    "StarAirFL-MIMO-v0": {"bs_antennas": 4, "user_antennas": 2},
    "StarAirFL-Mobile-v0": {"speed": 1.5, "csi_error": 0.002, "sic_residue": 2e-4},
    "StarAirFL-Discrete-v0": {"phase_bits": 2},
    "StarAirFL-Split-v0": {"protocol": "split"},
    "StarAirFL-Large-v0": {
        "elements": 256,
        "noma_users": 6,
        "airfl_users": 10,
        "peak_power_dbm": 13,
        "average_power_dbm": 10,
        "max_mse": 0.002,
    },
}


def register_environments() -> None:
    for env_id, keywords in ENVIRONMENTS.items():
        if env_id not in gym.registry:
            gym.register(
                env_id,
                entry_point="star_env:StarAirFLEnv",
                vector_entry_point="star_env:StarAirFLVectorEnv",
                kwargs=keywords,
            )


def known_id(env_id: str) -> str:
    """The registered spelling of an id."""
    name = env_id.removeprefix("star_env:") if isinstance(env_id, str) else env_id
    return checks.choice("environment", name, ENVIRONMENTS)


def scenario_of(env_id: str, /, **keywords: Any) -> Scenario:
    """The scenario that `gym.make(env_id, **keywords)` would play."""
    return Scenario.from_keywords(ENVIRONMENTS[known_id(env_id)] | keywords)
