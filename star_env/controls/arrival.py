"""Powers stated by how strongly users arrive, once the surface is set."""

from typing import NamedTuple

import numpy as np

from star_env.physics.levels import least_noma_power, needs, reorder_needs, sinr_targets
from star_env.physics.receiver import ordering, phase_cancellation
from star_env.physics.state import State
from star_env.physics.surface import combination
from star_env.plumbing.arrays import Complexes, Floats, Ints, Records
from star_env.plumbing.jit import Stage, bind, kernel
from star_env.scenario import Scenario

MARGIN_SPAN_DB = 3.0
SNR_CENTRE_DB, SNR_SPAN_DB = -7.0, 8.0


class Arrivals(NamedTuple):
    """How users stand under the present surface. `measure` brings the arrays up to date."""

    snr: Floats  # [B, U] per watt
    need: Floats  # [B, U], the SNR that a unit of level takes in the round's decoding order
    measure: list[Stage]


@kernel
def _copy_gains(users: Records, noise_power: float, snr: Floats) -> None:
    for b, u in np.ndindex(users.shape):
        snr[b, u] = users[b, u].gain / noise_power


@kernel
def _aim(combined: Complexes, noise_power: float, beams: Complexes, snr: Floats) -> None:
    """Each user's strongest eigenmode, in phase at the base station's first antenna."""
    for b, u in np.ndindex(snr.shape):
        channel = combined[b, u].reshape(-1, beams.shape[2]) * phase_cancellation(combined[b, u, 0])
        left, values, right = np.linalg.svd(channel, full_matrices=False)
        for t in range(beams.shape[2]):
            beams[b, u, t] = right[0, t].conjugate() * phase_cancellation(left[0, 0])
        snr[b, u] = values[0] ** 2 / noise_power


def measuring(scenario: Scenario, state: State, snr: Floats) -> list[Stage]:
    """Fill in the decoding order, and each user's SNR per watt [B, U]."""
    stages = [combination(state), *ordering(scenario, state)]
    if scenario.antenna_pairs == 1:
        return [*stages, bind(_copy_gains, state.users, scenario.noise_power, snr)]
    return [*stages, bind(_aim, state.combined, scenario.noise_power, state.beams, snr)]


def arrivals(scenario: Scenario, state: State) -> Arrivals:
    snr, need = np.zeros(state.asked.shape), np.tile(needs(scenario), (len(state.asked), 1))
    stages = measuring(scenario, state, snr)
    if scenario.adaptive:
        settings = sinr_targets(scenario), state.order, scenario.sic_residue
        stages.append(bind(reorder_needs, *settings, need))
    return Arrivals(snr, need, stages)


@kernel
def top_level(snr: Floats, peak: Floats, need: Floats) -> float:
    """The highest level that all users afford at peak power."""
    level = np.inf
    for u in range(len(snr)):
        if need[u] > 0:
            level = min(level, snr[u] * peak[u] / need[u])
    return level


@kernel
def _ask(
    action: Floats,
    snr: Floats,
    need: Floats,
    order: Ints,
    peak: Floats,
    targets: Floats,
    residue: float,
    asked: Floats,
) -> None:
    noma, count = len(targets), len(peak)
    wanted = np.empty(noma)
    for b in range(len(action)):
        level = top_level(snr[b], peak, need[b])
        for k in range(noma, count):
            arrival = level * 10 ** ((SNR_CENTRE_DB + SNR_SPAN_DB * action[b, k]) / 10)
            asked[b, k] = min(arrival / max(snr[b, k], 1e-300), peak[k])
        for n in range(noma):
            wanted[n] = targets[n] * 10 ** (MARGIN_SPAN_DB * action[b, n] / 10)
        least_noma_power(snr[b : b + 1], order[b], wanted, residue, peak, asked[b])


def asking(scenario: Scenario, state: State, action: Floats, now: Arrivals) -> Stage:
    """Read the first U entries: NOMA users' SINR margins, then AirFL users' SNRs.

    The SNRs are relative to the round's top level, so that they suit any link budget.
    """
    limits = scenario.peak_power, sinr_targets(scenario), scenario.sic_residue
    return bind(_ask, action, now.snr, now.need, state.order, *limits, state.asked)
