"""An evolution strategy with mirrored samples, which follows an estimate of the return's gradient.

    maximise the mean return over actions [knots, entries] in [−1, 1]

A generation draws pairs of opposite perturbations, and each pair plays a new episode of its own.
Each knot then moves along each perturbation by how much more that earned than its opposite, from
the first round in which the knot acts. Perturbations and moves shrink over the generations. The
first few move all knots as one, to find the best constant action.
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

_FIRST_STEP = 0.6  # In standard deviations of the perturbations.
_LEAD_EXPONENT = 0.75  # At 1, rare penalties drown all else. At 0.5, they are overlooked.
_TIED = 0.25  # The share of the generations in which all knots move as one.
_REACH = 1.3  # A mean beyond the bound of 1 keeps an entry at that bound under most perturbations.

# The last generation's perturbations and step, as shares of the first one's.
_LAST_NOISE = 0.4
_LAST_STEP = 0.25  # Short steps average over the luck of several generations' episodes.

# Returns are noisy, so perturbations keep to few directions: like entries mostly agree.
# These are what an entry adds to its group's noise of 1.
_OWN_POWER_NOISE = 0.15
_OWN_NOISE = 0.6  # The surface may have to favour some users.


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

        self.steps_per_iteration = self._population * scenario.rounds
        self.iterations = max(settings.steps // self.steps_per_iteration, 1)
        self._envs = StarAirFLVectorEnv(self._population, **scenario.keywords())
        self._by_round = knot_weights(self._knots, np.arange(scenario.rounds) / scenario.rounds)
        self._groups = _groups(scenario)
        self._mean = np.zeros((len(self._knots), len(self._groups)))

    def _perturbations(self, generator: np.random.Generator, knots: int) -> Floats:
        """[pairs, knots, entries]."""
        pairs = self._population // 2
        entries = len(self._groups)
        shared = generator.standard_normal((pairs, knots, self._groups.max() + 1))
        own_noise = np.where(self._groups < 2, _OWN_POWER_NOISE, _OWN_NOISE)  # `power` is first.
        return shared[..., self._groups] + generator.normal(0, own_noise, (pairs, knots, entries))

    def _rewards(self, candidates: Floats, first_seed: int) -> Floats:
        """[population, T]. The second half plays the same episodes as the first."""
        self._envs.reset(seed=2 * [first_seed + pair for pair in range(self._population // 2)])
        return np.stack([self._envs.step(weights @ candidates)[1] for weights in self._by_round], 1)

    def iteration(self, index: int) -> dict[str, float]:
        first_seed = training_seed(self._seed, index)
        progress = index / self.iterations
        noise_std = self._noise_std * _LAST_NOISE**progress
        has_acted = self._by_round.cumsum(axis=0) > 0  # [T, knots]
        if progress < _TIED:
            has_acted = np.ones((len(has_acted), 1), bool)
        generator = np.random.default_rng(first_seed)
        steps = noise_std * self._perturbations(generator, knots=has_acted.shape[1])
        candidates = (self._mean + np.concatenate([steps, -steps])).clip(-1, 1)
        rewards = self._rewards(candidates, first_seed)

        forwards, backwards = np.split(rewards, 2)
        leads = (forwards - backwards) @ has_acted  # [pairs, knots]
        weights = np.sign(leads) * np.abs(leads) ** _LEAD_EXPONENT
        weights /= np.linalg.norm(weights, axis=0) + 1e-300
        move = _FIRST_STEP * _LAST_STEP**progress * np.einsum("pk,pke->ke", weights, steps)
        self._mean = (self._mean + move).clip(-_REACH, _REACH)
        return {"train/return": float(rewards.sum(axis=1).mean())}

    def export(self) -> tuple[dict[str, Any], dict[str, Array]]:
        return {"kind": "schedule"}, {"knots": self._knots, "actions": self._mean.clip(-1, 1)}

    def state_dict(self) -> dict[str, Any]:
        return {"mean": self._mean.tolist()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._mean = np.array(state["mean"])
