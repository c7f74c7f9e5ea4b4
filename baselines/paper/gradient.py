"""The gradient of log Υ_T, through the weights ϖ and through the MMSE receive gain."""

import numpy as np

from star_env import Scenario
from star_env.physics.bound import Recursion, round_terms, sensitivity, unroll
from star_env.plumbing.arrays import Floats


def by_weights(scenario: Scenario, weights: Floats, noise: Floats) -> tuple[float, Floats, Floats]:
    """log Υ_T, and its derivatives by ϖ [T, K] and by a²σ² [T]."""
    model = Recursion.of(scenario)
    learning_rates = scenario.learning_rates()
    total = weights.sum(axis=1)
    contraction, floor = round_terms(model, learning_rates, total, (weights**2).sum(axis=1), noise)
    start = scenario.constants.initial_gap
    by_contraction, by_floor = (part[:, None] for part in sensitivity(start, contraction, floor))
    step = learning_rates[:, None] / model.users
    curving = total[:, None] if model.corrected else weights
    contraction_slope = -2 * model.convexity * step * (1 - model.smoothness * step * curving)
    floor_slope = model.smoothness * step**2
    return (
        float(np.log(unroll(start, contraction, floor)[-1])),
        by_contraction * contraction_slope + by_floor * floor_slope * model.variance * weights,
        (by_floor * floor_slope)[:, 0] * model.dimension / 2,
    )


def by_amplitudes(scenario: Scenario, amplitudes: Floats) -> tuple[float, Floats]:
    """log Υ_T, and its derivative by the AirFL users' amplitudes b/σ [T, K]."""
    received = (amplitudes**2).sum(axis=1, keepdims=True) + 1
    gain = amplitudes.sum(axis=1, keepdims=True) / received
    value, by_weight, by_noise = by_weights(scenario, gain * amplitudes, gain[:, 0] ** 2)
    by_gain = (by_weight * amplitudes).sum(axis=1, keepdims=True) + 2 * gain * by_noise[:, None]
    return value, by_weight * gain + by_gain * (1 - 2 * gain * amplitudes) / received
