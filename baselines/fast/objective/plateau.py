"""A slope for the search where an objective is flat, as (x)⁺ and a step are.

    guided value = value + slope · (reach - distance)  on the lowest plateau

1. Random outcomes show in which quantities the objective has plateaus, and which way is better.
   Together these give one uphill direction in the rates, log powers, log gains and log MSE.
2. For each candidate, bisection along that direction finds the distance to a higher value.
3. The slope is what the objective gains in one unit beyond an edge. So (x)⁺ is searched as x is.
4. On a higher plateau, a candidate earns part of the next step as it comes nearer to it.

Only the search uses the guided value. The plans that it proposes are judged by the true one.
"""

import numpy as np

from baselines.outcomes import Value
from star_env import Scenario
from star_env.physics.objectives import Outcome
from star_env.plumbing.arrays import Bools, Floats

PLATEAU_NOTE = (
    "In most rounds its search ended where the objective is flat, so a better plan may exist. "
    "Give the objective a slope there, as in max(x, 0.1·x) for max(x, 0), or lower its threshold."
)

_SAMPLES = 256
_REACH = 16.0  # In bit/s/Hz for a rate, and in doublings for the other quantities.
_NEAR = 0.002
_BISECTIONS = 8
_AGREEMENT = 0.5  # A quantity has a better way if three in four of its changes agree on it.


class Plateaus:
    """Where an objective is flat, and how far it is to a higher value.

    A point [N + 2U + 1] is an outcome's rates, and then log₂ of its powers, gains and MSE.
    """

    def __init__(self, scenario: Scenario, value: Value) -> None:
        self._scenario = scenario
        self._value = value
        samples, others = _random_points(scenario), _random_points(scenario, seed=1)
        values = self._at(samples)
        self._uphill = np.zeros(samples.shape[1])
        self._flat_in = np.zeros(samples.shape[1])
        for i, axis in enumerate(np.eye(samples.shape[1])):
            change = others[:, i] - samples[:, i]
            votes = np.sign((self._at(samples + np.outer(change, axis)) - values) * change)
            if votes.any() and (self._at(samples + _NEAR * axis) == values).any():
                agreement = votes.sum() / np.count_nonzero(votes)
                self._uphill[i] = np.sign(agreement) * (abs(agreement) > _AGREEMENT)
                self._flat_in[i] = self._uphill[i] or 1
        flat = self._flat(samples, values) & (self._flat_in.any() or np.ptp(values) == 0)
        self.exist = bool(flat.any())
        distances = self._distances(samples, values)
        rises = self._along(samples, distances + 1) - values
        rises = rises[flat & (rises > 0)]
        self.slope = float(np.median(rises)) if len(rises) else 0.0

    def guided(self, outcome: Outcome, feasible: Bools) -> Floats:
        """The guided value [B]. Its bonus is never negative, and only a feasible round has it."""
        points = _points(outcome)
        values = self._at(points)
        bonus = np.full(len(points), self.slope * _REACH)
        if (flat := self._flat(points, values)).any():
            points, values = points[flat], values[flat]
            distances = self._distances(points, values)
            next_step = np.maximum(self._along(points, distances) - values, 0)
            lowest = self._lowest(points, values)
            bonus[flat] += np.where(lowest, -self.slope * distances, next_step / (2 + distances))
        return self._value(outcome, feasible) + bonus * feasible

    def on_lowest(self, outcome: Outcome) -> Bools:
        """[B] whether each outcome is on a plateau that has nothing lower behind it."""
        points = _points(outcome)
        values = self._at(points)
        return self._flat(points, values) & self._lowest(points, values)

    def _flat(self, points: Floats, values: Floats) -> Bools:
        flat: Bools = self._at(points + _NEAR * self._flat_in) == values
        return flat

    def _lowest(self, points: Floats, values: Floats) -> Bools:
        return self._at(points - _REACH * self._uphill) >= values

    def _distances(self, points: Floats, values: Floats) -> Floats:
        """How far uphill the value rises. Bisecting the square root is finest near the edge."""
        root = np.zeros(len(points))
        for width in 0.5 ** np.arange(1, _BISECTIONS + 1):
            root += width * (self._along(points, _REACH * (root + width) ** 2) <= values)
        distances: Floats = _REACH * (root + width) ** 2
        return distances

    def _along(self, points: Floats, distances: Floats) -> Floats:
        return self._at(points + distances[:, None] * self._uphill)

    def _at(self, points: Floats) -> Floats:
        """The value, with the rates and powers kept to what a user can have."""
        noma, users = self._scenario.noma_users, self._scenario.users
        linear = np.exp2(points[:, noma:])
        outcome = Outcome(
            rates=np.maximum(points[:, :noma], 0),
            power=np.minimum(linear[:, :users], self._scenario.peak_power),
            gain=linear[:, users:-1],
            mse=linear[:, -1] * bool(self._scenario.airfl_users),
        )
        return self._value(outcome, np.ones(len(points), bool))


def _points(outcome: Outcome) -> Floats:
    positive = np.column_stack([outcome.power, outcome.gain, outcome.mse])
    return np.hstack([outcome.rates, np.log2(positive + 1e-300)])


def _random_points(scenario: Scenario, seed: int = 0) -> Floats:
    """Outcomes from poor to far better than most rounds allow. The rates rise together."""
    draw = np.random.default_rng(seed).uniform
    shape = _SAMPLES, scenario.users
    level = draw(0, _REACH, (_SAMPLES, 1))
    outcome = Outcome(
        rates=level * draw(0.3, 1.7, (_SAMPLES, scenario.noma_users)),
        power=scenario.peak_power * np.exp2(-draw(0, _REACH, shape)),
        gain=scenario.noise_power / scenario.peak_power * np.exp2(draw(0, 2 * _REACH, shape)),
        mse=scenario.max_mse * np.exp2(-draw(0, _REACH, _SAMPLES)),
    )
    return _points(outcome)
