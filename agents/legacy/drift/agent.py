"""Learned corrections to `lyapunov`'s quadratic. The solver still chooses surface and powers.

The quadratic stands for the value of the state after a round. Here each user's weights and targets
are linear in what `lyapunov` passes over, such as whether its harvest is rich.
"""

from typing import NamedTuple

import numpy as np

from agents.saved import Agent, Saved
from baselines.fast.drift import Drift, DriftEpisode
from baselines.policy import not_reset
from baselines.support import Support
from star_env import Scenario
from star_env.controls import observation_fields
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array, Floats, Ints
from star_env.plumbing.jit import kernel

FEATURES = 10
_UNITS = np.array([1.0, 0.25, 1.0, 0.25])  # A target is a share, and moves less than a log weight.
_TYPICAL_STRENGTH = -0.62  # As an observation entry.


class _Places(NamedTuple):
    """The indices of the observation's fields with these names."""

    link_snr: Ints
    energy: Ints
    time_left: Ints
    harvest: Ints
    queue: Ints
    arrivals: Ints


@kernel
def _corrections(weights: Floats, observation: Floats, places: _Places) -> Floats:
    """[4, U] from weights [4, FEATURES]."""
    strength = observation[places.link_snr]
    queues = observation[places.queue]
    time_left = observation[places.time_left[0]]
    mean_strength = strength.mean()
    count = len(strength)
    noma = len(queues)
    corrections = np.zeros((len(weights), count))
    for u in range(count):
        features = (
            1.0,
            1.0 if u < noma else -1.0,
            observation[places.harvest[u]],
            observation[places.arrivals[u]] if u < noma else 0.0,
            4 * (strength[u] - mean_strength),
            6 * (mean_strength - _TYPICAL_STRENGTH),
            3 * (observation[places.energy[u]] - 0.6),
            3 * ((queues[u] if u < noma else queues.mean()) - 0.4),
            3 * (time_left - 0.4),
            2 * np.exp(-12 * time_left),
        )
        for row in range(len(weights)):
            for i in range(FEATURES):
                corrections[row, u] += weights[row, i] * features[i] * _UNITS[row]
    return corrections


class Corrected:
    """Decisions in one scenario, under any weights."""

    def __init__(self, scenario: Scenario, drift: Drift) -> None:
        self._episode = DriftEpisode(scenario, drift, "priced", 1.0)
        fields = observation_fields(scenario)
        self._size = fields.size
        indices = fields.read(np.arange(fields.size))
        self._places = _Places._make(indices[name] for name in _Places._fields)

    def decide(self, weights: Floats, observation: Array) -> Array:
        entries = checks.finite_array("observation", observation, (self._size,)).astype(float)
        return self._episode.decide(entries, _corrections(weights, entries, self._places))


class DriftAgent(Agent):
    """For any number of elements and users."""

    built_in_aids = ("drift solver",)
    scenario_support = Support(
        name="drift-es", control="full", system="refused", batteries_and_queues="required"
    )

    def __init__(self, saved: Saved) -> None:
        super().__init__(saved)
        self.solver = "drift-es, fast"
        self._corrected: Corrected | None = None

    def prepare(self, scenario: Scenario) -> None:
        self._corrected = Corrected(scenario, Drift(**self.saved.network["drift"]))

    def __call__(self, observation: Array) -> Array:
        if self._corrected is None:
            raise not_reset()
        if np.ndim(observation) > 1:
            return np.stack([self(row) for row in observation])
        return self._corrected.decide(self.saved.weights["corrections"], observation)
