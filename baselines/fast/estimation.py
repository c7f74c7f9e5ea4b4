"""The size of the estimation error, as a policy can tell it from the estimates alone.

Each coefficient's error has `csi_error` times its mean power, which is averaged over nearby rounds.
"""

from typing import NamedTuple

import numpy as np

from baselines.fast.power.outage import Uncertainty, confidence
from baselines.fast.sensitivity import ideal_round_weights
from baselines.outcomes import has_objective
from star_env import Scenario
from star_env.plumbing.arrays import Bools, Complexes, Floats, Ints

_MEMORY = 48  # Rounds.
_LEAST_WEIGHT = 0.05  # Of the mean. A margin costs energy even in a round that Υ forgets.
_MARGIN_COST = 0.6  # The rise of log(1/S) for a nat of one user's margin.
_GAP_COST = 0.01  # The rise of 1/S for a gap in the order as large as a user's amplitude.
_MOST_GAP = 0.35  # Of a user's root mean square amplitude. A surface can hardly keep wider ones.


class Errors(NamedTuple):
    """The estimation errors of T rounds."""

    variances: Floats  # [T, U, M + 1] of each coefficient, as SNR per watt
    weights: Floats  # [T], the loss for a nat of margin at the level 1
    confidences: Floats  # [T], the standard deviations by which a surface should be safe

    def of_rounds(self, rounds: Ints) -> "Errors":
        return Errors._make(part[rounds] for part in self)

    def under(self, sides: Bools, surfaces: Complexes) -> Uncertainty:
        """What they add up to under surfaces [T, 2, M + 1]."""
        shares = np.abs(surfaces[np.arange(len(sides))[:, None], sides.astype(int)]) ** 2
        return Uncertainty((self.variances * shares).sum(axis=-1), self.weights)


class ErrorTracker:
    """Follows one episode's links, which are in units of the noise."""

    def __init__(self, scenario: Scenario) -> None:
        self._share = scenario.csi_error / (1 - scenario.csi_error)  # Of the estimates' power.
        weights = ideal_round_weights(scenario) * (not has_objective(scenario))
        weights += _LEAST_WEIGHT * weights.mean()
        self._weights = _MARGIN_COST * weights
        costs = weights * _GAP_COST * self._share**0.5
        wanted = [confidence(scenario.infeasible_penalty, cost) for cost in costs]
        self._confidences = np.minimum(wanted, _MOST_GAP / self._share**0.5)
        self._power = np.zeros((scenario.users, scenario.elements + 1))
        self._seen = 0

    def of_round(self, t: int, links: Complexes) -> Errors:
        """From round t's links [1, U, A, M + 1], and those that were shown before."""
        variances = self._share * self._mean_power(links[0])[None]
        return Errors(variances, self._weights[t : t + 1], self._confidences[t : t + 1])

    def of_episode(self, links: Complexes) -> Errors:
        """From all rounds' links [T, U, A, M + 1]. The mean runs backwards and then forwards."""
        backwards = np.array([self._mean_power(one) for one in links[::-1]])
        forwards = np.array([self._mean_power(one) for one in links])
        variances = self._share * (forwards + backwards[::-1]) / 2
        return Errors(variances, self._weights, self._confidences)

    def _mean_power(self, links: Complexes) -> Floats:
        self._seen += 1
        power = (links.real**2 + links.imag**2).mean(axis=1)
        self._power = self._power + (power - self._power) / min(self._seen, _MEMORY)
        return self._power
