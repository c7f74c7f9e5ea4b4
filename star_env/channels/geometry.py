"""Where users stand and walk, and the path loss that follows."""

import math
from typing import NamedTuple

import numpy as np

from star_env.physics.state import State
from star_env.plumbing.arrays import Complexes, Floats, Records
from star_env.plumbing.jit import Stage, bind, kernel
from star_env.plumbing.streams import PLACEMENT, open_stream, uniform
from star_env.scenario import Scenario

DISC_Y = 50.0


class PathLoss(NamedTuple):
    """Amplitudes with the user 1 m away, and their exponents."""

    base_x: float
    base_y: float
    surface_y: float
    direct_amplitude: float
    direct_exponent: float
    cascade_amplitude: float
    cascade_exponent: float
    base_hop_amplitude: float  # From an element to the base station, at their true distance.


def path_loss(scenario: Scenario) -> PathLoss:
    def exponent(own: float | None) -> float:
        return -(scenario.path_loss_exponent if own is None else own) / 2

    reference = 10 ** (scenario.reference_loss_db / 20)
    base_x, base_y = scenario.bs_position
    distance = math.hypot(base_x, base_y - scenario.surface_y)
    to_base = reference * max(distance, 1) ** exponent(scenario.surface_bs_exponent)
    return PathLoss(
        base_x,
        base_y,
        scenario.surface_y,
        reference * 10 ** (-scenario.blockage_db / 20) * scenario.direct_link,
        exponent(scenario.direct_exponent),
        reference * to_base * 10 ** (scenario.surface_gain_db / 20),
        exponent(scenario.user_surface_exponent),
        to_base,
    )


@kernel
def _place(
    episodes: Records, users: Records, line_of_sight: Complexes, radius: float, given: Floats
) -> None:
    for b in range(len(episodes)):
        stream = open_stream(episodes[b].key, PLACEMENT, 0)
        departure, stream = uniform(stream)
        arrival, stream = uniform(stream)
        for r, m in np.ndindex(line_of_sight[b].shape):
            turns = m * math.sin(2 * math.pi * departure) + r * math.sin(2 * math.pi * arrival)
            line_of_sight[b, r, m] = np.exp(1j * math.pi * turns)
        for u, user in enumerate(users[b]):
            area, stream = uniform(stream)
            bearing, stream = uniform(stream)
            heading, stream = uniform(stream)
            user.x = radius * math.sqrt(area) * math.cos(2 * math.pi * bearing)
            user.y = radius * math.sqrt(area) * math.sin(2 * math.pi * bearing) + DISC_Y
            user.heading = 2 * math.pi * heading
            if len(given):
                user.x, user.y = given[u, 0], given[u, 1]


@kernel
def _walk(users: Records, radius: float, stride: float) -> None:
    """Users walk straight, and are mirrored back at the rim of the disc."""
    for b in range(len(users)):
        for user in users[b]:
            x, y = user.x, user.y - DISC_Y
            dx, dy = stride * math.cos(user.heading), stride * math.sin(user.heading)
            if math.hypot(x + dx, y + dy) <= max(radius, math.hypot(x, y)):
                user.x += dx
                user.y += dy
            else:
                rim = math.atan2(y + dy, x + dx)
                user.heading = (math.pi + 2 * rim - user.heading) % (2 * math.pi)


@kernel
def _measure(users: Records, loss: PathLoss) -> None:
    for b in range(len(users)):
        for user in users[b]:
            to_base = max(math.hypot(user.x - loss.base_x, user.y - loss.base_y), 1.0)
            to_surface = max(math.hypot(user.x, user.y - loss.surface_y), 1.0)
            user.direct_rms = loss.direct_amplitude * to_base**loss.direct_exponent
            user.cascade_rms = loss.cascade_amplitude * to_surface**loss.cascade_exponent
            user.reflected = (user.y < loss.surface_y) == (loss.base_y <= loss.surface_y)


def placement(scenario: Scenario, state: State, line_of_sight: Complexes) -> list[Stage]:
    """Place the users and draw the line of sight [B, bs_antennas, M]."""
    given = np.array(scenario.user_positions or [], float).reshape(-1, 2)
    return [
        bind(_place, state.episodes, state.users, line_of_sight, scenario.user_radius, given),
        bind(_measure, state.users, path_loss(scenario)),
    ]


def movement(scenario: Scenario, state: State) -> list[Stage]:
    """Move the users by one round."""
    if not scenario.speed:
        return []
    stride = scenario.speed * scenario.round_seconds
    return [
        bind(_walk, state.users, scenario.user_radius, stride),
        bind(_measure, state.users, path_loss(scenario)),
    ]
