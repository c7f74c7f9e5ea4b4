"""The level S: the SNR at which all AirFL users arrive, and what it asks of the others."""

import numpy as np

from star_env.plumbing.arrays import Floats, Ints
from star_env.plumbing.jit import inline_kernel, kernel
from star_env.scenario import Scenario

HAIR = 1.0001
"""The margin that keeps a plan feasible as a float32 action."""

_MOST_NEED = 1e12


def sinr_targets(scenario: Scenario) -> Floats:
    """ζ = 2^min_rate - 1, [N]."""
    return np.exp2(scenario.min_rates) - 1


@kernel
def least_noma_power(
    crosstalk: Floats, targets: Floats, residue: float, limit: Floats, power: Floats
) -> bool:
    """Fill in the least NOMA powers by back-substitution; false if one hits its limit.

    crosstalk[n, u] is user u's SNR per watt behind user n's receiver. `power` [U] comes with the
    AirFL entries set. A residue couples the users both ways, so the pass is repeated.
    """
    noma, count = crosstalk.shape
    power[:noma] = 0
    met = True
    for _ in range(12 if residue else 1):
        for n in range(noma - 1, -1, -1):
            floor = 1.0
            for u in range(count):
                if u != n:
                    floor += crosstalk[n, u] * power[u] * (residue if u < n else 1.0)
            wanted = targets[n] * floor / max(crosstalk[n, n], 1e-300)
            power[n] = min(wanted, limit[n])
            met &= wanted <= limit[n]
    return met


@inline_kernel
def needs_in_order(targets: Floats, order: Ints, residue: float, need: Floats) -> None:
    """Fill in each NOMA user's least SNR per unit of AirFL power plus noise, with one antenna.

    This is `least_noma_power` without limits, in closed form and for any decoding order.
    """
    later = 0.0
    for place in range(len(order) - 1, -1, -1):
        n = order[place]
        share = targets[n] * (1 + (1 - residue) * later) / (1 + residue * targets[n])
        need[n] = min(share, _MOST_NEED)
        later += need[n]
    if residue:
        for n in order:
            need[n] = min(need[n] / max(1 - residue * later, 1 / _MOST_NEED), _MOST_NEED)


def snr_per_interference(targets: Floats, scenario: Scenario) -> Floats:
    """Each NOMA user's least SNR per unit of AirFL power plus noise, [N], with one antenna."""
    noma = scenario.noma_users
    snr, limit = np.zeros(noma), np.full(noma, _MOST_NEED)
    least_noma_power(np.ones((noma, noma)), targets, scenario.sic_residue, limit, snr)
    return snr


def needs(scenario: Scenario, margin: float = 1.0) -> Floats:
    """Each user's SNR per unit of level, [U]: (12, 6, 3, 1, 1, 1) by default."""
    noma = scenario.airfl_users * snr_per_interference(margin * sinr_targets(scenario), scenario)
    return np.concatenate([noma, np.ones(scenario.airfl_users)])


def least_level(scenario: Scenario) -> float:
    """The least level that meets the MSE limit, from mse = 1 / (K·(K·S + 1))."""
    users = scenario.airfl_users
    return max((1 / (users * scenario.max_mse) - 1) / users, 1e-3)
