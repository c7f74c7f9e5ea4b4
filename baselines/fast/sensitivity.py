"""How much each round counts in the last bound Υ_T. The level S is the AirFL users' SNR."""

import numpy as np

from star_env import Scenario
from star_env.physics.bound import Recursion, ideal_sensitivity, ideal_terms, round_terms
from star_env.plumbing.arrays import Floats

_TYPICAL_LEVEL = 100.0
_LEAST_ERROR_SHARE, _MOST_ERROR_SHARE = 0.003, 0.1  # With more, the error outweighs violations.


def for_solving(scenario: Scenario) -> Scenario:
    """The scenario that a solver plans for. If learning earns nothing, Υ all but stands still."""
    if scenario.rewards_learning:
        return scenario
    return scenario.replace(learning_rate=1e-12, decay_offset=None)


def _terms_at(
    scenario: Scenario, total: float, squares: float, noise: float
) -> tuple[Floats, Floats]:
    """Λ₃ and Λ₄ [T], if each round has this Σϖ, Σϖ² and a²σ²."""
    each = np.ones(scenario.rounds)
    model = Recursion.of(scenario)
    return round_terms(model, scenario.learning_rates(), each * total, each * squares, each * noise)


def round_weights(scenario: Scenario, by_contraction: Floats, by_floor: Floats) -> Floats:
    """[T] the derivative of log Υ_T by each round's 1/S, given its derivatives by Λ₃ and Λ₄."""
    users = scenario.airfl_users
    weight = 1 - 1 / (users * _TYPICAL_LEVEL + 1)
    noisy = _terms_at(scenario, users * weight, users * weight**2, weight**2 / _TYPICAL_LEVEL)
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
        weights = users * (1 - error)
        squares = weights * (1 - noise_share)
        contraction, floor = _terms_at(scenario, weights, squares, weights * noise_share)
        total: Floats = by_contraction * contraction + by_floor * floor
        return total

    by_error = np.maximum(loss(small, 0) - loss(0, 0), 1e-300)
    by_noise = np.maximum(loss(0, small) - loss(0, 0), 1e-300)
    shares: Floats = np.clip(
        by_error / (by_error + by_noise), _LEAST_ERROR_SHARE, _MOST_ERROR_SHARE
    )
    return shares


def ideal_round_weights(scenario: Scenario) -> Floats:
    """[T] the round weights along the path of noise-free FL, which a causal policy can know."""
    by_contraction, by_floor = ideal_sensitivity(scenario)
    return round_weights(scenario, by_contraction, by_floor)


def importance(weights: Floats) -> Floats:
    """[T] each round's share of a search's effort. The shares have a mean of 1."""
    shares: Floats = weights**0.75 / (weights**0.75).mean()
    return shares


def error_slopes(
    model: Recursion, learning_rate: float, by_contraction: float, by_floor: float
) -> tuple[float, float, float]:
    """Turn the derivatives of log Υ_T by a round's Λ₃ and Λ₄ into those by e, e² and a²σ².

    The error is e = K·mse. Under the MMSE gain, Σϖ = K(1 - e) and Σϖ² = K(1 - e) - a²σ².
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
