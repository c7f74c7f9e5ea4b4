"""Chance constraints under estimation error: margins for each user, and the risk that is left.

    h̄ᵤ = its estimate + an error of variance vᵤ,  so that  |h̄ᵤ| ≈ Normal(|estimate|, vᵤ / 2)

1. A margin of z standard deviations fails with probability Φ(-z). The best z is where a little
   more margin costs as much learning as it saves penalty.
2. Each NOMA user's power is raised until its amplitude has that margin over the one that it needs.
3. Each candidate is charged its expected penalty for the rates, the MSE and the order.
"""

import math
from typing import NamedTuple

import numpy as np

from baselines.fast.constants import Constants
from baselines.outcomes import PENALTY, SQUARES, TOTAL
from baselines.uplink import FixedUplink
from star_env.physics.constraints import TOLERANCE, mse_cost
from star_env.physics.levels import ROUNDING_MARGIN, least_noma_power
from star_env.physics.surface import squared
from star_env.plumbing.arrays import Floats, Ints
from star_env.plumbing.jit import inline_kernel, kernel

_CONFIDENCE_RANGE = 1.0, 4.5  # In standard deviations.
_NARROWING = 1.0, 0.85, 0.7, 0.5, 0.3  # Of z.
_MOST_FADE = 0.5  # The share of a user's amplitude whose loss a margin covers at most.
_TINY = 1e-300


class Uncertainty(NamedTuple):
    """What the margins of T rounds with fixed surfaces depend on."""

    variance: Floats  # [T, U] of an entry of h̄, as SNR per watt
    weights: Floats  # [T], the loss for a nat of one user's margin at the level 1

    def of_rounds(self, rounds: slice) -> "Uncertainty":
        return Uncertainty(self.variance[rounds].copy(), self.weights[rounds].copy())


@kernel
def confidence(penalty: float, cost_per_deviation: float) -> float:
    """The z that minimises penalty · Φ(-z) + cost_per_deviation · z."""
    odds = penalty / (math.sqrt(2 * math.pi) * cost_per_deviation + _TINY)
    least, most = _CONFIDENCE_RANGE
    return min(max(math.sqrt(2 * math.log(max(odds, 1.0))), least), most)


@inline_kernel
def _interference(
    crosstalk: Floats, order: Ints, residue: float, variance: Floats, power: Floats, place: int
) -> tuple[float, float]:
    """The noise plus interference at this place in the order, and its variance."""
    row = min(order[place], len(crosstalk) - 1)
    floor, spread = 1.0, 0.0
    for other in range(len(power)):
        u = order[other] if other < len(order) else other
        if other != place:
            heard = power[u] * (residue if other < place else 1.0)
            floor += crosstalk[row, u] * heard
            spread += variance[u] * (2 * crosstalk[row, u] + variance[u]) * heard**2
    return floor, spread


@inline_kernel
def _amplitude_margin(z: float, own: float, others: float) -> float:
    """The root r ≥ 1 of r - 1 = z·√(own·r² + others). Those two are relative variances."""
    z = min(z, _MOST_FADE / math.sqrt(max(own, others) + _TINY))
    return (1 + z * math.sqrt(own + others - z * z * own * others)) / (1 - z * z * own)


@inline_kernel
def _with_margins(
    crosstalk: Floats,
    order: Ints,
    constants: Constants,
    variance: Floats,
    power: Floats,
    cost_per_nat: float,
    share: float,
    wanted: Floats,
) -> None:
    """Fill in the SINRs [N] that have this share of the best z. A dropped user gets no margin."""
    for place, n in enumerate(order):
        gain = crosstalk[min(n, len(crosstalk) - 1), n] + _TINY
        floor, spread = _interference(crosstalk, order, constants.residue, variance, power, place)
        wanted[n] = gain * power[n] / floor
        if wanted[n] * ROUNDING_MARGIN >= constants.targets[n]:
            own, others = variance[n] / (2 * gain), spread / (4 * floor**2)
            deviation = 2 * math.sqrt(own + others)  # Of the log SINR.
            z = share * confidence(constants.infeasible_penalty, cost_per_nat * deviation)
            margin = _amplitude_margin(z, own, others) ** 2
            wanted[n] = max(wanted[n], constants.targets[n] * margin)


@kernel
def add_margins(
    uplink: FixedUplink,
    uncertainty: Uncertainty,
    constants: Constants,
    limit: Floats,
    power: Floats,
) -> None:
    """Raise the NOMA users' powers [T, G, U]. All margins narrow until they fit the limits."""
    rounds, options, count = power.shape
    noma = len(constants.targets)
    wanted, plain = np.empty(noma), np.empty(count)
    for t, i in np.ndindex(rounds, options):
        crosstalk, order, variance = uplink.crosstalk[t], uplink.order[t], uncertainty.variance[t]
        level, floor = _TINY, 1.0
        for u in range(count):
            plain[u] = power[t, i, u]
            if u < noma:
                floor += constants.residue_in_mse * crosstalk[0, u] * plain[u]
            else:
                level += uplink.gain[t, u - noma] * plain[u] / (count - noma)
        cost_per_nat = float(uncertainty.weights[t]) * floor / level if count > noma else 0.0
        for share in _NARROWING:
            _with_margins(crosstalk, order, constants, variance, plain, cost_per_nat, share, wanted)
            if least_noma_power(crosstalk, order, wanted, constants.residue, limit[t], power[t, i]):
                break


class _Risk(NamedTuple):
    holds: float  # The probability that the constraints hold.
    cost: float  # What the error adds to their expected cost.


@inline_kernel
def _with_constraint(risk: _Risk, z: float, cost_per_deviation: float) -> _Risk:
    """The risk with one more constraint, which holds by z standard deviations."""
    size = min(abs(z), 10.0)
    tail = math.erfc(size / math.sqrt(2)) / 2
    beyond = math.exp(-size * size / 2) / math.sqrt(2 * math.pi) - size * tail
    holds = 1 - tail if z > 0 else tail
    return _Risk(risk.holds * holds, risk.cost + min(cost_per_deviation, 1.0) * beyond)


@kernel
def _order_risk(uplink: FixedUplink, t: int, constants: Constants, variance: Floats) -> _Risk:
    risk = _Risk(1.0, 0.0)
    noma = len(constants.targets)
    gains = np.zeros(len(variance))
    for u, pair in np.ndindex(uplink.combined.shape[1:]):
        gains[u] += squared(uplink.combined[t, u, pair]) / constants.noise_power
    for u in range(1, len(gains) if constants.order_margin else 0):
        before = min(u, noma) - 1
        deviation = math.sqrt((variance[u] + variance[before]) / 2) + _TINY
        stronger, own = math.sqrt(gains[before]), math.sqrt(gains[u])
        scale = deviation / (max(stronger, own) + _TINY) / noma
        risk = _with_constraint(risk, (stronger - own) / deviation, scale)
    return risk


@inline_kernel
def _with_rates(
    risk: _Risk, uplink: FixedUplink, t: int, constants: Constants, variance: Floats, power: Floats
) -> _Risk:
    crosstalk, order, residue = uplink.crosstalk[t], uplink.order[t], constants.residue
    for place, n in enumerate(order):
        target = constants.targets[n]
        if target:
            floor, spread = _interference(crosstalk, order, residue, variance, power, place)
            has = math.sqrt(crosstalk[min(n, len(crosstalk) - 1), n] * power[n])
            needs = math.sqrt(target * floor)
            deviation = math.sqrt(variance[n] * power[n] / 2 + target * spread / (4 * floor))
            bits = 2 * deviation / needs * target / (1 + target) / math.log(2)
            z = (has - needs) / (deviation + _TINY)
            risk = _with_constraint(risk, z, bits * constants.cost_per_bit[n])
    return risk


@inline_kernel
def _with_mse(
    risk: _Risk,
    uplink: FixedUplink,
    t: int,
    constants: Constants,
    variance: Floats,
    power: Floats,
    total_weight: float,
    noise: float,
) -> tuple[_Risk, float]:
    """The risk with the MSE limit, and the mean rise of the error K·mse.

    That error is quadratic in the channels' errors, and is taken as a shifted gamma. Its first
    three cumulants give z by Wilson and Hilferty's cube root.
    """
    gain, noma = uplink.gain[t], len(constants.targets)
    airfl = len(gain)
    amplitude, floor, floor_spread = _TINY, 1.0, 0.0
    for k in range(airfl):
        amplitude += math.sqrt(gain[k] * power[noma + k])
    for n in range(noma):
        left = constants.residue_in_mse * power[n]
        floor += uplink.crosstalk[t, 0, n] * left
        floor_spread += 2 * variance[n] * uplink.crosstalk[t, 0, n] * left**2
    linear = (noise / floor / airfl) ** 2 * floor_spread
    mean = quadratic = 0.0
    for k in range(airfl):
        sent = power[noma + k]
        weight = total_weight * math.sqrt(gain[k] * sent) / amplitude
        mismatch = variance[noma + k] * sent / amplitude * total_weight**2 / amplitude / airfl
        linear += 2 * (weight - 1) ** 2 * mismatch / airfl
        mean += mismatch * (1 - 1 / airfl)  # The receive gain undoes what all users share.
        quadratic += mismatch**2 * (1 - 1 / airfl)
    deviation = math.sqrt(linear + quadratic) + 1e-30
    scale = quadratic / (mean + _TINY)
    skew = max(scale * (2 * quadratic + 3 * linear) / deviation**3, 1e-3)
    error, limit = 1 - total_weight / airfl, constants.error_limit
    room = (limit - error - mean) / deviation
    z = 6 / skew * (max(1 + skew * room / 2, 0.0) ** (1 / 3) - 1) + skew / 6
    risk = _with_constraint(risk, z, deviation * limit / max(error + mean, limit) ** 2)
    at_mean = mse_cost(error + mean, limit) - mse_cost(error, limit)
    return _Risk(risk.holds, risk.cost + at_mean), mean * (1 - error) / (1 - error + mean + _TINY)


@kernel
def charge_risk(
    uplink: FixedUplink,
    variance: Floats,
    constants: Constants,
    power: Floats,
    valued: bool,
    rows: Floats,
) -> None:
    """Turn the `Assessor`'s rows for powers [T, G, U] into their expectations.

    If `valued`, the penalties include an objective's value, which an infeasible round loses.
    """
    rounds, options, count = power.shape
    airfl = count - len(constants.targets)
    for t in range(rounds):
        of_order = _order_risk(uplink, t, constants, variance[t])
        for i in range(options):
            b = t * options + i
            total_weight, _, noise, power_cost, order_cost, penalty = rows[:, b]
            sent = power[t, i]
            risk = _with_rates(of_order, uplink, t, constants, variance[t], sent)
            if airfl:
                risk, rise = _with_mse(
                    risk, uplink, t, constants, variance[t], sent, total_weight, noise
                )
                for row in (TOTAL, SQUARES):  # Under the MMSE gain, both fall by K times that.
                    rows[row, b] = max(rows[row, b] - airfl * rise, 0.0)
            if power_cost + order_cost <= TOLERANCE:
                stake = constants.infeasible_penalty + max(-penalty, 0.0) * valued
                penalty += stake * (1 - risk.holds)
            rows[PENALTY, b] = penalty + constants.cost_weight * risk.cost
