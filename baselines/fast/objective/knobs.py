"""The U + 1 knobs by which the search sets a round's powers.

- N rates, in nats above the minimum;
- the log of the level over the least that meets the MSE limit;
- K tilts, which let an AirFL user arrive above or below the level.

While the first N + 1 are at least 0, the rates and the MSE hold, and what is left to meet is the
power limits and the order. A user's arrival is its gain times its power, in units of the noise.
"""

import math
from typing import NamedTuple

import numpy as np

from baselines.fast.margins import Margins
from star_env import Scenario
from star_env.physics.levels import ROUNDING_MARGIN, least_noma_power, needs_in_order, sinr_targets
from star_env.plumbing.arrays import Floats, Ints
from star_env.plumbing.jit import inline_kernel

TINY = 1e-30
_LEAST_AMPLITUDE = 0.05  # Of a tilted user, relative to the level's.
_SECANTS = 3
_INSIDE = 5e-4  # In log power: how far within the limits a retraction aims.


class Demands(NamedTuple):
    """What a scenario asks of every round."""

    targets: Floats  # [N] SINRs
    min_rates: Floats  # [N], with the margin
    peak: Floats  # [U]
    fixed_power: Floats  # [U], or [0] if the powers are free
    most_error: float  # K·ε₀
    order_margin: float  # 0 where no order is fixed
    residue: float
    residue_in_mse: float  # Several antennas turn away from it.
    noise_power: float
    cost_weight: float
    infeasible_penalty: float
    rate_weight: float

    @classmethod
    def of(cls, scenario: Scenario, margins: Margins, fixed_power: Floats) -> "Demands":
        targets = sinr_targets(scenario) * margins.rate
        return cls(
            targets=targets * ROUNDING_MARGIN,
            min_rates=np.log2(1 + targets),
            peak=scenario.peak_power,
            fixed_power=fixed_power,
            most_error=min(scenario.airfl_users * scenario.max_mse, 1.0),
            order_margin=margins.order if scenario.noma_users and not scenario.adaptive else 0.0,
            residue=scenario.sic_residue,
            residue_in_mse=scenario.sic_residue * (scenario.antenna_pairs == 1),
            noise_power=scenario.noise_power,
            cost_weight=scenario.cost_weight,
            infeasible_penalty=scenario.infeasible_penalty,
            rate_weight=scenario.rate_weight,
        )


@inline_kernel
def set_arrivals(
    demands: Demands,
    crosstalk: Floats,
    heard: Floats,
    order: Ints,
    knobs: Floats,
    share: float,
    ceiling: Floats,
    targets: Floats,
    arrival: Floats,
) -> None:
    """Fill in the SINR targets [N] and arrivals [U] for this share of the rates and the level.

    `crosstalk` [N or 1, U] and `heard` [K] are the shares of a user's gain that pass each NOMA
    receiver and the AirFL receiver. No arrival exceeds its `ceiling`.
    """
    noma, airfl = len(order), len(heard)
    for n in range(noma):
        targets[n] = max((1 + demands.targets[n]) * math.exp(share * knobs[n]) - 1, 0.0)
    weight = 1 - min(demands.most_error / ROUNDING_MARGIN**2, 0.999)  # Σϖ/K at the MSE limit
    if demands.residue_in_mse:
        needs_in_order(targets, order, demands.residue, arrival)
        noise = 1.0
        for n in range(noma):
            noise += demands.residue * arrival[n]
        weight *= noise
    rise = math.exp(share * knobs[noma])
    tilt = math.sqrt(demands.most_error / rise) / 2
    total = squares = 0.0
    for k in range(airfl):
        amplitude = max(1 + tilt * knobs[noma + 1 + k], _LEAST_AMPLITUDE)
        arrival[noma + k] = amplitude**2 / heard[k]
        total += amplitude
        squares += amplitude**2
    level = rise * airfl * weight / max(total**2 - airfl * weight * squares, 1e-13)
    for k in range(noma, noma + airfl):
        arrival[k] = min(arrival[k] * level, ceiling[k])
    least_noma_power(crosstalk, order, targets, demands.residue, ceiling, arrival)


@inline_kernel
def affordable_share(
    demands: Demands,
    crosstalk: Floats,
    heard: Floats,
    order: Ints,
    knobs: Floats,
    ceiling: Floats,
    endless: Floats,
    targets: Floats,
    arrival: Floats,
) -> float:
    """The most of the rates and the level that keeps all arrivals below their ceilings.

    It is found by false position on the log of the worst load, which is nearly linear in the share.
    """
    low = low_excess = high_excess = 0.0
    high = share = 1.0
    for tried in range(_SECANTS + 1):
        set_arrivals(demands, crosstalk, heard, order, knobs, share, endless, targets, arrival)
        worst = TINY
        for u in range(len(arrival)):
            worst = max(worst, arrival[u] / ceiling[u])
        excess = math.log(worst) + _INSIDE
        if abs(excess) <= _INSIDE or (tried == 0 and excess < 0) or (tried == 1 and excess > 0):
            break
        if excess > 0:
            high, high_excess = share, excess
        else:
            low, low_excess = share, excess
        share = low - low_excess * (high - low) / (high_excess - low_excess) if tried else 0.0
    return share
