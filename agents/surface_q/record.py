"""surface-q: Q-learning on the surface control."""

from typing import Any

from agents.algorithm import Algorithm
from agents.surface_q.agent import SurfaceQAgent
from star_env import Scenario

_STEPS_PER_STINT = 3200
_MOST_ENVS = 1024


def _tuning(scenario: Scenario) -> dict[str, Any]:
    return {
        "steps": 64_000,
        "n_envs": min(max(_STEPS_PER_STINT // scenario.rounds, 1), _MOST_ENVS),
        "learning_rate": 8e-3,
        "batch_size": 256,
        "gradient_steps": 300,
        "buffer_size": 64_000,
    }


SURFACE_Q = Algorithm(
    name="surface-q",
    trainer="agents.surface_q.trainer:SurfaceQTrainer",
    players={"surface-q": SurfaceQAgent},
    env="StarAirFL-v0",
    support=SurfaceQAgent.scenario_support,
    validations=10,
    validation_options={"effort": 0.25},
    tuning=_tuning,
)
