"""The record of surface-q, which learns a model of one round and plans on it."""

from pathlib import Path
from typing import Any

from agents.algorithm import Algorithm, Shipped
from agents.surface_q.agent import SurfaceQAgent
from agents.surface_q.experience import most_episodes
from star_env import Scenario

_STEPS_PER_ITERATION = 3200
_MOST_ENVS = 1024
_MEMORY_SHARE = 8  # By default a batch of episodes takes an eighth of the most that is allowed.
_MANY_USERS = 11  # Midway between the suite's two sizes.
_TASKS = "fixed-order", "surface", "dynamic", "imperfect", "large", "mimo", "mimo-beamformed"
_WEIGHTS = {task: Path(__file__).with_name("weights") / f"{task}.safetensors" for task in _TASKS}
"""For each task of the suite, the one of three training seeds that validated best."""


def _tuning(scenario: Scenario) -> dict[str, Any]:
    most = min(most_episodes(scenario) // _MEMORY_SHARE, _MOST_ENVS)
    return {
        "steps": 64_000,
        "n_envs": max(min(_STEPS_PER_ITERATION // scenario.rounds, most), 1),
        "learning_rate": 8e-3,
        "batch_size": 256,
        "gradient_steps": 300,
        "buffer_size": 64_000,
    }


def _nearest_task(scenario: Scenario) -> str:
    """Weights that keep the fixed order can play the adaptive one, but not the other way round."""
    if scenario.adaptive and scenario.dynamic:
        return "dynamic"
    if scenario.csi_error or scenario.sic_residue:
        return "imperfect"
    if scenario.adaptive:
        return "surface"
    if scenario.antenna_pairs > 1:
        return "mimo" if scenario.control == "surface" else "mimo-beamformed"
    return "large" if scenario.users >= _MANY_USERS else "fixed-order"


SURFACE_Q = Algorithm(
    name="surface-q",
    trainer="agents.surface_q.trainer:SurfaceQTrainer",
    players={"surface-q": SurfaceQAgent},
    env="StarAirFL-v0",
    support=SurfaceQAgent.scenario_support,
    validations=10,
    validation_options={"effort": 0.25},
    tuning=_tuning,
    shipped={
        "surface-q": Shipped(
            about="Plans on a model of one round that it learned from reward. Takes effort.",
            files=list(_WEIGHTS.values()),
            pick=lambda scenario: _WEIGHTS[_nearest_task(scenario)],
        )
    },
)
