"""Pattern search for one round's level and NOMA rates, where a rate above the minimum pays.

    minimise (the rise of log Υ_T) + penalties + the cost of energy and of queues - w_rate·Σ rates

The N + 1 variables are all in bits: the rates, and log₂ of the level. The powers follow from them.

1. Each variable steps up or down. Bits also move between neighbours in the decoding order, since a
   bit more for one user doubles the power of those decoded before it.
2. When no move helps, the step shrinks.
3. If a violation may pay, the search runs again without the lower bounds.
"""

import math
from typing import NamedTuple

import numpy as np

from baselines.fast.constants import Constants
from baselines.uplink import FixedUplink, aggregation, sinr_at
from star_env.physics.levels import powers_at
from star_env.plumbing.arrays import Floats
from star_env.plumbing.jit import inline_kernel, kernel

_STEPS = np.array([1.0, 0.4, 0.15, 0.05])
_MOST_SWEEPS = 30
_NEIGHBOURS = 3  # In the decoding order, with whom a user swaps bits.
_SILENT = -20.0  # log₂ of the lowest level
_MOST_BITS = 60.0
_BITS_BY_SILENCE = 10  # What the sum rate can gain at most, if the AirFL users fall silent.

PRICE, CURVE, OFFSET, FREE = range(4)
"""The rows of a cost curve. An amount x, taken as at least FREE, costs

    PRICE · x + CURVE · (max(x + OFFSET, 0)² - max(OFFSET, 0)²)
"""


class RoundCosts(NamedTuple):
    """What one round pays for its aggregation error, its energy and its queues."""

    slopes: tuple[float, float, float]  # By e = K·mse, by e² and by a²σ².
    limit: Floats  # [U] watts
    energy: Floats  # [4, U], the cost curve of the watts sent
    due: Floats  # [N], the rates below which a user pays the QoS cost
    waiting: Floats  # [N] bit/Hz
    queues: Floats  # [4, N], the cost curve of the bits that stay


@inline_kernel
def _cost_of(curve: Floats, i: int, amount: float) -> float:
    amount = max(amount, curve[FREE, i])
    offset = curve[OFFSET, i]
    rise = max(amount + offset, 0.0) ** 2 - max(offset, 0.0) ** 2
    return curve[PRICE, i] * amount + curve[CURVE, i] * rise


@kernel
def _loss(
    uplink: FixedUplink,
    t: int,
    constants: Constants,
    costs: RoundCosts,
    bits: Floats,
    wanted: Floats,
    power: Floats,
) -> float:
    """Fill in the powers for `bits` [N + 1], and return what the round then costs."""
    order, gain, crosstalk = uplink.order[t], uplink.gain[t], uplink.crosstalk[t]
    noma = len(order)
    for n in range(noma):
        wanted[n] = (math.exp2(bits[n]) - 1) * constants.sinr_margin
    level = math.exp2(bits[noma])
    met = powers_at(level, crosstalk, order, gain, wanted, constants.residue, costs.limit, power)
    value = 0.0
    cost = 0.0
    noise = 1.0
    for place, n in enumerate(order):
        rate = bits[n]
        if not met:
            sinr = sinr_at(crosstalk, order, constants.residue, power, place)
            rate = min(math.log2(1 + sinr / constants.sinr_margin) + 1e-9, rate)
        if rate < costs.due[n]:
            cost += min((costs.due[n] - rate) / constants.min_rates[n], 1.0) / noma
        stays = max(costs.waiting[n] - max(rate, costs.due[n]), 0.0)
        delivered = min(rate, costs.waiting[n]) if constants.queued else rate
        value += _cost_of(costs.queues, n, stays) - constants.rate_weight * delivered
        noise += constants.residue * crosstalk[min(n, len(crosstalk) - 1), n] * power[n]
    error, receive_gain = aggregation(gain, power, noise)
    by_error, by_square, by_noise = costs.slopes
    value += error * (by_error + error * by_square) + by_noise * receive_gain**2 * noise
    for u in range(len(power)):
        value += _cost_of(costs.energy, u, power[u])
    cost += 1 - constants.error_target / error if error > constants.error_target else 0.0
    return value + (constants.cost_weight * cost + constants.infeasible_penalty if cost else 0.0)


@kernel
def _pattern_search(
    uplink: FixedUplink,
    t: int,
    constants: Constants,
    costs: RoundCosts,
    low: Floats,
    movable: int,
    bits: Floats,
) -> float:
    """Improve the first `movable` of `bits`, keeping them above `low`. Returns the value."""
    order = uplink.order[t]
    noma = len(bits) - 1
    wanted = np.empty(noma)
    power = np.empty(len(costs.limit))
    best = _loss(uplink, t, constants, costs, bits, wanted, power)
    for step in _STEPS:
        for _ in range(_MOST_SWEEPS):
            before = best
            for place in range(movable):
                for other in range(place, min(place + _NEIGHBOURS + 1, movable)):
                    i = order[place] if place < noma else noma
                    j = order[other] if other < noma else noma
                    for change in (step, -step):
                        old_i, old_j = bits[i], bits[j]
                        bits[j] = min(max(old_j - change, low[j]), _MOST_BITS)
                        bits[i] = min(max(old_i + change, low[i]), _MOST_BITS)
                        if bits[i] != old_i and bits[j] != old_j:
                            value = _loss(uplink, t, constants, costs, bits, wanted, power)
                            if value < best:
                                best = value
                                break
                        bits[i], bits[j] = old_i, old_j
            if best == before:
                break
    return best


@kernel
def best_powers(
    uplink: FixedUplink,
    t: int,
    constants: Constants,
    costs: RoundCosts,
    level: float,
    power: Floats,
) -> float:
    """Fill in round t's best powers [U], and return their value. A `level` above 0 is kept."""
    noma = len(costs.due)
    least = math.log2(constants.safe_level)
    low = np.empty(noma + 1)
    for n in range(noma):
        low[n] = max(costs.due[n], 0.0)
    low[noma] = math.log2(level) if level else least
    bits = low.copy()
    movable = noma if level else noma + 1
    best = _pattern_search(uplink, t, constants, costs, low, movable, bits)
    tempted = constants.rate_weight * _BITS_BY_SILENCE > constants.infeasible_penalty
    if not level and (best >= constants.infeasible_penalty or tempted):
        lowest = np.zeros(noma + 1)
        lowest[noma] = _SILENT
        for start in range(3):  # From the best so far, from a low level, and from no rates.
            trial = bits.copy() if start == 0 else low.copy() if start == 1 else 0 * low
            trial[noma] = (bits[noma], least - 4, least)[start]
            value = _pattern_search(uplink, t, constants, costs, lowest, movable, trial)
            if value < best:
                best, bits = value, trial
    return _loss(uplink, t, constants, costs, bits, np.empty(noma), power)
