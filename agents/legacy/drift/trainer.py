"""An evolution strategy on the return. Each pair of opposite trials plays the same episode."""

import math
from typing import Any

import numpy as np

from agents.legacy.drift.agent import FEATURES, Corrected
from agents.training.settings import TrainSettings
from agents.training.trainer import training_seed
from baselines.fast.drift import CORRECTIONS, TUNED, Drift
from star_env import StarAirFLEnv
from star_env.plumbing.arrays import Array, Floats

_PAIRS = 16
_SPREAD = 0.08
_STEP = 0.06
_MOMENTUM = 0.6


class DriftTrainer:
    def __init__(self, settings: TrainSettings, tuned: dict[str, Any]) -> None:
        assert settings.steps
        self._seed = settings.seed
        self._env = StarAirFLEnv(**settings.scenario.keywords())
        self._drift = TUNED["priced"]  # The tuned quadratic, with one search in each round.
        self._weights = np.zeros((len(CORRECTIONS), FEATURES))
        self._velocity = 0 * self._weights
        self.steps_per_iteration = 2 * _PAIRS * settings.scenario.rounds
        self.iterations = math.ceil(settings.steps / self.steps_per_iteration)

    def _return(self, weights: Floats, seed: int) -> float:
        policy = Corrected(self._env.scenario, self._drift)
        total = 0.0
        observation, _ = self._env.reset(seed=seed)
        for _ in range(self._env.scenario.rounds):
            observation, reward, *_ = self._env.step(policy.decide(weights, observation))
            total += reward
        return total

    def iteration(self, index: int) -> dict[str, float]:
        first = training_seed(self._seed, index)
        trials = np.random.default_rng(first).standard_normal((_PAIRS, *self._weights.shape))
        returns = np.zeros((_PAIRS, 2))
        for pair, change in enumerate(_SPREAD * trials):
            returns[pair, 0] = self._return(self._weights + change, first + pair)
            returns[pair, 1] = self._return(self._weights - change, first + pair)
        slope = np.tensordot(returns[:, 0] - returns[:, 1], trials, 1)
        # Without normalising, one violation would outweigh an iteration.
        slope /= np.sqrt(np.mean(slope**2)) + 1e-300
        self._velocity = _MOMENTUM * self._velocity + (1 - _MOMENTUM) * slope
        self._weights = self._weights + _STEP * (1 - index / self.iterations) * self._velocity
        return {"train/return": float(returns.mean())}

    def export(self) -> tuple[dict[str, Any], dict[str, Array]]:
        return {"kind": "drift", "drift": self._drift._asdict()}, {"corrections": self._weights}

    def state_dict(self) -> dict[str, Any]:
        return {
            "drift": list(self._drift),
            "arrays": [self._weights.tolist(), self._velocity.tolist()],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._drift = Drift(*state["drift"])
        self._weights, self._velocity = np.array(state["arrays"])
