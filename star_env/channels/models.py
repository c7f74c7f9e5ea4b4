"""Users' own generators of channels, and the geometry from which they can start."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from star_env.channels.fitting import check_hops, fit_channels, require
from star_env.channels.geometry import movement, placement
from star_env.channels.record import Channels, Needs, Recording, direct_shape
from star_env.physics.state import State
from star_env.plumbing import checks
from star_env.plumbing.arrays import Bools, Floats
from star_env.plumbing.streams import OWN_CHANNELS
from star_env.plumbing.user_code import Registry
from star_env.scenario import Scenario

ChannelModel = Callable[[Scenario, np.random.Generator], Channels]

MODELS = Registry[ChannelModel]("channel_model")


def register_channel_model(name: str, model: ChannelModel) -> None:
    """Make `channel_model=name` draw each episode's channels with `model`, in this process.

    Args:
        model: Takes the `Scenario` and a numpy `Generator`, and returns `Channels` with a leading
            axis of rounds. It must draw from that generator alone, so that a seed repeats.
    """
    MODELS.add(name, model)


def find_model(name: str) -> ChannelModel:
    return MODELS.find(name)


def generated(scenario: Scenario, key: int, needs: Needs) -> Recording:
    """The checked channels of the episode with this key."""
    name = scenario.channel_model or ""
    channels = find_model(name)(scenario, np.random.default_rng([key, OWN_CHANNELS]))
    shape = scenario.rounds, *direct_shape(scenario)
    try:
        if not isinstance(channels, Channels):
            raise ValueError(f"it must return star_env.Channels, not {type(channels).__name__}.")
        checks.finite_array("direct", channels.direct, shape, "fiuc")
        checks.finite_array("cascade", channels.cascade, (*shape, scenario.elements), "fiuc")
        recording = fit_channels(scenario, channels)
        require(needs, recording.arrays(), "Return star_env.Channels.from_hops(...).")
        if needs.arrays:
            check_hops(recording)
        return recording
    except ValueError as error:
        raise ValueError(f"channel_model {name}: {error}") from None


@dataclass(frozen=True)
class Layout:
    """Where the users are in each round, and the path loss that follows.

    Attributes:
        positions: [T, U, 2] metres.
        reflected: [T, U] whether a user is on the base station's side of the surface.
        direct: [T, U] the root mean square amplitude of the direct link.
        cascade: [T, U] that of the path through one element, with `surface_gain_db`.
    """

    positions: Floats
    reflected: Bools
    direct: Floats
    cascade: Floats


def draw_layout(scenario: Scenario, generator: np.random.Generator) -> Layout:
    """Place and move the users as the built-in channels do, for a channel model to add fading."""
    state = State.allocate(scenario, 1, with_links=False)
    state.restart(scenario, [int(generator.integers(2**63))])
    start = placement(scenario, state, np.zeros((1, 0, 0), complex))
    advance = movement(scenario, state)
    users = np.empty((scenario.rounds, scenario.users), state.users.dtype)
    for t in range(scenario.rounds):
        for stage in advance if t else start:
            stage()
        users[t] = state.users[0]
    return Layout(
        positions=np.stack([users["x"], users["y"]], axis=-1),
        reflected=users["reflected"].copy(),
        direct=users["direct_rms"].copy(),
        cascade=users["cascade_rms"].copy(),
    )
