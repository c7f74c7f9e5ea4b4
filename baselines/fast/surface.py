"""The surface search, set up for a scheme and told what energy costs."""

import numpy as np

from baselines.schemes import Scheme, equal_powers
from star_env import Scenario
from star_env.controls.search import Codebook, Goal, make_codebook, search_surface
from star_env.physics.bound import Recursion, ideal_sensitivity, ideal_terms, round_terms
from star_env.physics.levels import least_level, needs, sinr_targets
from star_env.physics.protocols import surface_protocol
from star_env.plumbing.arrays import Bools, Complexes, Floats, Ints
from star_env.plumbing.jit import kernel

_PHASES = 32
_TYPICAL_LEVEL = 100.0
_LEAST_PRICE_SHARE = 0.2
_ERROR_SHARES = 0.003, 0.1  # With more, the error outweighs violations.
_RESTARTS_PER_ROUND, _MOST_RESTARTS, _RESCUES = 2.5, 24, 120


def worth(scenario: Scenario, by_contraction: Floats, by_floor: Floats) -> Floats:
    """[T] the derivative of log Υ_T by each round's 1/S, from those by its Λ₃ and Λ₄."""
    users = scenario.airfl_users
    weight = 1 - 1 / (users * _TYPICAL_LEVEL + 1)
    sums = users * weight, users * weight**2, weight**2 / _TYPICAL_LEVEL
    noisy = round_terms(
        Recursion.of(scenario),
        scenario.learning_rates(),
        *(np.full(scenario.rounds, x) for x in sums),
    )
    contraction, floor = np.subtract(noisy, ideal_terms(scenario)) * _TYPICAL_LEVEL
    slope: Floats = np.maximum(by_contraction * contraction + by_floor * floor, 1e-15)
    return slope


def error_shares(scenario: Scenario) -> Floats:
    """[T] under fixed powers, how much the aggregation error weighs in Υ_T against the noise.

    Unequal users slow every round, while noise matters only in the rounds that Υ remembers.
    """
    users, small = scenario.airfl_users, 1 / _TYPICAL_LEVEL
    by_contraction, by_floor = ideal_sensitivity(scenario)

    def loss(error: float, noise_share: float) -> Floats:
        sums = users * (1 - error) * np.array([1, 1 - noise_share, noise_share])
        contraction, floor = round_terms(
            Recursion.of(scenario),
            scenario.learning_rates(),
            *(np.full(scenario.rounds, x) for x in sums),
        )
        total: Floats = by_contraction * contraction + by_floor * floor
        return total

    by_error, by_noise = (
        np.maximum(loss(*point) - loss(0, 0), 1e-300) for point in ((small, 0), (0, small))
    )
    shares: Floats = np.clip(by_error / (by_error + by_noise), *_ERROR_SHARES)
    return shares


def ideal_worth(scenario: Scenario) -> Floats:
    """Each round's worth along the path of noise-free FL, which a causal policy can know."""
    return worth(scenario, *ideal_sensitivity(scenario))


def restarts(worths: Floats, effort: float) -> Ints:
    """Each round's number of restarts: most go to the rounds that weigh most in Υ."""
    share = worths**0.75 / (worths**0.75).mean()
    counts: Ints = (np.minimum(share * _RESTARTS_PER_ROUND, _MOST_RESTARTS) * effort).astype(int)
    return counts


def rescues(effort: float) -> int:
    """The further restarts allowed for a round whose surface violates a constraint."""
    return round(_RESCUES * effort)


@kernel
def _search_rounds(
    links: Complexes,
    sides: Bools,
    book: Codebook,
    goal: Goal,
    need: Floats,
    price: Floats,
    kicks: Ints,
    rescues: int,
    warm: bool,
    choice: Ints,
) -> None:
    for t in range(len(links)):
        own = Goal(goal.noma, need[t], price[t], goal.power, goal.least_level, goal.order_margin)
        search_surface(links[t], sides[t], book, own, kicks[t], rescues, warm, choice[t])


class SurfaceSearch:
    def __init__(self, scenario: Scenario, scheme: Scheme, margin: float = 1.0) -> None:
        self.scenario, self._average_power = scenario, scenario.average_power
        self.need = needs(scenario, margin)
        entries = surface_protocol(scenario).codebook(_PHASES)
        if scheme.surface == "random":
            entries = np.eye(2, dtype=complex)
        self._book = make_codebook(
            entries, scenario.elements, scheme.fixed_modes(scenario.elements)
        )
        power, targets = np.zeros(0), np.zeros(scenario.users)
        if scheme.equal_power:
            power, targets[: scenario.noma_users] = equal_powers(scenario), sinr_targets(scenario)
        self._goal = Goal(
            scenario.noma_users, targets, 0 * targets, power, least_level(scenario), margin
        )

    def __call__(
        self,
        links: Complexes,
        sides: Bools,
        prices: Floats,
        kicks: Ints,
        rescues: int,
        start: Ints | None = None,
        need: Floats | None = None,
    ) -> Ints:
        """Codebook indices [T, M]. `prices` [T, U] are per watt, in units of the round's worth."""
        need = np.zeros(sides.shape) + (self.need if need is None else need)
        load = (
            0 * need + self._goal.need if len(self._goal.power) else need / self.scenario.peak_power
        )
        choice = (
            np.zeros((len(links), self.scenario.elements), int) if start is None else start.copy()
        )
        # A user whose energy were free would be pushed to its peak in every round, and run dry.
        dearest = (prices * self._average_power).max(axis=-1, keepdims=True)
        prices = np.maximum(prices, _LEAST_PRICE_SHARE * dearest / self._average_power)
        weights = np.minimum(prices * need, 1e12)
        if len(self._goal.power):
            weights[:, 0] = error_shares(self.scenario)
        scaled = links * self.scenario.noise_power**-0.5
        settings = load, weights, kicks, rescues, start is not None
        _search_rounds(scaled, sides, self._book, self._goal, *settings, choice)
        return choice

    def coefficients(self, choice: Ints) -> Complexes:
        """[T, 2, M + 1]."""
        coefficients = np.ones((len(choice), 2, choice.shape[1] + 1), complex)
        coefficients[..., :-1] = self._book.entries[:, choice].swapaxes(0, 1)
        return coefficients

    def nearest(self, coefficients: Complexes) -> Ints:
        """The codebook indices [T, M] that come closest to coefficients [T, 2, M + 1]."""
        fit = np.einsum("tsm,sc->tmc", coefficients[..., :-1].conj(), self._book.entries)
        choice: Ints = np.ascontiguousarray(fit.real.argmax(axis=-1))
        return choice
