"""The level S: the SNR at which all AirFL users arrive, and what it asks of the others.

Without AirFL users, the level is a margin that all NOMA users have over the noise.
"""

import numpy as np

from star_env.plumbing.arrays import Floats, Ints
from star_env.plumbing.jit import inline_kernel, kernel
from star_env.scenario import Scenario

ROUNDING_MARGIN = 1.0001
"""The margin that keeps a plan feasible as a float32 action."""

_MOST_NEED = 1e12


def sinr_targets(scenario: Scenario) -> Floats:
    """ζ = 2^min_rate - 1, [N]."""
    return np.exp2(scenario.min_rates) - 1


@inline_kernel
def least_noma_power(
    crosstalk: Floats, order: Ints, targets: Floats, residue: float, limit: Floats, power: Floats
) -> bool:
    """Fill in the least NOMA powers by back-substitution; false if one hits its limit.

    crosstalk[n, u] is user u's SNR per watt behind user n's receiver; one row serves for all if
    they share it. `power` [U] comes with the AirFL entries set. A residue couples the users both
    ways, so the pass is repeated.
    """
    noma = len(order)
    count = len(power)
    for n in range(noma):
        power[n] = 0
    met = True
    for _ in range(12 if residue else 1):
        for place in range(noma - 1, -1, -1):
            n = order[place]
            floor = 1.0
            row = min(n, len(crosstalk) - 1)
            for other in range(0 if residue else place + 1, count):
                u = order[other] if other < noma else other
                if other != place:
                    floor += crosstalk[row, u] * power[u] * (residue if other < place else 1.0)
            wanted = targets[n] * floor / max(crosstalk[row, n], 1e-300)
            power[n] = min(wanted, limit[n])
            met &= wanted <= limit[n]
    return met


@inline_kernel
def powers_at(
    level: float,
    crosstalk: Floats,
    order: Ints,
    gain: Floats,
    targets: Floats,
    residue: float,
    limit: Floats,
    power: Floats,
) -> bool:
    """Fill in the least powers at which AirFL users reach a level, or send at their limit.

    `gain` [K] is their SNR per watt. Returns whether the NOMA users then meet their targets.
    """
    noma = len(targets)
    for k in range(len(gain)):
        power[noma + k] = min(level / max(gain[k], 1e-300), limit[noma + k])
    return least_noma_power(crosstalk, order, targets, residue, limit, power)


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


@kernel
def reorder_needs(targets: Floats, order: Ints, residue: float, need: Floats) -> None:
    """Bring the NOMA users' `needs` [B, U] in line with the decoding orders [B, N]."""
    for b in range(len(order)):
        needs_in_order(targets, order[b], residue, need[b])
        for n in range(len(targets)):
            need[b, n] *= max(need.shape[1] - len(targets), 1)


def needs(scenario: Scenario, margin: float = 1.0) -> Floats:
    """Each user's SNR per unit of level, [U]: (12, 6, 3, 1, 1, 1) by default."""
    noma, airfl = scenario.noma_users, scenario.airfl_users
    targets, limit = margin * sinr_targets(scenario), np.full(noma, _MOST_NEED)
    snr = np.zeros(noma)  # Per unit of AirFL power plus noise, with one antenna.
    least_noma_power(np.ones((1, noma)), np.arange(noma), targets, scenario.sic_residue, limit, snr)
    return np.concatenate([max(airfl, 1) * snr, np.ones(airfl)])


def needs_in_rounds(scenario: Scenario, ranked: Ints) -> Floats:
    """[T, U] `needs` for each round's own decoding order, given as the users by place [T, U]."""
    need = np.tile(needs(scenario), (len(ranked), 1))
    if scenario.adaptive:
        order = ranked[:, : scenario.noma_users].copy()
        reorder_needs(sinr_targets(scenario), order, scenario.sic_residue, need)
    return need


def needs_and_rises(scenario: Scenario, margin: float = 1.0) -> tuple[Floats, Floats | None]:
    """`needs` and None under the fixed order.

    Under the adaptive one, a NOMA user's need is that for being decoded last, and it grows by the
    factor rises[n] = 1 + ζ[n] for each user n that comes after it.
    """
    need = needs(scenario, margin)
    if not scenario.adaptive:
        return need, None
    targets = margin * sinr_targets(scenario)
    clean = needs(scenario.replace(sic_residue=0), margin)
    last = max(scenario.airfl_users, 1) * targets
    need[: scenario.noma_users] = last * need.sum() / (clean.sum() or 1)
    return need, 1 + targets


def least_level(scenario: Scenario) -> float:
    """The least level that meets the MSE limit, from mse = 1 / (K·(K·S + 1))."""
    users = scenario.airfl_users
    return max((1 / (users * scenario.max_mse) - 1) / users, 1e-3) if users else 1.0
