"""The channel process of a scenario: drawn, replayed or generated, exact or estimated."""

from functools import partial

import numpy as np

from star_env.channels.episodes import read_episodes
from star_env.channels.estimation import estimation
from star_env.channels.fading import fading
from star_env.channels.fitting import require
from star_env.channels.geometry import movement, placement
from star_env.channels.models import find_model, generated
from star_env.channels.record import LINKS_ONLY, Channels, Needs, Recording, from_links
from star_env.physics.state import State
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array, Bools, Complexes, Floats, Ints, Records
from star_env.plumbing.jit import Stage, bind, kernel
from star_env.scenario import Scenario

MAX_EPISODE_COEFFICIENTS = 2**27


@kernel
def _replay(
    recorded: Complexes,
    sides: Bools,
    takes: Ints,
    episodes: Records,
    users: Records,
    links: Complexes,
) -> None:
    for b in range(len(episodes)):
        take = takes[b]
        t = min(episodes[b].played, recorded.shape[1] - 1)
        for u, user in enumerate(users[b]):
            user.reflected = sides[take, t, u]
            for a, m in np.ndindex(links[b, u].shape):
                links[b, u, a, m] = recorded[take, t, u, a, m]


def _replay_rounds(recorded: Array, takes: Ints, episodes: Records, coming: Array) -> None:
    coming[...] = recorded[takes, np.minimum(episodes["played"], recorded.shape[1] - 1)]


def _note_positions(users: Records, positions: Floats) -> None:
    positions[..., 0], positions[..., 1] = users["x"], users["y"]


def _pick(episodes: Records, stored: int, takes: Ints) -> None:
    takes[:] = episodes["key"] % stored


def _generate(scenario: Scenario, needs: Needs, episodes: Records, recording: Recording) -> None:
    for b, key in enumerate(episodes["key"].tolist()):
        drawn = generated(scenario, key, needs).arrays()
        for name, array in recording.arrays().items():
            array[b] = drawn[name][0]


def _check_size(coefficients: int, holder: str, fix: str) -> None:
    if coefficients > MAX_EPISODE_COEFFICIENTS:
        raise ValueError(
            f"{holder} {coefficients:,} channel coefficients, and at most "
            f"{MAX_EPISODE_COEFFICIENTS:,} are held at once. Use fewer {fix}."
        )


def _empty_recording(scenario: Scenario, episodes: int, needs: Needs) -> Recording:
    shape = episodes, scenario.rounds, scenario.users
    links = np.zeros((*shape, scenario.antenna_pairs, scenario.elements + 1), complex)
    more = needs.allocate(scenario, episodes, scenario.rounds)
    return Recording(links, np.zeros(shape, bool), **more)


class ChannelProcess:
    """The stages that give a batch of episodes their channels, and add to them what `needs` names.

    The channels come from `recording` if it is given, and else from where the scenario says.

    Attributes:
        start: Fills in an episode's first round.
        advance: Fills in each later round.
        known: The state as the base station believes it. It is the true one without `csi_error`.
        takes: [B] which of the recording's episodes each row plays.
        file_episodes: Which of a channel file's episodes the recording holds.
    """

    def __init__(
        self,
        scenario: Scenario,
        state: State,
        recording: Recording | None = None,
        needs: Needs = LINKS_ONLY,
    ) -> None:
        batch = len(state.episodes)
        self.needs = needs
        self.takes = np.arange(batch)
        self.file_episodes: list[int] = []
        state.more.update(needs.allocate(scenario, batch))
        if recording is not None:
            fix = "Build the channels with star_env.Channels.from_hops."
            require(needs, recording.arrays(), fix)
        elif scenario.channel_file is not None:
            recording, self.file_episodes, notes = read_episodes(scenario, needs)
            for note in notes:
                checks.ignored(note)
        advance: list[Stage] = []
        if recording is not None:
            start: list[Stage] = [partial(_pick, state.episodes, len(recording.links), self.takes)]
            draw = _replaying(recording, self.takes, state)
        elif scenario.channel_model is not None:
            find_model(scenario.channel_model)
            # A model gives a whole episode at once, so each of the batch's is kept.
            size = scenario.rounds * state.links.size
            _check_size(size, "channel_model would give", "rounds, elements or environments")
            recording = _empty_recording(scenario, batch, needs)
            start = [partial(_generate, scenario, needs, state.episodes, recording)]
            draw = _replaying(recording, self.takes, state)
        else:
            line_of_sight = np.zeros((batch, scenario.bs_antennas, scenario.elements), complex)
            start = placement(scenario, state, line_of_sight)
            advance = movement(scenario, state)
            draw = fading(scenario, state, line_of_sight)
            if "positions" in needs.arrays:
                draw.append(partial(_note_positions, state.users, state.more["positions"]))
        self.known = state
        if scenario.csi_error:
            self.known = state.twin()
            draw += estimation(scenario, state, self.known, recording, self.takes)
        self.recording = recording
        self.start = start + draw
        self.advance = advance + draw

    def recorded(self, row: int) -> Recording | None:
        """The one stored episode that a row is playing."""
        take = self.takes[row]
        return self.recording and self.recording.map(lambda array: array[take : take + 1])

    def channels(self, scenario: Scenario, row: int) -> Channels:
        """A copy of the coming round's channels, as the base station believes them."""
        known = self.known
        more = {name: known.more[name][row] for name in self.needs.arrays}
        return from_links(scenario, known.links[row], known.users[row]["reflected"], more)


def _replaying(recording: Recording, takes: Ints, state: State) -> list[Stage]:
    links, sides = recording.links, recording.reflected
    stages = [bind(_replay, links, sides, takes, state.episodes, state.users, state.links)]
    for name, coming in state.more.items():
        recorded = getattr(recording, name)
        stages.append(partial(_replay_rounds, recorded, takes, state.episodes, coming))
    return stages


def episode_channels(
    scenario: Scenario, key: int, recording: Recording | None, true: bool, needs: Needs = LINKS_ONLY
) -> Channels:
    """Run the process of the episode with this key from its first round to its last."""
    state = State.allocate(scenario, 1)
    size = scenario.rounds * state.links.size
    _check_size(size, "An episode has", "rounds or elements, or a causal policy")
    state.restart(scenario, [key])
    process = ChannelProcess(scenario, state, recording, needs)
    seen = state if true else process.known
    kept = _empty_recording(scenario, 1, needs).map(lambda array: array[0]).arrays()
    current = {"links": seen.links, "reflected": seen.users["reflected"]} | seen.more
    rounds = state.episodes["played"]
    for t in range(scenario.rounds):
        rounds[0] = t
        for stage in process.advance if t else process.start:
            stage()
        for name, array in current.items():
            kept[name][t] = array[0]
    links, sides = kept.pop("links"), kept.pop("reflected")
    fixed_sides = not scenario.speed and (sides == sides[0]).all()
    return from_links(scenario, links, sides[0] if fixed_sides else sides, more=kept)
