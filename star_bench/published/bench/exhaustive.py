"""The best that one small round allows for an objective, by trying every surface.

Rates and the MSE are worked out here from their formulas, with none of the solvers' code.
"""

import itertools

import numpy as np

from star_env import Channels, Scenario
from star_env.physics.objectives import Objective, Outcome
from star_env.plumbing.arrays import Floats

_PHASES = 32  # In place of continuous ones.
_COARSE, _FINE = 6, 7  # Points on each power's axis.
_FINALISTS = 24
_ZOOMS = 7
_MOST_IMBALANCE = 3.0  # Between AirFL users' arrivals. More would break any useful MSE limit.


def _all_gains(scenario: Scenario, channels: Channels) -> Floats:
    """[surfaces, U] for each mode and phase of each element that keeps the decoding order."""
    phases = 2**scenario.phase_bits if scenario.phase_bits else _PHASES
    serves = np.stack([channels.reflected, ~channels.reflected])
    settings = np.kron(serves, np.exp(2j * np.pi * np.arange(phases) / phases)[:, None])
    combined = channels.direct[None]
    for paths in channels.cascade.T:
        combined = (combined[:, None] + settings * paths).reshape(-1, scenario.users)
    gains: Floats = np.abs(combined) ** 2
    noma = scenario.noma_users
    if scenario.adaptive:
        return gains
    chain = np.column_stack([gains[:, :noma], gains[:, noma:].max(axis=1, initial=0)])
    return gains[(np.diff(chain) <= 0).all(axis=1)]


def _values(scenario: Scenario, objective: Objective, gains: Floats, shares: Floats) -> Floats:
    """[B] for gains [B, U], and powers at these shares [B, U] of their ranges. -∞ if infeasible."""
    noma, airfl = scenario.noma_users, scenario.airfl_users
    snr = gains / scenario.noise_power
    most = snr * scenario.peak_power
    arrival = np.empty(gains.shape)
    mse = np.zeros(len(gains))
    if airfl:
        least = (1 / (airfl * scenario.max_mse) - 1) / airfl
        top = np.minimum(most[:, noma:].min(axis=1), 1e9) * (_MOST_IMBALANCE if airfl > 1 else 1)
        arrival[:, noma:] = (least * (top / least) ** shares[:, noma])[:, None]
        arrival[:, noma + 1 :] *= _MOST_IMBALANCE ** (2 * shares[:, noma + 1 :] - 1)
        arrival[:, noma:] = np.minimum(arrival[:, noma:], most[:, noma:])
        total = np.sqrt(arrival[:, noma:]).sum(axis=1)
        mse = (airfl - total**2 / (arrival[:, noma:].sum(axis=1) + 1)) / airfl**2
    rows = np.arange(len(gains))
    rates = np.empty((len(gains), noma))
    floor = arrival[:, noma:].sum(axis=1) + 1
    for place, n in enumerate(np.argsort(gains[:, :noma], axis=1).T):  # The last decoded first.
        low = (2 ** scenario.min_rates[n] - 1) * floor
        own = np.minimum(low * (most[rows, n] / low) ** shares[:, place], most[rows, n])
        arrival[rows, n] = own
        rates[rows, n] = np.log2(1 + own / floor)
        floor = floor + own
    feasible = (rates >= scenario.min_rates - 1e-9).all(axis=1) & (mse <= scenario.max_mse + 1e-12)
    return np.where(feasible, objective(Outcome(rates, arrival / snr, gains, mse)), -np.inf)


def exhaustive_value(scenario: Scenario, channels: Channels) -> float:
    """For one antenna and mode switching. Grids of powers close in on the best surfaces' optima."""
    objective = Objective(scenario)
    gains = _all_gains(scenario, channels)
    centres = np.full(gains.shape, 0.5)
    reach = 0.5
    best = -np.inf
    for zoom in range(_ZOOMS + 1 if len(gains) else 0):
        axis = np.linspace(-reach, reach, _FINE if zoom else _COARSE)
        offsets = np.array(list(itertools.product(axis, repeat=scenario.users)))
        shares = np.clip(centres[:, None] + offsets, 0, 1)
        repeated, flat = gains.repeat(len(offsets), axis=0), shares.reshape(-1, scenario.users)
        values = _values(scenario, objective, repeated, flat).reshape(len(gains), -1)
        best = max(best, values.max())
        kept = np.argsort(-values.max(axis=1))[: _FINALISTS * (8 if zoom == 0 else 1)]
        gains, centres = gains[kept], shares[kept, values[kept].argmax(axis=1)]
        reach *= 0.5
    return float(best)
