"""A batch of episodes, played by running the scenario's stages in order."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium.error import ResetNeeded

from star_env.allocation import Allocation, from_coefficients
from star_env.channels.process import ChannelProcess, episode_channels
from star_env.channels.record import LINKS_ONLY, Channels, Recording
from star_env.controls import CONTROLS
from star_env.controls.base import Control
from star_env.physics.bound import advancement
from star_env.physics.constraints import charging, spending
from star_env.physics.objectives import valuing
from star_env.physics.receiver import ordering, receiver
from star_env.physics.state import REPORTED, State
from star_env.physics.supply import reported, supplying
from star_env.physics.surface import combination
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array, Floats, Records
from star_env.plumbing.files import differences
from star_env.plumbing.jit import Stage, bind, kernel
from star_env.scenario import Scenario
from star_env.systems import interface
from star_env.tasks.catalogue import find_task
from star_env.tasks.factories import make_learner

if TYPE_CHECKING:
    from star_env.systems.stages import BoundSystem

LEAST_LOSS = 1e-12  # The reward takes the loss's logarithm.
_KEPT_TRYOUTS = 4


@kernel
def _reward_loss(episodes: Records, previous: Floats) -> None:
    for b, episode in enumerate(episodes):
        loss = max(episode.loss, LEAST_LOSS)
        if episode.played:
            episode.reward = np.log(previous[b] / loss) - episode.penalty
        previous[b] = loss


def _uplink(
    scenario: Scenario, world: State, known: State, system: "BoundSystem | None"
) -> list[Stage]:
    """The stages from the decisions to Υ and the reward."""
    if system:
        return [system.play]
    return [
        spending(world),
        combination(world),
        *(ordering(scenario, world) if world is known else []),
        receiver(scenario, world, known),
        charging(scenario, world),
        advancement(scenario, world),
    ]


class _Batch:
    """B rounds that take their actions through a control, and report their `info`."""

    control: Control

    def __init__(self, scenario: Scenario, state: State, system: "BoundSystem | None") -> None:
        self.scenario = scenario
        self.state = state
        self.system = system
        self.score: str | None = None
        self._objective = system.objective if system else np.zeros(len(state.episodes))

    def load(self, action: Array) -> None:
        """Take the coming round's action, or raise and leave the episodes as they are."""
        self.control.action[...] = action
        try:
            self.control.check()
        except ValueError:
            checks.finite_array("action", action, action.shape)
            raise ValueError(
                "Each entry of a discrete action must be a whole number from 0 to its "
                "action_space.nvec - 1."
            ) from None

    def extras(self) -> dict[str, Array]:
        """Views, with a leading B axis, of the entries of `info` that only some scenarios have."""
        views = {self.score: self.state.episodes["score"]} if self.score else {}
        views |= {"objective": self._objective} if self.scenario.objective else {}
        views |= self.system.extras if self.system else {}
        return views | reported(self.scenario, self.state)

    def infos(self) -> dict[str, Any]:
        """The latest round's `info`, as new arrays with a leading B axis."""
        users = self.state.users
        views = {name: self.state.episodes[name] for name in (*REPORTED, "feasible")}
        views |= {"rates": users["rate"][:, : self.scenario.noma_users], "power": users["power"]}
        return {name: view.copy() for name, view in (views | self.extras()).items()}


class _Tryout(_Batch):
    """B copies of one episode's coming round, as its policy knows it, without the learner."""

    def __init__(self, simulator: "Simulator", batch: int) -> None:
        scenario = simulator.scenario
        state = State.allocate(scenario, batch)
        state.more.update(simulator.process.needs.allocate(scenario, batch))
        system = simulator.system and simulator.system.like(state)
        super().__init__(scenario, state, system)
        self.control = CONTROLS[scenario.control](scenario, state, system)
        note_outcome, reward_outcome = valuing(scenario, state, self._objective)
        self._sources = list(zip(state.arrays(), simulator.known.arrays(), strict=True))
        self._play = [
            *self.control.prepare,
            *self.control.act,
            *_uplink(scenario, state, state, system),
            *note_outcome,
            *supplying(scenario, state, state),
            *reward_outcome,
        ]

    def play(self, row: int) -> tuple[Floats, dict[str, Any]]:
        for copies, source in self._sources:
            copies[...] = source[row]
        for stage in self._play:
            stage()
        infos = self.infos()
        del infos["loss"]
        return self.state.episodes["reward"].copy(), infos


class Simulator(_Batch):
    """The one implementation under the single and the vector environment.

    Args:
        recording: Channels to play in place of the scenario's.
        own_links: The system's own links [T, ...], in place of those that it draws.
    """

    def __init__(
        self,
        scenario: Scenario,
        batch: int,
        recording: Recording | None = None,
        learns: bool = True,
        own_links: Mapping[str, Array] | None = None,
    ) -> None:
        scenario.check_learning_rate()
        state = State.allocate(scenario, batch)
        needs = interface(scenario).needs if scenario.system else LINKS_ONLY
        self.process = ChannelProcess(scenario, state, recording, needs)
        self.known = known = self.process.known
        system = None
        if scenario.system:
            from star_env.systems.stages import BoundSystem

            system = BoundSystem.on(scenario, state, known)
        super().__init__(scenario, state, system)
        self.control = CONTROLS[scenario.control](scenario, known, system and system.known)
        task = scenario.trained_task if learns else "none"
        self.score = find_task(task).score
        self.rounds_left: int | None = None
        self._tryouts: dict[int, _Tryout] = {}

        note_outcome, reward_outcome = valuing(scenario, state, self._objective)
        start, train, self.models = make_learner(task, scenario, state)
        if scenario.reward == "loss":
            reward = bind(_reward_loss, state.episodes, np.zeros(batch))
            start = [*start, reward]
            train = [*train, reward]
        uplink = _uplink(scenario, known, known, self.control.system)
        if known is not state:  # Played on the estimates too, the observed Υ leaks nothing true.
            uplink += _uplink(scenario, state, known, system)
        supply = supplying(scenario, state, known)
        draw = system.drawing(own_links) if system else []
        self._start = [*self.process.start, *draw, *start, *supply, *self.control.observe]
        self._play = [
            *self.control.act,
            *uplink,
            *train,
            *note_outcome,
            *supply,
            *self.process.advance,
            *draw,
            *self.control.observe,
            *reward_outcome,  # Last, so that the round is whole even if a user's objective fails.
        ]

    def reset(self, keys: list[int]) -> None:
        self.rounds_left = None  # A user's channel model may fail.
        self.state.restart(self.scenario, keys)
        if self.known is not self.state:
            self.known.restart(self.scenario, keys)
        self._objective.fill(0)
        if self.system:
            self.system.restart()
        for stage in self._start:
            stage()
        self.rounds_left = self.scenario.rounds

    def require_reset(self) -> None:
        if self.rounds_left is None:
            raise ResetNeeded("No episode has begun. Call reset() first.")

    def _refuse_step(self) -> None:
        self.require_reset()
        raise ResetNeeded(
            f"The episode ended after {self.scenario.rounds} rounds. Call reset() first."
        )

    def load(self, action: Array) -> None:
        if not self.rounds_left:
            self._refuse_step()
        _Batch.load(self, action)

    def try_actions(self, row: int, actions: Array) -> tuple[Floats, dict[str, Any]]:
        if not self.rounds_left:
            self._refuse_step()
        entries = self.control.action.shape[1]
        actions = checks.numeric_array("actions", actions)
        if actions.shape[1:] != (entries,) or not actions.size:
            raise ValueError(
                f"actions must have the shape (B, {entries}) with B of at least 1, not "
                f"{actions.shape}. For one action, pass action[None]."
            )
        tryout = self._tryouts.pop(len(actions), None) or _Tryout(self, len(actions))
        self._tryouts[len(actions)] = tryout
        if len(self._tryouts) > _KEPT_TRYOUTS:
            del self._tryouts[next(iter(self._tryouts))]
        tryout.load(actions)
        return tryout.play(row)

    def play(self) -> bool:
        """Play the loaded action. Returns whether the episodes have ended."""
        assert self.rounds_left
        self.rounds_left -= 1
        for stage in self._play:
            stage()
        return not self.rounds_left

    def played(self) -> State:
        """The true state, with the surface and beams of the round that was last played."""
        applied = self.control.applied
        return replace(self.state, coefficients=applied.coefficients, beams=applied.beams)

    def channels(self, row: int) -> Channels:
        self.require_reset()
        channels = self.process.channels(self.scenario, row)
        return self.system.known.with_round_links(channels, row) if self.system else channels

    def episode_channels(self, row: int, true: bool = False) -> Channels:
        self.require_reset()
        key = int(self.state.episodes["key"][row])
        recording = self.process.recorded(row)
        channels = episode_channels(self.scenario, key, recording, true, self.process.needs)
        return self.system.with_episode_links(channels, key, true) if self.system else channels

    def allocation(self, row: int) -> Allocation:
        self.require_reset()
        if self.rounds_left == self.scenario.rounds:
            raise RuntimeError("No round of this episode has been played. Call step() first.")
        played = self.played()
        power = played.users["power"][row].copy()
        beams = played.beams[row].copy()
        allocation = from_coefficients(self.scenario, power, played.coefficients[row], beams)
        variables = self.system.variables if self.system else {}
        chosen = {name: values[row].copy() for name, values in variables.items()}
        return replace(allocation, variables=chosen or None)

    def model(self, row: int) -> Any:
        self.require_reset()
        return copy.deepcopy(self.models[row])

    def successor(self, scenario: Scenario) -> "Simulator":
        """A simulator that can take this one's place, for an agent sees the same spaces."""
        if not isinstance(scenario, Scenario):
            raise ValueError(
                f"scenario must be a Scenario, such as scenario.replace(...), not {scenario!r}."
            )
        new = Simulator(scenario, len(self.state.episodes))
        spaces = [(one.action_space, one.observation_space) for one in (self.control, new.control)]
        if spaces[0] != spaces[1] or scenario.control != self.scenario.control:
            changed = differences(self.scenario.keywords(), scenario.keywords())
            raise ValueError(f"The spaces would change: {changed}. Make a new environment.")
        return new
