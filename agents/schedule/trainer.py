"""A (μ/μ, λ) evolution strategy with mirrored samples, weighted by rank.

    maximise the mean return over actions [knots, entries] in [−1, 1]

A generation draws pairs of opposite perturbations, plays all candidates on the same new episodes,
and moves to a weighted mean of the better half. The perturbations shrink from one to the next.
"""

from typing import Any

import numpy as np

from agents.schedule.agent import knot_weights
from agents.training.settings import TrainSettings
from agents.training.trainer import training_seed
from star_env import Scenario, StarAirFLVectorEnv
from star_env.controls import action_fields
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array, Floats, Ints

_LAST_NOISE = 0.2  # As a share of the first.
_REACH = 1.3  # A mean beyond the bound of 1 keeps an entry at that bound under most perturbations.

# The sizes of a perturbation's parts.
_BY_GROUP = 0.5
_BY_GROUP_AND_KNOT = 0.8
_BY_ENTRY = 0.3


def _checked_knots(values: object) -> Floats:
    listed: Any = values if checks.is_list(values) else [values]
    knots = np.array([checks.number("Each of knots", value, 0, 1) for value in listed], float)
    if not len(knots) or (np.diff(knots) <= 0).any():
        raise ValueError(
            f"knots must be rising shares of the rounds, as [0, 0.7, 1], not {values}."
        )
    return knots


def _groups(scenario: Scenario) -> Ints:
    """[entries] a number that entries share if they are of one field and one kind of user."""
    fields = action_fields(scenario)
    groups = np.zeros(fields.size, np.int64)
    for index, (name, entries) in enumerate(fields.read(groups).items()):
        entries[...] = 2 * index
        if fields.axes[name] == ("users",):
            entries[scenario.noma_users :] += 1
    return groups


class ScheduleTrainer:
    def __init__(self, settings: TrainSettings, tuned: dict[str, Any]) -> None:
        assert settings.steps
        chosen = tuned | dict(settings.hyperparameters)
        scenario = settings.scenario
        self._seed = settings.seed
        self._knots = _checked_knots(chosen["knots"])
        self._noise_std = checks.number("noise_std", chosen["noise_std"], 1e-6, 2)
        self._population = checks.whole("population", chosen["population"], 2, 1024)
        if self._population % 2:
            raise ValueError(f"population must be even, for pairs, not {self._population}.")
        self._episodes = checks.whole("episodes", chosen["episodes"], 1, 1024)

        self.steps_per_iteration = self._population * self._episodes * scenario.rounds
        self.iterations = max(settings.steps // self.steps_per_iteration, 1)
        self._envs = StarAirFLVectorEnv(self._population, **scenario.keywords())
        self._by_round = knot_weights(self._knots, np.arange(scenario.rounds) / scenario.rounds)
        self._groups = _groups(scenario)
        self._mean = np.zeros((len(self._knots), len(self._groups)))

    def _perturbations(self, generator: np.random.Generator) -> Floats:
        """[population, knots, entries]. Like entries move together, so few directions matter."""
        pairs = self._population // 2
        knots, entries = self._mean.shape
        groups = self._groups.max() + 1
        shared = generator.normal(0, _BY_GROUP, (pairs, 1, groups))
        shared = shared + generator.normal(0, _BY_GROUP_AND_KNOT, (pairs, knots, groups))
        drawn = shared[..., self._groups] + generator.normal(0, _BY_ENTRY, (pairs, 1, entries))
        return np.concatenate([drawn, -drawn])

    def _returns(self, candidates: Floats, seed: int) -> Floats:
        """[population] on one episode."""
        self._envs.reset(seed=[seed] * self._population)
        returns = np.zeros(self._population)
        for weights in self._by_round:
            returns += self._envs.step(weights @ candidates)[1]
        return returns

    def iteration(self, index: int) -> dict[str, float]:
        first_seed = training_seed(self._seed, index)
        noise_std = self._noise_std * _LAST_NOISE ** (index / self.iterations)
        steps = noise_std * self._perturbations(np.random.default_rng(first_seed))
        candidates = (self._mean + steps).clip(-1, 1)
        seeds = range(first_seed, first_seed + self._episodes)
        returns = np.mean([self._returns(candidates, seed) for seed in seeds], axis=0)

        parents = self._population // 2
        weights = np.log((parents + 0.5) / np.arange(1, parents + 1))
        best = np.argsort(-returns, kind="stable")[:parents]
        move = np.average(steps[best], axis=0, weights=weights)
        self._mean = (self._mean + move).clip(-_REACH, _REACH)
        return {"train/return": float(returns.mean())}

    def export(self) -> tuple[dict[str, Any], dict[str, Array]]:
        return {"kind": "schedule"}, {"knots": self._knots, "actions": self._mean.clip(-1, 1)}

    def state_dict(self) -> dict[str, Any]:
        return {"mean": self._mean.tolist()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._mean = np.array(state["mean"])
