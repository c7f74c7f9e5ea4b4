"""Powers from one level for all AirFL users, between the least and what the energy affords."""

import numpy as np

from star_env.controls.arrival import Arrivals, Demand, asking, due_rate, wanted_sinrs
from star_env.physics.levels import (
    ROUNDING_MARGIN,
    least_level,
    needs_in_order,
    powers_at,
    sinr_targets,
)
from star_env.physics.state import State
from star_env.plumbing.arrays import Floats, Ints, Records
from star_env.plumbing.jit import Stage, bind, inline_kernel, kernel
from star_env.scenario import Scenario

_BATTERY_SHARES = 4  # A battery refills, so a round may take a good part of what it holds.


def horizon_of(scenario: Scenario) -> tuple[int, int]:
    """T, and the most shares into which an allowance divides the energy."""
    return scenario.rounds, _BATTERY_SHARES if scenario.battery_rounds else scenario.rounds


@inline_kernel
def allowance(user: Records, played: int, horizon: tuple[int, int]) -> float:
    """An even share of the energy left, within the peak."""
    return min(user.peak, user.energy / max(min(horizon[0] - played, horizon[1]), 1))


@kernel
def _ask(
    action: Floats,
    episodes: Records,
    users: Records,
    snr: Floats,
    order: Ints,
    demand: Demand,
    open_rates: bool,
    supply: Records,
    residue: float,
    least: float,
    horizon: tuple[int, int],
    asked: Floats,
) -> None:
    noma = order.shape[1]
    count = users.shape[1]
    airfl = count - noma
    wanted, need = np.empty(noma), np.empty(noma)
    limit = np.empty(count)
    for b in range(len(action)):
        wanted_sinrs(action[b], demand, supply[b], wanted)
        for n in range(noma if open_rates else 0):
            # The rate rises evenly, to that of the user alone at peak power.
            room = (1 + snr[b, n] * users[b, n].peak) / (1 + demand.targets[n])
            raised = (1 + demand.targets[n]) * max(room, 1.0) ** action[b, n] - 1
            wanted[n] = max(raised, demand.targets[n])
        floor = airfl * least + 1
        for place in range(noma - 1 if demand.buffer else -1, -1, -1):
            # Bits that could wait are sent only as far as the allowance affords at the least level.
            n = order[b, place]
            due = due_rate(supply[b, n], demand.buffer)
            afforded = snr[b, n] * allowance(users[b, n], episodes[b].played, horizon) / floor
            wanted[n] = min(wanted[n], max(afforded, (2**due - 1) * ROUNDING_MARGIN))
            floor *= 1 + wanted[n]
        needs_in_order(wanted, order[b], residue, need)
        top = np.inf
        height = 0.0
        for u in range(count):
            limit[u] = min(users[b, u].peak, users[b, u].energy)
            afforded = snr[b, u] * allowance(users[b, u], episodes[b].played, horizon)
            if u >= noma:
                top = min(top, afforded)
                height += (action[b, u] + 1) / (2 * airfl)
            elif airfl and need[u] > 0:
                top = min(top, (afforded / need[u] - 1) / airfl)
        level = least * (top / least) ** height if top > least else least
        powers_at(level, snr[b : b + 1], order[b], snr[b, noma:], wanted, residue, limit, asked[b])


def _rewards_rates(scenario: Scenario) -> bool:
    """Whether the objective may want rates of any size, even where `min_rate` is 0."""
    return scenario.objective not in (None, "low-mse") and scenario.objective_weight > 0


def levelling(scenario: Scenario, state: State, action: Floats, snr: Floats) -> Stage:
    """Read the first U entries: NOMA users' margins or rates, then K whose mean is the level."""
    demand = Demand.of(scenario, sinr_targets(scenario) * ROUNDING_MARGIN, 0.0)
    open_rates = _rewards_rates(scenario) and not scenario.buffer
    now = state.episodes, state.users, snr, state.order, demand, open_rates, state.supply
    limits = scenario.sic_residue, least_level(scenario) * ROUNDING_MARGIN, horizon_of(scenario)
    return bind(_ask, action, *now, *limits, state.asked)


def setting_powers(scenario: Scenario, state: State, action: Floats, now: Arrivals) -> Stage:
    """For `power` and `steering`. Their usual powers lie near the top level at peak power.

    With batteries or queues that top means little, and high rates need a level far below it.
    """
    if scenario.dynamic or _rewards_rates(scenario):
        return levelling(scenario, state, action, now.snr)
    return asking(scenario, state, action, now)
