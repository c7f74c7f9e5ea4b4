"""The convergence results of Ni, Liu, Eldar, Yang and Tian (arXiv 2106.08592).

`weights` are the ϖ, [K] for a round or [T, K] for an episode, and `noise` is a²σ², a number or
[T]. As printed, Lemma 1 and what follows from it drop the cross terms of E‖Σ ϖₖgₖ‖², and can lie
below the true gap; `corrected=True` keeps them. docs/departures.md says where each one holds.
"""

import numpy as np
from numpy.typing import ArrayLike

from star_env.physics.bound import Recursion, round_terms, unroll
from star_env.plumbing import checks
from star_env.plumbing.arrays import Floats
from star_env.tasks.catalogue import BoundConstants

__all__ = ["corollary_1", "corollary_2", "lemma_1", "theorem_1"]


def _by_round(name: str, value: ArrayLike, rounds: int) -> Floats:
    array = checks.numeric_array(name, value)
    array = checks.finite_array(
        name, np.full(rounds, array) if array.ndim == 0 else array, (rounds,)
    )
    if (array < 0).any():
        raise ValueError(f"{name} cannot be negative.")
    return array.astype(float)


def _weights(value: ArrayLike) -> Floats:
    weights = checks.numeric_array("weights", value)
    if weights.ndim != 2 or not weights.size:
        raise ValueError(f"weights must have shape [rounds, users], not {weights.shape}.")
    return checks.finite_array("weights", weights, weights.shape).astype(float)


def _terms(
    constants: BoundConstants,
    weights: Floats,
    noise: ArrayLike,
    learning_rate: ArrayLike,
    corrected: bool,
) -> tuple[Floats, Floats]:
    rounds, users = weights.shape
    return round_terms(
        Recursion.with_constants(constants, users, corrected),
        _by_round("learning_rate", learning_rate, rounds),
        weights.sum(axis=1),
        (weights**2).sum(axis=1),
        _by_round("noise", noise, rounds),
    )


def lemma_1(
    constants: BoundConstants,
    weights: ArrayLike,
    noise: float,
    learning_rate: float,
    *,
    gap: float,
    squared_gradient: float,
    corrected: bool = False,
) -> float:
    """The bound on the expected gap after one round, from the gap and ‖∇F‖² before it."""
    contraction, floor = _terms(
        constants, _weights(np.asarray(weights)[None]), noise, learning_rate, corrected
    )
    return float(
        gap - (1 - contraction[0]) / (2 * constants.convexity) * squared_gradient + floor[0]
    )


def theorem_1(
    constants: BoundConstants,
    weights: ArrayLike,
    noise: ArrayLike,
    learning_rate: ArrayLike,
    *,
    corrected: bool = False,
) -> Floats:
    """Υ₀ to Υ_T, [T + 1]."""
    contractions, floors = _terms(constants, _weights(weights), noise, learning_rate, corrected)
    return unroll(float(constants.initial_gap), contractions, floors)


def corollary_1(
    constants: BoundConstants,
    weights: ArrayLike,
    noise: ArrayLike,
    learning_rate: float,
    decay_offset: float,
    *,
    corrected: bool = False,
) -> Floats:
    """The O(1/t) bound ξ / (t + 1 + ν) after 0 to T rounds, [T + 1].

    Round t has λ = Γ / (t + ν), with ν = `decay_offset` and Γ = `learning_rate`·(1 + ν), as under
    the scenario keywords of those names. The paper's ξ holds the last gap; here the bound takes
    its place. Raises ValueError outside the corollary's conditions.
    """
    weights = _weights(weights)
    offset = checks.number("decay_offset", decay_offset, 1e-6, 1e9)
    scale, mu = learning_rate * (1 + offset), constants.convexity
    if mu * scale <= 1:
        raise ValueError(
            f"Corollary 1 needs learning_rate·(1 + decay_offset) > 1/μ = {1 / mu:g}, not {scale:g}."
        )
    clock = np.arange(1, len(weights) + 2) + offset
    rates = scale / clock[:-1]
    contractions, floors = _terms(constants, weights, noise, rates, corrected)
    if (contractions > 1 - mu * rates + 1e-12).any():
        raise ValueError(
            "Corollary 1 needs Λ₃ ≤ 1 - μλ in each round. "
            "Lower the learning rate, or raise the weights."
        )
    noise_terms = floors * clock[:-1] ** 2 / (mu * scale - 1)
    return np.maximum.accumulate([clock[0] * constants.initial_gap, *noise_terms]) / clock


def corollary_2(
    constants: BoundConstants, squared_bias: ArrayLike, mse: ArrayLike, learning_rate: float
) -> Floats:
    """The bound from the aggregation error ε after 0 to T rounds, [T + 1].

    `squared_bias` is ‖E ε‖² and `mse` is E‖ε‖², both [T]. Needs λ ≤ 1 / (2 + L).
    """
    smoothness, rounds = constants.smoothness, np.size(mse)
    rate = checks.number("learning_rate, for Corollary 2,", learning_rate, 0, 1 / (2 + smoothness))
    bias, error = _by_round("squared_bias", squared_bias, rounds), _by_round("mse", mse, rounds)
    floors = bias / 2 + smoothness * rate**2 / 2 * (
        smoothness * bias + constants.gradient_variance + error
    )
    return unroll(
        float(constants.initial_gap), np.full(rounds, 1 - rate * constants.convexity), floors
    )
