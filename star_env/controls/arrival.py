"""Powers stated by how strongly users arrive, once the surface is set."""

from typing import NamedTuple

import numpy as np

from star_env.physics.levels import (
    ROUNDING_MARGIN,
    least_noma_power,
    needs,
    reorder_needs,
    sinr_targets,
)
from star_env.physics.receiver import ordering, phase_cancellation
from star_env.physics.state import State
from star_env.physics.surface import combination
from star_env.plumbing.arrays import Complexes, Floats, Ints, Records
from star_env.plumbing.jit import Stage, bind, inline_kernel, kernel
from star_env.scenario import Scenario

MARGIN_SPAN_DB = 3.0
REWARDED_SPAN_DB = 24.0  # Upwards, where `rate_weight` makes a high rate worth having.
MOST_RATE = 3.0  # With queues, in units of `min_rate`.
SNR_CENTRE_DB = -7.0
SNR_SPAN_DB = 8.0


class Demand(NamedTuple):
    """How a NOMA user's entry is read."""

    targets: Floats  # [N] SINRs at an entry of 0
    min_rates: Floats  # [N]
    below_db: float  # The margin at an entry of -1,
    above_db: float  # and at +1.
    buffer: float

    @classmethod
    def of(cls, scenario: Scenario, targets: Floats, below_db: float) -> "Demand":
        above_db = REWARDED_SPAN_DB if scenario.rate_weight else MARGIN_SPAN_DB
        return cls(targets, scenario.min_rates, below_db, above_db, scenario.buffer or 0.0)


@inline_kernel
def due_rate(user: Records, buffer: float) -> float:
    """The least rate at which a queue loses no bits in this round."""
    return max(user.queue + user.arrivals - buffer, 0.0)


@inline_kernel
def wanted_sinrs(entries: Floats, demand: Demand, supply: Records, wanted: Floats) -> None:
    """An entry is a margin in dB. With a queue it is a rate, from what avoids a loss to all."""
    for n in range(len(wanted)):
        if demand.buffer:
            waiting = supply[n].queue + supply[n].arrivals
            rate = demand.min_rates[n] * MOST_RATE * (1 + entries[n]) / 2
            wanted[n] = (
                2 ** min(max(rate, due_rate(supply[n], demand.buffer)), waiting) - 1
            ) * ROUNDING_MARGIN
        else:
            margin = (demand.above_db if entries[n] > 0 else demand.below_db) * entries[n] / 10
            wanted[n] = demand.targets[n] * 10**margin if margin else demand.targets[n]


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
    snr = np.zeros(state.asked.shape)
    need = np.tile(needs(scenario), (len(state.asked), 1))
    stages = measuring(scenario, state, snr)
    if scenario.adaptive:
        targets = sinr_targets(scenario)
        stages.append(bind(reorder_needs, targets, state.order, scenario.sic_residue, need))
    return Arrivals(snr, need, stages)


@kernel
def peak_level(snr: Floats, peak: Floats, need: Floats) -> float:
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
    demand: Demand,
    supply: Records,
    residue: float,
    asked: Floats,
) -> None:
    noma = order.shape[1]
    wanted = np.empty(noma)
    for b in range(len(action)):
        level = peak_level(snr[b], peak, need[b])
        for k in range(noma, len(peak)):
            arrival = level * 10 ** ((SNR_CENTRE_DB + SNR_SPAN_DB * action[b, k]) / 10)
            asked[b, k] = min(arrival / max(snr[b, k], 1e-300), peak[k])
        wanted_sinrs(action[b], demand, supply[b], wanted)
        least_noma_power(snr[b : b + 1], order[b], wanted, residue, peak, asked[b])


def asking(scenario: Scenario, state: State, action: Floats, now: Arrivals) -> Stage:
    """Read the first U entries: NOMA users' margins or rates, then AirFL users' SNRs.

    The SNRs are relative to the round's top level, so that they suit any link budget.
    """
    demand = Demand.of(scenario, sinr_targets(scenario), MARGIN_SPAN_DB)
    peak, residue, supply = scenario.peak_power, scenario.sic_residue, state.supply
    snr, need = now.snr, now.need
    return bind(_ask, action, snr, need, state.order, peak, demand, supply, residue, state.asked)
