"""The rule of `pacing.py` for several antennas, with the round's real beams and receivers."""

import math
from typing import NamedTuple

import numpy as np

from star_env.controls import beams, pacing
from star_env.controls.pacing import LevelRule
from star_env.physics.receiver import phase_cancellation
from star_env.physics.state import State
from star_env.plumbing.arrays import Complexes, Floats, Ints, Records
from star_env.plumbing.jit import Stage, bind, kernel
from star_env.scenario import Scenario

_RESIDUE_PASSES = 12
_BISECTIONS = 10


class _Uplink(NamedTuple):
    """One round, under a surface that is set."""

    channels: Complexes  # [U, Nr, Nt], in units of the noise and with the users' phases cancelled
    order: Ints  # [N]
    residue: float
    wanted: Floats  # [N] SINRs
    gains: Floats  # [U] per watt: a NOMA user's SINR, and an AirFL user's SNR behind its receiver
    beams: Complexes  # [U, Nt]
    power: Floats  # [U]


@kernel
def _least_powers(uplink: _Uplink, level: float, limit: Floats) -> bool:
    """Fill in the powers and the NOMA users' beams. Returns whether all rates are met.

    NOMA users go from the last decoded to the first. A residue couples them both ways, so the
    pass is then repeated with the residues of all, a user's own included, in the covariance.
    """
    channels, order, residue, wanted, gains, sent_along, power = uplink
    noma, (count, antennas, columns) = len(order), channels.shape
    arrival, whitened = np.empty(antennas, np.complex128), np.empty(antennas, np.complex128)
    channel = np.empty((antennas, columns), np.complex128)
    for k in range(noma, count):
        power[k] = min(level / max(gains[k], 1e-300), limit[k])
    met = True
    for repeat in range(_RESIDUE_PASSES if residue else 1):
        whitening = np.eye(antennas, dtype=np.complex128)
        for u in range(0 if repeat else noma, count):
            beams.apply(channels[u], sent_along[u], arrival)
            beams.apply(whitening, arrival, whitened)
            beams.add_interferer(whitening, whitened, power[u] * (residue if u < noma else 1.0))
        met = True
        for n in order[::-1]:
            for t in range(columns):
                beams.apply(whitening, channels[n, :, t], channel[:, t])
            gains[n] = beams.strongest_mode(channel, sent_along[n], whitened)
            needed = wanted[n] / (1 + residue * wanted[n]) / max(gains[n], 1e-300)
            power[n] = min(needed, limit[n])
            met &= needed <= limit[n]
            beams.add_interferer(whitening, whitened, power[n] * (1 - residue))
    return met


@kernel
def _top_level(uplink: _Uplink, least: float, allowances: Floats) -> float:
    """The highest level that all users afford. It takes a bisection if NOMA users limit it."""
    top = np.inf
    for k in range(len(uplink.order), len(allowances)):
        top = min(top, uplink.gains[k] * allowances[k])
    if not least < top < np.inf or _least_powers(uplink, top, allowances):
        return top
    low = least
    for _ in range(_BISECTIONS):
        level = math.sqrt(low * top)
        low, top = (level, top) if _least_powers(uplink, level, allowances) else (low, level)
    return low


@kernel
def _choose_sinrs(
    uplink: _Uplink,
    entries: Floats,
    users: Records,
    supply: Records,
    rule: LevelRule,
    allowances: Floats,
) -> None:
    channels, order, _, wanted, gains, sent_along, _ = uplink
    arrival = np.empty(channels.shape[1], np.complex128)
    for n in range(len(order) if rule.open_rates else 0):
        gains[n] = beams.strongest_mode(channels[n], sent_along[n], arrival)
    pacing.asked_sinrs(entries, users, supply, gains, rule, wanted)
    if rule.demand.buffer:
        _least_powers(uplink, rule.least, allowances)
        for n in order:
            afforded = gains[n] * allowances[n]
            wanted[n] = pacing.within_allowance(wanted[n], afforded, supply[n], rule.demand.buffer)


@kernel
def _ask(
    action: Floats,
    episodes: Records,
    users: Records,
    supply: Records,
    combined: Complexes,
    order: Ints,
    rule: LevelRule,
    noise_power: float,
    sent_along: Complexes,
    asked: Floats,
) -> None:
    noma, (batch, count, columns) = order.shape[1], sent_along.shape
    channels = np.empty((count, combined.shape[2] // columns, columns), np.complex128)
    wanted, gains = np.empty(noma), np.empty(count)
    allowances, limit = np.empty(count), np.empty(count)
    for b in range(batch):
        for u, user in enumerate(users[b]):
            factor = phase_cancellation(combined[b, u, 0]) / math.sqrt(noise_power)
            for r, t in np.ndindex(channels.shape[1:]):
                channels[u, r, t] = combined[b, u, r * columns + t] * factor
            allowances[u] = pacing.allowance(user, episodes[b].played, rule.horizon)
            limit[u] = min(user.peak, user.energy)
        uplink = _Uplink(channels, order[b], rule.residue, wanted, gains, sent_along[b], asked[b])
        beams.airfl_beams(channels[noma:], allowances[noma:], sent_along[b, noma:], gains[noma:])
        _choose_sinrs(uplink, action[b], users[b], supply[b], rule, allowances)
        top = _top_level(uplink, rule.least, allowances)
        _least_powers(uplink, pacing.chosen_level(action[b, noma:count], rule.least, top), limit)


def beamforming(scenario: Scenario, state: State, action: Floats) -> Stage:
    """Read the first U entries as `pacing.levelling` does, once h̄ and the order are known."""
    return bind(
        _ask,
        action,
        state.episodes,
        state.users,
        state.supply,
        state.combined,
        state.order,
        LevelRule.of(scenario),
        scenario.noise_power,
        state.beams,
        state.asked,
    )
