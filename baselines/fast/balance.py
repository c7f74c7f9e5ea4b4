"""One round's level and NOMA rates, where a rate is worth something beyond its minimum.

A pattern search moves N + 1 numbers, all in bits: the rates, and log₂ of the level. A bit more of
any doubles the power of those decoded before it, so bits are also moved from one to another.
"""

import math
from typing import NamedTuple

import numpy as np

from baselines.uplink import FixedUplink, aggregation, sinr_at
from star_env import Scenario
from star_env.physics.levels import ROUNDING_MARGIN, least_level, powers_at
from star_env.plumbing.arrays import Floats
from star_env.plumbing.jit import inline_kernel, kernel

_STEPS = np.array([1.0, 0.4, 0.15, 0.05])
_MOST_SWEEPS = 30
_NEIGHBOURS = 3  # In the decoding order, with whom a user swaps bits.
_SILENT = -20.0  # log₂ of the lowest level
_MOST_BITS = 60.0
_BITS_BY_SILENCE = 10  # What the sum rate can gain at most, if the AirFL users fall silent.

PRICE, CURVE, OFFSET, FREE = range(4)
"""The rows of a tariff. An amount x, taken as at least FREE, costs

    PRICE · x + CURVE · (max(x + OFFSET, 0)² - max(OFFSET, 0)²)
"""


class Rules(NamedTuple):
    """What a scenario's rounds share."""

    min_rates: Floats  # [N]
    residue: float
    least: float  # log₂ of the least level
    most_error: float  # K·ε₀
    margin: float
    cost_weight: float
    infeasible_penalty: float
    rate_weight: float
    queued: bool  # Whether only the bits that wait can be delivered.

    @classmethod
    def of(cls, scenario: Scenario, margin: float = 1.0) -> "Rules":
        return cls(
            scenario.min_rates,
            scenario.sic_residue,
            math.log2(least_level(scenario) * ROUNDING_MARGIN**2),
            scenario.airfl_users * scenario.max_mse / ROUNDING_MARGIN,
            margin * ROUNDING_MARGIN,
            scenario.cost_weight,
            scenario.infeasible_penalty,
            scenario.rate_weight,
            bool(scenario.buffer),
        )


class Stakes(NamedTuple):
    """What is at stake in one round."""

    slopes: tuple[float, float, float]  # As `error_slopes` gives them.
    limit: Floats  # [U] watts
    energy: Floats  # [4, U], the tariff of the watts sent
    due: Floats  # [N], the rates below which a user pays the QoS cost
    waiting: Floats  # [N] bit/Hz
    queues: Floats  # [4, N], the tariff of the bits that stay


@inline_kernel
def _charged(tariff: Floats, i: int, amount: float) -> float:
    amount = max(amount, tariff[FREE, i])
    offset = tariff[OFFSET, i]
    rise = max(amount + offset, 0.0) ** 2 - max(offset, 0.0) ** 2
    return tariff[PRICE, i] * amount + tariff[CURVE, i] * rise


@kernel
def _loss(
    uplink: FixedUplink,
    t: int,
    rules: Rules,
    stakes: Stakes,
    bits: Floats,
    wanted: Floats,
    power: Floats,
) -> float:
    """Fill in the powers for `bits` [N + 1], and return what the round then costs."""
    order, gain, crosstalk = uplink.order[t], uplink.gain[t], uplink.crosstalk[t]
    noma = len(order)
    for n in range(noma):
        wanted[n] = (math.exp2(bits[n]) - 1) * rules.margin
    level = math.exp2(bits[noma])
    met = powers_at(level, crosstalk, order, gain, wanted, rules.residue, stakes.limit, power)
    value = 0.0
    cost = 0.0
    noise = 1.0
    for place, n in enumerate(order):
        rate = bits[n]
        if not met:
            sinr = sinr_at(crosstalk, order, rules.residue, power, place)
            rate = min(math.log2(1 + sinr / rules.margin) + 1e-9, rate)
        if rate < stakes.due[n]:
            cost += min((stakes.due[n] - rate) / rules.min_rates[n], 1.0) / noma
        stays = max(stakes.waiting[n] - max(rate, stakes.due[n]), 0.0)
        delivered = min(rate, stakes.waiting[n]) if rules.queued else rate
        value += _charged(stakes.queues, n, stays) - rules.rate_weight * delivered
        noise += rules.residue * crosstalk[min(n, len(crosstalk) - 1), n] * power[n]
    error, receive_gain = aggregation(gain, power, noise)
    by_error, by_square, by_noise = stakes.slopes
    value += error * (by_error + error * by_square) + by_noise * receive_gain**2 * noise
    for u in range(len(power)):
        value += _charged(stakes.energy, u, power[u])
    cost += 1 - rules.most_error / error if error > rules.most_error else 0.0
    return value + (rules.cost_weight * cost + rules.infeasible_penalty if cost else 0.0)


@kernel
def _pattern_search(
    uplink: FixedUplink,
    t: int,
    rules: Rules,
    stakes: Stakes,
    low: Floats,
    movable: int,
    bits: Floats,
) -> float:
    """Improve the first `movable` of `bits`, keeping them above `low`. Returns the value."""
    order = uplink.order[t]
    noma = len(bits) - 1
    wanted = np.empty(noma)
    power = np.empty(len(stakes.limit))
    best = _loss(uplink, t, rules, stakes, bits, wanted, power)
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
                        moved = bits[i] != old_i and bits[j] != old_j
                        value = (
                            _loss(uplink, t, rules, stakes, bits, wanted, power) if moved else best
                        )
                        if value < best:
                            best = value
                            break
                        bits[i], bits[j] = old_i, old_j
            if best == before:
                break
    return best


@kernel
def balance(
    uplink: FixedUplink, t: int, rules: Rules, stakes: Stakes, level: float, power: Floats
) -> float:
    """Fill in round t's best powers [U], and return their value. A `level` above 0 is kept."""
    noma = len(stakes.due)
    low = np.empty(noma + 1)
    for n in range(noma):
        low[n] = max(stakes.due[n], 0.0)
    low[noma] = math.log2(level) if level else rules.least
    bits = low.copy()
    movable = noma if level else noma + 1
    best = _pattern_search(uplink, t, rules, stakes, low, movable, bits)
    tempted = rules.rate_weight * _BITS_BY_SILENCE > rules.infeasible_penalty
    if not level and (best >= rules.infeasible_penalty or tempted):
        lowest = np.zeros(noma + 1)
        lowest[noma] = _SILENT
        for start in range(3):  # From the best so far, from a low level, and from no rates.
            trial = bits.copy() if start == 0 else low.copy() if start == 1 else 0 * low
            trial[noma] = (bits[noma], rules.least - 4, rules.least)[start]
            value = _pattern_search(uplink, t, rules, stakes, lowest, movable, trial)
            if value < best:
                best, bits = value, trial
    return _loss(uplink, t, rules, stakes, bits, np.empty(noma), power)
