"""The U + 1 power variables by which the search sets a round's powers.

- N rates, in nats above the minimum;
- the log of the level over the least that meets the MSE limit;
- K tilts, which let an AirFL user arrive above or below the level.

While the first N + 1 are at least 0, the rates and the MSE hold, and what is left to meet is the
power limits and the order. A user's arrival is its gain times its power, in units of the noise.
"""

import math
from typing import NamedTuple

import numpy as np

from baselines.fast.constants import Constants
from star_env.physics.levels import ROUNDING_MARGIN, least_noma_power, needs_in_order
from star_env.plumbing.arrays import Floats, Ints
from star_env.plumbing.jit import borrowing_kernel

TINY = 1e-30
_LEAST_AMPLITUDE = 0.05  # Of a tilted user, relative to the level's.
_SECANTS = 3
_INSIDE = 5e-4  # In log power: how far within the limits a retraction aims.


class Receivers(NamedTuple):
    """One round's receivers, by the share of each user's gain that passes them."""

    crosstalk: Floats  # [N or 1, U], for the NOMA receivers
    heard: Floats  # [K], for the AirFL receiver


class Candidate(NamedTuple):
    """The arrays of the one candidate that is being evaluated."""

    variables: Floats  # [U + 1]
    gain: Floats  # [U] SNRs per watt
    order: Ints  # [N]
    ceiling: Floats  # [U], the arrivals at the power limits
    no_ceiling: Floats  # [U]
    arrival: Floats  # [U]
    sinr: Floats  # [N]
    rates: Floats  # [N]

    @classmethod
    def empty(cls, noma: int, users: int) -> "Candidate":
        gain, ceiling, arrival = np.empty((3, users))
        sinr, rates = np.empty((2, noma))
        order, no_ceiling = np.arange(noma), np.full(users, 1e150)
        return cls(np.empty(users + 1), gain, order, ceiling, no_ceiling, arrival, sinr, rates)


@borrowing_kernel
def set_arrivals(
    constants: Constants, receivers: Receivers, one: Candidate, share: float, ceiling: Floats
) -> None:
    """Fill in the SINRs and arrivals for this share of the rates and the level, up to `ceiling`."""
    crosstalk, heard = receivers
    variables, order, targets, arrival = one.variables, one.order, one.sinr, one.arrival
    noma, airfl = len(order), len(heard)
    for n in range(noma):
        targets[n] = max((1 + constants.targets[n]) * math.exp(share * variables[n]) - 1, 0.0)
    most_error = min(constants.error_limit, 1.0)
    weight = 1 - min(most_error / ROUNDING_MARGIN**2, 0.999)  # Σϖ/K at the MSE limit
    if constants.residue_in_mse:
        needs_in_order(targets, order, constants.residue, arrival)
        noise = 1.0
        for n in range(noma):
            noise += constants.residue * arrival[n]
        weight *= noise
    rise = math.exp(share * variables[noma])
    tilt = math.sqrt(most_error / rise) / 2
    total = squares = 0.0
    for k in range(airfl):
        amplitude = max(1 + tilt * variables[noma + 1 + k], _LEAST_AMPLITUDE)
        arrival[noma + k] = amplitude**2 / heard[k]
        total += amplitude
        squares += amplitude**2
    level = rise * airfl * weight / max(total**2 - airfl * weight * squares, 1e-13)
    for k in range(noma, noma + airfl):
        arrival[k] = min(arrival[k] * level, ceiling[k])
    least_noma_power(crosstalk, order, targets, constants.residue, ceiling, arrival)


@borrowing_kernel
def affordable_share(constants: Constants, receivers: Receivers, one: Candidate) -> float:
    """The most of the rates and the level that keeps all arrivals below their ceilings.

    It is found by false position on the log of the worst load, which is nearly linear in the share.
    """
    low = low_excess = high_excess = 0.0
    high = share = 1.0
    for tried in range(_SECANTS + 1):
        set_arrivals(constants, receivers, one, share, one.no_ceiling)
        worst = TINY
        for u in range(len(one.arrival)):
            worst = max(worst, one.arrival[u] / one.ceiling[u])
        excess = math.log(worst) + _INSIDE
        if abs(excess) <= _INSIDE or (tried == 0 and excess < 0) or (tried == 1 and excess > 0):
            break
        if excess > 0:
            high, high_excess = share, excess
        else:
            low, low_excess = share, excess
        share = low - low_excess * (high - low) / (high_excess - low_excess) if tried else 0.0
    return share
