"""How much each round weighs in Υ_T."""

import numpy as np

from star_env import Scenario
from star_env.physics.bound import Recursion, ideal_sensitivity, ideal_terms, round_terms
from star_env.plumbing.arrays import Floats

_TYPICAL_LEVEL = 100.0
_ERROR_SHARES = 0.003, 0.1  # With more, the error outweighs violations.


def posed(scenario: Scenario) -> Scenario:
    """The scenario as the solvers take it. Where learning earns nothing, Υ all but stands still."""
    if scenario.rewards_learning:
        return scenario
    return scenario.replace(learning_rate=1e-12, decay_offset=None)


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
    users = scenario.airfl_users
    small = 1 / _TYPICAL_LEVEL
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


def importance(worths: Floats) -> Floats:
    """Each round's share of a search's effort, with a mean of 1. More effort gains ever less."""
    shares: Floats = worths**0.75 / (worths**0.75).mean()
    return shares


def error_slopes(
    model: Recursion, learning_rate: float, by_contraction: float, by_floor: float
) -> tuple[float, float, float]:
    """Slopes by Λ₃ and Λ₄, as those by the error e = K·mse, by e² and by a²σ².

    Under the MMSE gain, Σϖ = K(1 - e) and Σϖ² = K(1 - e) - a²σ².
    """
    smoothness, convexity, variance, dimension, users, corrected = model
    step = learning_rate / users
    curving = by_contraction * convexity * smoothness * step**2
    by_squares = by_floor * smoothness * step**2 / 2 * variance + curving * (not corrected)
    by_square = curving * users**2 * corrected
    by_error = users * (by_contraction * 2 * convexity * step - by_squares) - 2 * by_square
    return by_error, by_square, by_floor * smoothness * step**2 / 2 * dimension - by_squares


def rate_prices(scenario: Scenario) -> Floats:
    """[U] about what a watt gains through `rate_weight`, if the NOMA users send at P̄."""
    noma = max(scenario.noma_users, 1)
    by_user = scenario.rate_weight / np.log(2) / noma / scenario.average_power
    prices: Floats = by_user * (np.arange(scenario.users) < scenario.noma_users)
    return prices


def least_gain(scenario: Scenario) -> float:
    """What `rate_weight` adds to a round in which each NOMA user has just its `min_rate`."""
    return float(scenario.rate_weight * scenario.min_rates.sum())
