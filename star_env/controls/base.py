"""What all controls have in common."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from star_env.physics.state import State
from star_env.plumbing.arrays import Array, Floats, Records
from star_env.plumbing.jit import Stage, bind, kernel
from star_env.scenario import Scenario

LOG_LIMIT = 20.0
"""The bound on an observation's logarithmic entries."""


@dataclass(frozen=True)
class Control:
    """`act` turns `action` into powers, coefficients and beams; `observe` fills `observation`.

    The first stage of `act` changes no state, and raises ValueError if the action is invalid.
    """

    action_space: spaces.Box | spaces.MultiDiscrete
    observation_space: spaces.Space[Any]
    action: Floats  # [B, entries]
    observation: Floats  # [B, entries]
    act: list[Stage]
    observe: list[Stage]
    applied: State  # Its coefficients and beams are those of the round that was last played.


@kernel
def level_entry(snr: float) -> float:
    """An SNR as an observation entry: 0 at 20 dB, and 1 more for each 20 dB."""
    return min(max(math.log10(max(snr, 1e-300)) / 2 - 1, -LOG_LIMIT), LOG_LIMIT)


@kernel
def _clip(action: Floats) -> None:
    for b in range(len(action)):
        for i in range(action.shape[1]):
            if not math.isfinite(action[b, i]):
                raise ValueError("action must be finite")
            action[b, i] = min(max(action[b, i], -1.0), 1.0)


@kernel
def _observe_status(
    episodes: Records, users: Records, rounds: int, start: int, observation: Floats
) -> None:
    count = users.shape[1]
    for b, episode in enumerate(episodes):
        for u in range(count):
            observation[b, start + u] = 1 if users[b, u].reflected else -1
            observation[b, start + count + u] = users[b, u].energy / users[b, u].budget
        observation[b, start + 2 * count] = 1 - episode.played / rounds
        ratio = math.log(episode.bound / episode.ideal_bound)
        observation[b, start + 2 * count + 1] = min(max(ratio, -LOG_LIMIT), LOG_LIMIT)


def supply_sizes(scenario: Scenario) -> tuple[int, int]:
    """How many users have a battery, and how many a queue."""
    return scenario.users * bool(scenario.battery_rounds), scenario.noma_users * bool(
        scenario.buffer
    )


def supply_size(scenario: Scenario) -> int:
    """The observation's entries after the status."""
    batteries, queues = supply_sizes(scenario)
    return batteries + 2 * queues


def without_supply(scenario: Scenario, observation: Array) -> Array:
    """Observations as they would be without batteries and queues, ending with the status."""
    return observation[..., : observation.shape[-1] - supply_size(scenario)]


@kernel
def _observe_supply(
    supply: Records, batteries: int, queues: int, buffer: float, observation: Floats
) -> None:
    start = observation.shape[1] - 2 * queues
    for b in range(len(supply)):
        for u in range(batteries):
            observation[b, start - batteries + u] = 1 if supply[b, u].rich else -1
        for n in range(queues):
            observation[b, start + n] = supply[b, n].queue / buffer
            observation[b, start + queues + n] = 1 if supply[b, n].busy else -1


def box_control(scenario: Scenario, state: State, actions: int, limits: Floats) -> Control:
    """A control with a Box(-1, 1) action, for the caller to add its own stages to.

    The observation has the caller's entries, within ±limits, and then the status: sides [U],
    shares of energy left [U], the share of rounds left, and log(Υ / Υ*). Then comes the supply,
    if there is any: the harvests as ±1 [U], the queues' shares [N], and the arrivals as ±1 [N].
    """
    users, batch = scenario.users, len(state.episodes)
    batteries, queues = supply_sizes(scenario)
    supply = np.repeat([-1, 0, -1], [batteries, queues, queues])
    low = np.concatenate([-limits, -np.ones(users), np.zeros(users + 1), [-LOG_LIMIT], supply])
    high = np.concatenate([limits, np.ones(2 * users + 1), [LOG_LIMIT], np.ones(len(supply))])
    action, observation = np.zeros((batch, actions)), np.zeros((batch, len(low)), np.float32)
    status = state.episodes, state.users, scenario.rounds, len(limits)
    observe = [bind(_observe_status, *status, observation)]
    if scenario.dynamic:
        sizes = batteries, queues, scenario.buffer or 0.0
        observe.append(bind(_observe_supply, state.supply, *sizes, observation))
    return Control(
        spaces.Box(-1, 1, (actions,), np.float32),
        spaces.Box(low.astype(np.float32), high.astype(np.float32)),
        action,
        observation,
        act=[bind(_clip, action)],
        observe=observe,
        applied=state,
    )
