"""The channel process of a scenario: drawn or replayed, exact or estimated."""

from dataclasses import dataclass

import numpy as np

from star_env.channels.fading import estimation, fading
from star_env.channels.geometry import movement, placement
from star_env.channels.record import Channels, from_links
from star_env.channels.storage import Recording, read_recording
from star_env.physics.state import State
from star_env.plumbing.arrays import Bools, Complexes, Records
from star_env.plumbing.jit import Stage, bind, kernel
from star_env.scenario import Scenario

MAX_EPISODE_COEFFICIENTS = 2**27


@kernel
def _replay(
    recorded: Complexes, sides: Bools, episodes: Records, users: Records, links: Complexes
) -> None:
    for b in range(len(episodes)):
        take = episodes[b].key % len(recorded)
        t = min(episodes[b].played, recorded.shape[1] - 1)
        for u, user in enumerate(users[b]):
            user.reflected = sides[take, t, u]
            for a, m in np.ndindex(links[b, u].shape):
                links[b, u, a, m] = recorded[take, t, u, a, m]


@kernel
def _measure_recording(recorded: Complexes, episodes: Records, users: Records) -> None:
    for b in range(len(episodes)):
        for u, user in enumerate(users[b]):
            power = np.abs(recorded[episodes[b].key % len(recorded), :, u]) ** 2
            user.direct_rms = np.sqrt(power[:, :, -1].mean())
            user.cascade_rms = np.sqrt(power[:, :, :-1].mean()) if power.shape[2] > 1 else 0.0


@dataclass(frozen=True)
class ChannelProcess:
    """`start` fills in an episode's first round and `advance` each later one.

    `known` is the state as the base station believes it: the true one unless it estimates.
    """

    start: list[Stage]
    advance: list[Stage]
    known: State
    recording: Recording | None


def channel_process(
    scenario: Scenario, state: State, recording: Recording | None = None
) -> ChannelProcess:
    if recording is None and scenario.channel_file is not None:
        recording = read_recording(scenario, scenario.channel_file)
    if recording is None:
        shape = len(state.episodes), scenario.bs_antennas, scenario.elements
        line_of_sight = np.zeros(shape, complex)
        start = placement(scenario, state, line_of_sight)
        advance = movement(scenario, state)
        draw = fading(scenario, state, line_of_sight)
    else:
        start = [bind(_measure_recording, recording.links, state.episodes, state.users)]
        advance = []
        draw = [bind(_replay, *recording, state.episodes, state.users, state.links)]
    known = state
    if scenario.csi_error:
        known = state.twin()
        draw.append(estimation(scenario, state, known))
    return ChannelProcess(start + draw, advance + draw, known, recording)


def episode_channels(
    scenario: Scenario, key: int, recording: Recording | None, true: bool
) -> Channels:
    """Run the process of the episode with this key from its first round to its last."""
    state = State.allocate(scenario, 1)
    if scenario.rounds * state.links.size > MAX_EPISODE_COEFFICIENTS:
        raise ValueError(
            f"An episode has {scenario.rounds * state.links.size:,} channel coefficients, and at "
            f"most {MAX_EPISODE_COEFFICIENTS:,} are held at once. Use fewer rounds or elements, "
            "or a causal policy."
        )
    state.restart(scenario, [key])
    process = channel_process(scenario, state, recording)
    seen = state if true else process.known
    links = np.empty((scenario.rounds, *state.links.shape[1:]), complex)
    sides = np.empty((scenario.rounds, scenario.users), bool)
    rounds, reflected = state.episodes["played"], seen.users["reflected"]
    for t in range(scenario.rounds):
        rounds[0] = t
        for stage in process.advance if t else process.start:
            stage()
        links[t], sides[t] = seen.links[0], reflected[0]
    fixed_sides = not scenario.speed and (sides == sides[0]).all()
    return from_links(scenario, links, sides[0] if fixed_sides else sides)
