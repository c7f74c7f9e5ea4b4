"""Powers that a float32 action can ask for exactly.

An action's entry is 2·(power / peak)^¼ - 1. Far below the peak, its steps are larger than the room
that a solver leaves for rounding, so the nearest one could miss a rate.
"""

import math

from baselines.uplink import FixedUplink, sinr_at
from star_env.plumbing.arrays import Floats
from star_env.plumbing.jit import inline_kernel, kernel

_STEPS = 2.0**25  # Of (power / peak)^¼, from 0 to 1.
_COARSE = 1e-10  # Below this share of the peak, a step matters.
_PASSES = 4  # A residue couples the users both ways.


@inline_kernel
def _next_step(power: float, peak: float) -> float:
    steps = math.ceil(min(power / peak, 1.0) ** 0.25 * _STEPS - 1e-6)
    return peak * (steps / _STEPS) ** 4


@kernel
def rounded_up(uplink: FixedUplink, residue: float, peak: Floats, power: Floats) -> Floats:
    """Powers [T, U] that keep each SINR. Only rounds with a power far below its peak change."""
    rounded = power.copy()
    for t in range(len(power)):
        coarse = False
        for u in range(len(peak)):
            coarse |= 0 < power[t, u] < _COARSE * peak[u]
        crosstalk, order = uplink.crosstalk[t], uplink.order[t]
        for u in range(len(peak) if coarse else 0):
            rounded[t, u] = _next_step(power[t, u], peak[u])
        for _ in range(_PASSES if coarse else 0):
            for place in range(len(order) - 1, -1, -1):
                planned = sinr_at(crosstalk, order, residue, power[t], place)
                reached = sinr_at(crosstalk, order, residue, rounded[t], place)
                if 0 < reached < planned:
                    n = order[place]
                    rounded[t, n] = _next_step(rounded[t, n] * planned / reached, peak[n])
    return rounded
