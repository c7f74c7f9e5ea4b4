"""Prices on energy for a causal policy, from a sample average over the rounds seen so far."""

import numpy as np

from baselines.fast.power.candidates import GROUP, CandidateSet
from baselines.fast.power.prices import adjust_prices, cheapest, damped, evened
from star_env import Scenario
from star_env.physics.bound import ideal_sensitivity
from star_env.plumbing.arrays import Bools, Floats
from star_env.plumbing.jit import kernel

REMEMBERED = 48  # Rounds.
_RESERVE = 0.97  # The share of the energy left that the forecast may use.
_LEAST_VALUE = 1e-9  # Of a whole budget that is not needed.
_FIRST_ITERATIONS, _ITERATIONS = 30, 8  # Of the prices.
_REMEMBERED_SHARE, _PRIOR_SHARE = 0.7, 0.3  # In comparing what is spent with the forecast.


@kernel
def _remember(past: CandidateSet, seen: int, candidates: CandidateSet) -> None:
    """A small set is repeated to fill its row."""
    row, options = seen % REMEMBERED, candidates.floor.shape[1]
    for i in range(past.floor.shape[1]):
        past.contraction[row, i] = candidates.contraction[0, i % options]
        past.floor[row, i] = candidates.floor[0, i % options]
        past.penalty[row, i] = candidates.penalty[0, i % options]
        for u in range(past.power.shape[1]):
            past.power[row, u, i] = candidates.power[0, u, i % options]


@kernel
def _reprice(
    past: CandidateSet,
    seen: int,
    options: int,
    by_contraction: Floats,
    by_floor: Floats,
    energy: Floats,
    average: Floats,
    prices: Floats,
) -> None:
    """Seek the prices at which the rounds left, if like the past, use up the energy."""
    left = len(by_floor)
    samples = min(left, REMEMBERED)
    steps = np.ones(len(prices))
    used = np.empty(len(prices))
    values = np.empty(options)
    for _ in range(_FIRST_ITERATIONS if seen == 1 else _ITERATIONS):
        used.fill(0)
        for sample in range(samples):
            t = int((sample + 0.5) * left / samples)
            like = (seen - 1 - sample % min(seen, REMEMBERED)) % REMEMBERED
            option = cheapest(past, like, by_contraction[t], by_floor[t], prices, values)
            for u in range(len(prices)):
                used[u] += past.power[like, u, option] * left / samples
        adjust_prices(prices, steps, used, energy, _RESERVE if left > 1 else 1.0, average)


@kernel
def _usable(energy: Floats, budget: Floats, time_left: float, spent: Floats) -> Floats:
    """The energy for the forecast: less for a user who is behind, and spends more than forecast."""
    usable = energy.copy()
    for u in range(len(energy)):
        if energy[u] < budget[u] * time_left:
            usable[u] /= max(spent[0, u] / spent[1, u], 1.0)
    return usable


class Forecast:
    """Prices [U] at which the rounds left, if they are like past ones, use up the energy.

    The first `options` of each round's candidates count.
    """

    def __init__(self, scenario: Scenario, options: int) -> None:
        most_options = max(options, 3 * GROUP)
        self._rounds = scenario.rounds
        self._average = scenario.average_power
        self._budget = scenario.rounds * self._average
        self._by_contraction, self._by_floor = ideal_sensitivity(scenario)
        shape = REMEMBERED, most_options
        power = np.zeros((REMEMBERED, scenario.users, most_options))
        self._past = CandidateSet(power, np.zeros(shape), np.zeros(shape), np.zeros(shape))
        # The rows are what was really spent, and what a surface that ignores prices would spend.
        self._spent = np.tile(_PRIOR_SHARE * scenario.average_power, (2, 1))
        self.prices = 0.001 / self._budget
        self.seen = 0  # Rounds.
        self.options = options

    def note(self, candidates: CandidateSet) -> None:
        """Add one round's candidates to the past."""
        _remember(self._past, self.seen, candidates)
        self.seen += 1

    def compare(self, real: Floats, neutral: Floats) -> None:
        """A surface leans on users whose energy is cheap, who then spend more than was forecast."""
        self._spent = _REMEMBERED_SHARE * self._spent + [real, neutral]

    def reprice(self, t: int, ratio: float, energy: Floats, gently: bool = False) -> None:
        before = self.prices.copy()
        by_contraction, by_floor = self._by_contraction[t:] * ratio, self._by_floor[t:]
        usable = _usable(energy, self._budget, 1 - t / self._rounds, self._spent)
        _reprice(
            self._past,
            self.seen,
            self.options,
            by_contraction,
            by_floor,
            usable,
            self._average,
            self.prices,
        )
        if gently and t < self._rounds - 1:
            self.prices = damped(before, self.prices)

    def waive(self, users: Bools) -> None:
        """Make these users' energy all but free."""
        self.prices[users] = _LEAST_VALUE / self._budget[users]

    def widen(self, candidates: CandidateSet, t: int, ratio: float, energy: Floats) -> None:
        """Count all options from now on. The prices so far knew none but the first."""
        self.options = 3 * GROUP
        self.seen *= t > 0
        self.note(candidates)
        self.reprice(t, ratio, energy)
        self.prices = evened(self.prices, self._budget)
