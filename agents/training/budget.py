"""Keeping a run to its budget of steps, although it trains in whole iterations."""

import math
from typing import Any

from agents.training.settings import TrainSettings
from star_env.plumbing import checks

UNREMARKED_EXCESS = 0.05
_LEAST_ROUNDS = 200


def iteration_rounds(rounds: int, rollout: int) -> int:
    """Whole rollouts. An iteration starts new episodes, so it must reach their last rounds."""
    return rollout * math.ceil(max(rounds, _LEAST_ROUNDS) / rollout)


def tuned_to_budget(settings: TrainSettings) -> dict[str, Any]:
    """The tuned settings, with fewer environments if whole iterations would exceed the budget."""
    assert settings.steps
    tuned = settings.record.tuned(settings.scenario)
    if not settings.record.uses_sb3 or "n_envs" in settings.hyperparameters:
        return tuned
    rollout = settings.hyperparameters.get("n_steps", tuned.get("n_steps", 1))
    rounds = iteration_rounds(settings.scenario.rounds, checks.whole("n_steps", rollout, 1, 10**7))
    usual = tuned["n_envs"]
    iterations = math.ceil(settings.steps / (usual * rounds))
    if iterations * usual * rounds <= settings.steps * (1 + UNREMARKED_EXCESS):
        return tuned
    fewer = math.ceil(settings.steps / (iterations * rounds))
    # A rollout keeps its number of batches, and a replay buffer its share of random rounds.
    scaled = "batch_size" if "n_steps" in tuned else "learning_starts"
    return tuned | {"n_envs": fewer, scaled: max(tuned[scaled] * fewer // usual, 2)}
