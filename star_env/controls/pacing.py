"""Powers from one level for all AirFL users, between the least and what the energy affords."""

from typing import NamedTuple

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


class LevelRule(NamedTuple):
    """A scenario's constants for reading the power entries."""

    demand: Demand
    open_rates: bool  # Whether an entry may raise a rate to that of the user alone.
    residue: float
    least: float  # The level that just meets the MSE limit.
    horizon: tuple[int, int]

    @classmethod
    def of(cls, scenario: Scenario) -> "LevelRule":
        return cls(
            demand=Demand.of(scenario, sinr_targets(scenario) * ROUNDING_MARGIN, 0.0),
            open_rates=_rewards_rates(scenario) and not scenario.buffer,
            residue=scenario.sic_residue,
            least=least_level(scenario) * ROUNDING_MARGIN,
            horizon=horizon_of(scenario),
        )


def _rewards_rates(scenario: Scenario) -> bool:
    """Whether the objective may want rates of any size, even where `min_rate` is 0."""
    return scenario.objective not in (None, "low-mse") and scenario.objective_weight > 0


@inline_kernel
def asked_sinrs(
    entries: Floats, users: Records, supply: Records, snr: Floats, rule: LevelRule, wanted: Floats
) -> None:
    """Fill in the SINRs [N] that one episode's entries ask for."""
    targets = rule.demand.targets
    wanted_sinrs(entries, rule.demand, supply, wanted)
    for n in range(len(wanted) if rule.open_rates else 0):
        # The rate rises evenly, to that of the user alone at peak power.
        room = (1 + snr[n] * users[n].peak) / (1 + targets[n])
        raised = (1 + targets[n]) * max(room, 1.0) ** entries[n] - 1
        wanted[n] = max(raised, targets[n])


@inline_kernel
def within_allowance(wanted: float, afforded: float, supply: Records, buffer: float) -> float:
    """Bits that could wait are sent only as far as the allowance affords at the least level."""
    return min(wanted, max(afforded, (2 ** due_rate(supply, buffer) - 1) * ROUNDING_MARGIN))


@inline_kernel
def chosen_level(entries: Floats, least: float, top: float) -> float:
    """The mean of the AirFL users' entries [K] goes from the least level to the top, in dB."""
    height = 0.0
    for k in range(len(entries)):
        height += (entries[k] + 1) / (2 * len(entries))
    return least * (top / least) ** height if top > least else least


@kernel
def _want(
    action: Floats,
    episodes: Records,
    users: Records,
    supply: Records,
    snr: Floats,
    order: Ints,
    rule: LevelRule,
    wanted: Floats,
) -> None:
    noma, buffer = order.shape[1], rule.demand.buffer
    for b in range(len(action)):
        asked_sinrs(action[b], users[b], supply[b], snr[b], rule, wanted[b])
        floor = (users.shape[1] - noma) * rule.least + 1
        for place in range(noma - 1 if buffer else -1, -1, -1):
            n = order[b, place]
            afforded = snr[b, n] * allowance(users[b, n], episodes[b].played, rule.horizon) / floor
            wanted[b, n] = within_allowance(wanted[b, n], afforded, supply[b, n], buffer)
            floor *= 1 + wanted[b, n]


@kernel
def _ask(
    action: Floats,
    episodes: Records,
    users: Records,
    supply: Records,
    snr: Floats,
    order: Ints,
    rule: LevelRule,
    asked: Floats,
) -> None:
    noma, count, residue = order.shape[1], users.shape[1], rule.residue
    airfl = count - noma
    wanted, need, limit = np.empty(order.shape), np.empty(noma), np.empty(count)
    _want(action, episodes, users, supply, snr, order, rule, wanted)
    for b in range(len(action)):
        needs_in_order(wanted[b], order[b], residue, need)
        top = np.inf
        for u in range(count):
            limit[u] = min(users[b, u].peak, users[b, u].energy)
            afforded = snr[b, u] * allowance(users[b, u], episodes[b].played, rule.horizon)
            if u >= noma:
                top = min(top, afforded)
            elif airfl and need[u] > 0:
                top = min(top, (afforded / need[u] - 1) / airfl)
        level = chosen_level(action[b, noma:count], rule.least, top)
        gains = snr[b, noma:]
        powers_at(level, snr[b : b + 1], order[b], gains, wanted[b], residue, limit, asked[b])


def wanting(scenario: Scenario, state: State, action: Floats, snr: Floats, wanted: Floats) -> Stage:
    """Fill in the NOMA users' SINRs [B, N], as `levelling` chooses them."""
    rule, users = LevelRule.of(scenario), state.users
    return bind(_want, action, state.episodes, users, state.supply, snr, state.order, rule, wanted)


def levelling(scenario: Scenario, state: State, action: Floats, snr: Floats) -> Stage:
    """Read the first U entries: NOMA users' margins or rates, then K whose mean is the level."""
    rule, users, asked = LevelRule.of(scenario), state.users, state.asked
    return bind(_ask, action, state.episodes, users, state.supply, snr, state.order, rule, asked)


def setting_powers(scenario: Scenario, state: State, action: Floats, now: Arrivals) -> Stage:
    """For `power` and `steering`. Their usual powers lie near the top level at peak power.

    With batteries or queues that top means little, and high rates need a level far below it.
    """
    if scenario.dynamic or _rewards_rates(scenario):
        return levelling(scenario, state, action, now.snr)
    return asking(scenario, state, action, now)
