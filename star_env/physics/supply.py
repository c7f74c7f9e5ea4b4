"""Batteries and queues. Each user's harvest and traffic follow a Markov chain of two states."""

from collections.abc import Mapping

import numpy as np

from star_env.physics.state import State
from star_env.plumbing.arrays import Floats, Records
from star_env.plumbing.jit import Stage, bind, inline_kernel, kernel
from star_env.plumbing.streams import HARVEST, TRAFFIC, open_stream, uniform
from star_env.scenario import Scenario

POOR, RICH = 0.2, 1.8  # A round's harvest, in units of P̄.
BURST = 2.0  # A busy round's arrivals, in units of `min_rate`.


@inline_kernel
def _next_state(
    state: bool, first: bool, dwell: float, stream: np.uint64
) -> tuple[bool, np.uint64]:
    """The first state is either with equal chance, which is the chain's long-run share."""
    chance, stream = uniform(stream)
    return chance < 0.5 if first else state != (chance * dwell < 1), stream


@kernel
def _harvest(
    episodes: Records,
    users: Records,
    supply: Records,
    known: Records,
    average: Floats,
    dwell: float,
) -> None:
    """energy ← min(energy + harvest, B), and then the coming round's harvest."""
    for b, episode in enumerate(episodes):
        stream = open_stream(episode.key, HARVEST, episode.played)
        for u in range(len(average)):
            user = users[b, u]
            own = supply[b, u]
            user.energy = known[b, u].energy = min(user.energy + own.harvest, user.budget)
            own.harvested = own.harvest
            own.rich, stream = _next_state(own.rich, episode.played == 0, dwell, stream)
            own.harvest = average[u] * (RICH if own.rich else POOR)


@kernel
def _arrive(
    episodes: Records, users: Records, supply: Records, noma: int, buffer: float, dwell: float
) -> None:
    """queue ← clip(queue + arrivals - rate, 0, buffer), and then the coming round's arrivals."""
    for b, episode in enumerate(episodes):
        stream = open_stream(episode.key, TRAFFIC, episode.played)
        for n in range(noma):
            user = users[b, n]
            own = supply[b, n]
            own.queue = min(max(own.queue + own.arrivals - user.rate, 0.0), buffer)
            own.arrived = own.arrivals
            own.busy, stream = _next_state(own.busy, episode.played == 0, dwell, stream)
            own.arrivals = BURST * user.min_rate * own.busy


def supplying(scenario: Scenario, state: State, known: State) -> list[Stage]:
    """Run these after a restart, and at the end of each round."""
    episodes, users, supply = state.episodes, state.users, state.supply
    stages = []
    if scenario.battery_rounds:
        average, dwell = scenario.average_power, scenario.harvest_dwell
        stages.append(bind(_harvest, episodes, users, supply, known.users, average, dwell))
    if scenario.buffer:
        noma, dwell = scenario.noma_users, scenario.traffic_dwell
        stages.append(bind(_arrive, episodes, users, supply, noma, scenario.buffer, dwell))
    return stages


def reported(scenario: Scenario, state: State) -> dict[str, Floats]:
    """Views [B, U] or [B, N] of what `info` gains."""
    queues = state.supply[:, : scenario.noma_users]
    views: dict[str, Floats] = {}
    if scenario.battery_rounds:
        views |= {"energy": state.users["energy"], "harvest": state.supply["harvested"]}
    if scenario.buffer:
        views |= {"queue": queues["queue"], "arrivals": queues["arrived"]}
    return views


def delivered_rates(scenario: Scenario, rounds: Mapping[str, Floats]) -> Floats:
    """The rates as they count, [T, N]: with a buffer, min(rate, queue + arrivals).

    Args:
        rounds: Each key of `info`, stacked from the reset or the first round on.
    """
    if not scenario.buffer:
        return rounds["rates"]
    before = np.roll(rounds["queue"], 1, axis=0)
    before[0] = scenario.buffer / 2
    return np.minimum(rounds["rates"], before + rounds["arrivals"])
