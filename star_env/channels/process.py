"""The channel process of a scenario: drawn, replayed or generated, exact or estimated."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from star_env.channels.episodes import read_episodes
from star_env.channels.estimation import estimation
from star_env.channels.fading import fading
from star_env.channels.fitting import require
from star_env.channels.geometry import movement, placement
from star_env.channels.models import find_model, generated
from star_env.channels.record import (
    LINKS_ONLY,
    Channels,
    Hops,
    Needs,
    Recording,
    from_links,
    with_hops,
)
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


def _replay_hops(recording: Recording, takes: Ints, state: State, hops: Hops) -> None:
    now = np.minimum(state.episodes["played"], recording.links.shape[1] - 1)
    recorded = recording.arrays()
    for name, hop in hops._asdict().items():
        hop[...] = recorded[name][takes, now]
    if recording.positions is not None:
        state.users["x"], state.users["y"] = np.moveaxis(recording.positions[takes, now], -1, 0)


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
    further: dict[str, Array] = {}
    if needs.arrays:
        further |= Hops.allocate(scenario, episodes, scenario.rounds)._asdict()
    if needs.positions:
        further["positions"] = np.zeros((*shape, 2))
    return Recording(links, np.zeros(shape, bool), **further)


def _positions(users: Records) -> Floats:
    return np.stack([users["x"], users["y"]], axis=-1)


@dataclass(frozen=True)
class ChannelProcess:
    """The stages that give a batch of episodes their channels.

    Attributes:
        start: Fills in an episode's first round.
        advance: Fills in each later round.
        known: The state as the base station believes it. It is the true one without `csi_error`.
        takes: [B] which of the recording's episodes each row plays.
        file_episodes: Which of a channel file's episodes the recording holds.
        hops: The true hops, if `needs` asks for them.
        known_hops: The hops as the base station believes them.
    """

    start: list[Stage]
    advance: list[Stage]
    known: State
    recording: Recording | None
    takes: Ints
    file_episodes: list[int]
    needs: Needs
    hops: Hops | None
    known_hops: Hops | None

    def recorded(self, row: int) -> Recording | None:
        """The one stored episode that a row is playing."""
        take = self.takes[row]
        return self.recording and self.recording.map(lambda array: array[take : take + 1])

    def channels(self, scenario: Scenario, row: int) -> Channels:
        """A copy of the coming round's channels, as the base station believes them."""
        users = self.known.users[row]
        channels = from_links(scenario, self.known.links[row], users["reflected"])
        if self.known_hops is None:
            return channels
        hops = Hops(self.known_hops.to_surface[row], self.known_hops.to_base[row])
        positions = _positions(users) if self.needs.positions else None
        return with_hops(scenario, channels, hops, positions)


def channel_process(
    scenario: Scenario, state: State, recording: Recording | None = None, needs: Needs = LINKS_ONLY
) -> ChannelProcess:
    """The channels come from `recording` if it is given, and else from where the scenario says."""
    batch = len(state.episodes)
    file_episodes: list[int] = []
    if recording is not None:
        require(needs, recording.arrays(), "Build the channels with star_env.Channels.from_hops.")
    elif scenario.channel_file is not None:
        recording, file_episodes, notes = read_episodes(scenario, needs)
        for note in notes:
            checks.ignored(note)
    takes = np.arange(batch)
    hops = Hops.allocate(scenario, batch) if needs.arrays else None
    advance: list[Stage] = []
    if recording is not None:
        start: list[Stage] = [partial(_pick, state.episodes, len(recording.links), takes)]
        draw = _replaying(recording, takes, state, hops)
    elif scenario.channel_model is not None:
        find_model(scenario.channel_model)
        # A model gives a whole episode at once, so each of the batch's is kept.
        size = scenario.rounds * state.links.size
        _check_size(size, "channel_model would give", "rounds, elements or environments")
        recording = _empty_recording(scenario, batch, needs)
        start = [partial(_generate, scenario, needs, state.episodes, recording)]
        draw = _replaying(recording, takes, state, hops)
    else:
        line_of_sight = np.zeros((batch, scenario.bs_antennas, scenario.elements), complex)
        start = placement(scenario, state, line_of_sight)
        advance = movement(scenario, state)
        draw = fading(scenario, state, line_of_sight, hops)
    known, known_hops = state, hops
    if scenario.csi_error:
        known = state.twin()
        known_hops = hops and Hops.allocate(scenario, batch)
        draw += estimation(scenario, state, hops, known, known_hops, recording, takes)
    return ChannelProcess(
        start=start + draw,
        advance=advance + draw,
        known=known,
        recording=recording,
        takes=takes,
        file_episodes=file_episodes,
        needs=needs,
        hops=hops,
        known_hops=known_hops,
    )


def _replaying(recording: Recording, takes: Ints, state: State, hops: Hops | None) -> list[Stage]:
    links, sides = recording.links, recording.reflected
    stages = [bind(_replay, links, sides, takes, state.episodes, state.users, state.links)]
    if hops is not None:
        stages.append(partial(_replay_hops, recording, takes, state, hops))
    return stages


def episode_channels(
    scenario: Scenario, key: int, recording: Recording | None, true: bool, needs: Needs = LINKS_ONLY
) -> Channels:
    """Run the process of the episode with this key from its first round to its last."""
    state = State.allocate(scenario, 1)
    size = scenario.rounds * state.links.size
    _check_size(size, "An episode has", "rounds or elements, or a causal policy")
    state.restart(scenario, [key])
    process = channel_process(scenario, state, recording, needs)
    seen, hops = (state, process.hops) if true else (process.known, process.known_hops)
    kept = _empty_recording(scenario, 1, needs).map(lambda array: array[0]).arrays()
    current = {"links": seen.links, "reflected": seen.users["reflected"]}
    current |= {} if hops is None else hops._asdict()
    rounds = state.episodes["played"]
    for t in range(scenario.rounds):
        rounds[0] = t
        for stage in process.advance if t else process.start:
            stage()
        for name, array in current.items():
            kept[name][t] = array[0]
        if needs.positions:
            kept["positions"][t] = _positions(seen.users[0])
    sides = kept["reflected"]
    fixed_sides = not scenario.speed and (sides == sides[0]).all()
    channels = from_links(scenario, kept["links"], sides[0] if fixed_sides else sides)
    if hops is None:
        return channels
    whole_hops = Hops(kept["to_surface"], kept["to_base"])
    return with_hops(scenario, channels, whole_hops, kept.get("positions"))
