"""What all controls have in common."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from gymnasium import spaces

from star_env.controls.fields import Field, Fields
from star_env.controls.system import (
    joined,
    link_fields,
    observing_links,
    read_variables,
    variable_fields,
)
from star_env.physics.state import State
from star_env.plumbing.arrays import Floats, Records
from star_env.plumbing.jit import Stage, bind, kernel
from star_env.scenario import Scenario

if TYPE_CHECKING:
    from star_env.systems.stages import BoundSystem

LOG_LIMIT = 20.0
"""The bound on an observation's logarithmic entries."""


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


def logs(count: int, axis: str | None = None) -> Field:
    """Entries on a logarithmic scale, such as those of `level_entry`."""
    return Field((count,), -LOG_LIMIT, LOG_LIMIT, axes=(axis,))


def by_user(scenario: Scenario, low: float = -1.0, high: float = 1.0) -> Field:
    """One entry for each user."""
    return Field((scenario.users,), low, high, axes=("users",))


def status_fields(scenario: Scenario) -> dict[str, Field]:
    """What ends every control's observation."""
    batteries = scenario.users if scenario.battery_rounds else 0
    queues = scenario.noma_users if scenario.buffer else 0
    return {
        "side": by_user(scenario),  # 1 if reflected, else -1
        "energy": by_user(scenario, low=0),  # The share that is left.
        "time_left": Field((1,), low=0),  # The share of the rounds.
        "log_ratio": logs(1),  # log(Υ / Υ*)
        "harvest": Field((batteries,), axes=("users",)),  # 1 if the coming one is rich, else -1
        "queue": Field((queues,), low=0, axes=("noma_users",)),  # The share of the buffer.
        "arrivals": Field((queues,), axes=("noma_users",)),  # 1 if a burst is coming, else -1
    }


class Control:
    """The arrays and stages of a control on one state. Its kind's `wire` adds its own stages.

    Attributes:
        action: [B, entries].
        observation: [B, entries].
        check: Raises ValueError if the action is invalid. It changes no state.
        act: Turns the checked action into powers, coefficients and beams.
        observe: Fills in the observation.
        prepare: The part of `observe` whose results `act` needs and a copy of the state lacks.
        applied: Its coefficients and beams are those of the round that was last played.
    """

    def __init__(
        self, kind: "ControlKind", scenario: Scenario, state: State, system: "BoundSystem | None"
    ) -> None:
        observed, acted = kind.observation_fields(scenario), kind.action_fields(scenario)
        episodes, users, supply = state.episodes, state.users, state.supply
        self.action_space: spaces.Box | spaces.MultiDiscrete = acted.box()
        self.observation_space = observed.box()
        self.action: Floats = np.zeros((len(episodes), acted.size))
        self.observation = observation = np.zeros((len(episodes), observed.size), np.float32)
        self.applied = state
        self.system = system
        self.check = bind(_clip, self.action)
        self.act: list[Stage] = []
        self.prepare: list[Stage] = []
        start = observed.slices["side"].start
        self.observe = [bind(_observe_status, episodes, users, scenario.rounds, start, observation)]
        if scenario.dynamic:
            batteries, queues = observed.shapes["harvest"][0], observed.shapes["queue"][0]
            buffer = scenario.buffer or 0.0
            self.observe += [bind(_observe_supply, supply, batteries, queues, buffer, observation)]
        if system:
            self.act += [partial(read_variables, system, acted, self.action)]
            self.observe += [observing_links(system, observed, observation)]


@dataclass(frozen=True)
class ControlKind:
    """A control's declaration. Call it to bind the control to a state."""

    sees: Callable[[Scenario], dict[str, Field]]  # The status follows these.
    sets: Callable[[Scenario], dict[str, Field]]  # Each starts with `power` [U].
    wire: Callable[[Scenario, State, Control], None]  # Adds the control's own stages.
    by_element: bool = True  # Whether a system's variables and links have entries for each element.

    def observation_fields(self, scenario: Scenario) -> Fields:
        links = link_fields(scenario, self.by_element)
        return joined(scenario, self.sees(scenario), links, status_fields(scenario))

    def action_fields(self, scenario: Scenario) -> Fields:
        return joined(scenario, self.sets(scenario), variable_fields(scenario, self.by_element))

    def __call__(
        self, scenario: Scenario, state: State, system: "BoundSystem | None" = None
    ) -> Control:
        control = Control(self, scenario, state, system)
        self.wire(scenario, state, control)
        return control
