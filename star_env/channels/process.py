"""The channel process of a scenario: drawn, replayed or generated, exact or estimated."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from star_env.channels.episodes import read_episodes
from star_env.channels.fading import estimation, fading
from star_env.channels.geometry import movement, placement
from star_env.channels.models import find_model, generated
from star_env.channels.record import Channels, Recording, from_links
from star_env.physics.state import State
from star_env.plumbing import checks
from star_env.plumbing.arrays import Bools, Complexes, Ints, Records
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


@kernel
def _measure_recording(recorded: Complexes, takes: Ints, users: Records) -> None:
    for b in range(len(takes)):
        for u, user in enumerate(users[b]):
            power = np.abs(recorded[takes[b], :, u]) ** 2
            user.direct_rms = np.sqrt(power[:, :, -1].mean())
            user.cascade_rms = np.sqrt(power[:, :, :-1].mean()) if power.shape[2] > 1 else 0.0


def _pick(episodes: Records, stored: int, takes: Ints) -> None:
    takes[:] = episodes["key"] % stored


def _generate(scenario: Scenario, episodes: Records, recording: Recording) -> None:
    for b, key in enumerate(episodes["key"].tolist()):
        recording.links[b : b + 1], recording.reflected[b : b + 1] = generated(scenario, key)


def _check_size(coefficients: int, holder: str, fix: str) -> None:
    if coefficients > MAX_EPISODE_COEFFICIENTS:
        raise ValueError(
            f"{holder} {coefficients:,} channel coefficients, and at most "
            f"{MAX_EPISODE_COEFFICIENTS:,} are held at once. Use fewer {fix}."
        )


def _room_for_model(scenario: Scenario, state: State) -> Recording:
    """A model gives a whole episode at once, so each of the batch's is kept."""
    find_model(scenario.channel_model or "")
    size = scenario.rounds * state.links.size
    _check_size(size, "channel_model would give", "rounds, elements or environments")
    batch, *shape = state.links.shape
    links = np.zeros((batch, scenario.rounds, *shape), complex)
    return Recording(links, np.zeros(links.shape[:3], bool))


@dataclass(frozen=True)
class ChannelProcess:
    """`start` fills in an episode's first round and `advance` each later one.

    `known` is the state as the base station believes it: the true one unless it estimates.
    `takes` [B] says which of the recording's episodes each is playing, and `file_episodes` which of
    a channel file's those are.
    """

    start: list[Stage]
    advance: list[Stage]
    known: State
    recording: Recording | None
    takes: Ints
    file_episodes: list[int]

    def recorded(self, row: int) -> Recording | None:
        """The one stored episode that a row is playing."""
        take = slice(self.takes[row], self.takes[row] + 1)
        return self.recording and Recording(*(part[take] for part in self.recording))


def channel_process(
    scenario: Scenario, state: State, recording: Recording | None = None
) -> ChannelProcess:
    file_episodes: list[int] = []
    if recording is None and scenario.channel_file is not None:
        recording, file_episodes, notes = read_episodes(scenario)
        for note in notes:
            checks.ignored(note)
    takes = np.arange(len(state.episodes))
    if recording is None and scenario.drawn:
        shape = len(state.episodes), scenario.bs_antennas, scenario.elements
        line_of_sight = np.zeros(shape, complex)
        start = placement(scenario, state, line_of_sight)
        advance = movement(scenario, state)
        draw = fading(scenario, state, line_of_sight)
    else:
        if recording is None:
            recording = _room_for_model(scenario, state)
            choose = partial(_generate, scenario, state.episodes, recording)
        else:
            choose = partial(_pick, state.episodes, len(recording.links), takes)
        start = [choose, bind(_measure_recording, recording.links, takes, state.users)]
        advance = []
        draw = [bind(_replay, *recording, takes, state.episodes, state.users, state.links)]
    known = state
    if scenario.csi_error:
        known = state.twin()
        draw.append(estimation(scenario, state, known))
    return ChannelProcess(start + draw, advance + draw, known, recording, takes, file_episodes)


def episode_channels(
    scenario: Scenario, key: int, recording: Recording | None, true: bool
) -> Channels:
    """Run the process of the episode with this key from its first round to its last."""
    state = State.allocate(scenario, 1)
    size = scenario.rounds * state.links.size
    _check_size(size, "An episode has", "rounds or elements, or a causal policy")
    state.restart(scenario, [key])
    process = channel_process(scenario, state, recording)
    seen = state if true else process.known
    links = np.empty((scenario.rounds, *state.links.shape[1:]), complex)
    sides = np.empty((scenario.rounds, scenario.users), bool)
    rounds = state.episodes["played"]
    reflected = seen.users["reflected"]
    for t in range(scenario.rounds):
        rounds[0] = t
        for stage in process.advance if t else process.start:
            stage()
        links[t] = seen.links[0]
        sides[t] = reflected[0]
    fixed_sides = not scenario.speed and (sides == sides[0]).all()
    return from_links(scenario, links, sides[0] if fixed_sides else sides)
