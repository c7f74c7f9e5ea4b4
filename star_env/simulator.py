"""A batch of episodes, played by running the scenario's stages in order."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from star_env.allocation import Allocation, from_coefficients
from star_env.channels.process import channel_process, episode_channels
from star_env.channels.record import Channels, Recording, from_links
from star_env.controls import CONTROLS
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
from star_env.tasks.catalogue import find_task
from star_env.tasks.factories import make_learner


@kernel
def _reward_loss(episodes: Records, previous: Floats) -> None:
    for b, episode in enumerate(episodes):
        loss = max(episode.loss, 1e-12)
        if episode.played:
            episode.reward = np.log(previous[b] / loss) - episode.penalty
        previous[b] = loss


class Simulator:
    """The one implementation under the single and the vector environment."""

    def __init__(
        self,
        scenario: Scenario,
        batch: int,
        recording: Recording | None = None,
        learns: bool = True,
    ) -> None:
        scenario.check_learning_rate()
        self.scenario = scenario
        self.state = state = State.allocate(scenario, batch)
        self.process = channel_process(scenario, state, recording)
        self.known = known = self.process.known
        self.control = CONTROLS[scenario.control](scenario, known)
        task = scenario.trained_task if learns else "none"
        self.score = find_task(task).score
        self.rounds_left: int | None = None

        self._objective = np.zeros(batch)
        note_outcome, reward_outcome = valuing(scenario, state, self._objective)
        start, train, self.models = make_learner(task, scenario, state)
        if scenario.reward == "loss":
            reward = bind(_reward_loss, state.episodes, np.zeros(batch))
            start = [*start, reward]
            train = [*train, reward]
        # The round is also played on the estimates, so that the observed Υ leaks nothing true.
        self._worlds = [state] if known is state else [known, state]
        supply = supplying(scenario, state, known)
        self._start = [*self.process.start, *start, *supply, *self.control.observe]
        self._read, *act = self.control.act
        self._play = [
            *act,
            *(stage for world in self._worlds for stage in self._uplink(world)),
            *train,
            *note_outcome,
            *supply,
            *self.process.advance,
            *self.control.observe,
            *reward_outcome,  # Last, so that the round is whole even if a user's objective fails.
        ]

    def _uplink(self, world: State) -> list[Stage]:
        return [
            spending(world),
            combination(world),
            *(ordering(self.scenario, world) if world is self.known else []),
            receiver(self.scenario, world, self.known),
            charging(self.scenario, world),
            advancement(self.scenario, world),
        ]

    def reset(self, keys: list[int]) -> None:
        self.rounds_left = None  # A user's channel model may fail.
        for world in self._worlds:
            world.restart(self.scenario, keys)
        self._objective.fill(0)
        for stage in self._start:
            stage()
        self.rounds_left = self.scenario.rounds

    def require_reset(self) -> None:
        if self.rounds_left is None:
            raise ResetNeeded("No episode has begun. Call reset() first.")

    def load(self, action: Array) -> None:
        """Take the coming round's action, or raise and leave the episodes as they are."""
        if not self.rounds_left:
            self.require_reset()
            raise ResetNeeded(
                f"The episode ended after {self.scenario.rounds} rounds. Call reset() first."
            )
        self.control.action[...] = action
        try:
            self._read()
        except ValueError:
            checks.finite_array("action", action, action.shape)
            raise ValueError(
                "Each entry of a discrete action must be a whole number from 0 to its "
                "action_space.nvec - 1."
            ) from None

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
        return from_links(self.scenario, self.known.links[row], self.known.users["reflected"][row])

    def episode_channels(self, row: int, true: bool = False) -> Channels:
        self.require_reset()
        key = int(self.state.episodes["key"][row])
        return episode_channels(self.scenario, key, self.process.recorded(row), true)

    def allocation(self, row: int) -> Allocation:
        self.require_reset()
        if self.rounds_left == self.scenario.rounds:
            raise RuntimeError("No round of this episode has been played. Call step() first.")
        played = self.played()
        power = played.users["power"][row].copy()
        beams = played.beams[row].copy()
        return from_coefficients(self.scenario, power, played.coefficients[row], beams)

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

    def extras(self) -> dict[str, Array]:
        """Views, with a leading B axis, of the entries of `info` that only some scenarios have."""
        views = {self.score: self.state.episodes["score"]} if self.score else {}
        views |= {"objective": self._objective} if self.scenario.objective else {}
        return views | reported(self.scenario, self.state)

    def infos(self) -> dict[str, Any]:
        """The latest round's `info`, as new arrays with a leading B axis."""
        users = self.state.users
        views = {name: self.state.episodes[name] for name in (*REPORTED, "feasible")}
        views |= {"rates": users["rate"][:, : self.scenario.noma_users], "power": users["power"]}
        return {name: view.copy() for name, view in (views | self.extras()).items()}
