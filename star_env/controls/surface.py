"""The surface control: the agent sets every element, in a form that can be learned.

An element is given as plane vectors, which have no wrap-around, and the observation shows which
vector would help each user. The control itself runs no search and no feedback on the surface.
"""

import contextlib
import math

import numpy as np
from gymnasium import spaces

from star_env.controls.base import LOG_LIMIT, Control, ControlKind, by_user, level_entry, logs
from star_env.controls.fields import Field, Fields
from star_env.controls.pacing import allowance, horizon_of
from star_env.controls.powering import powering
from star_env.physics.protocols import surface_protocol
from star_env.physics.receiver import phase_cancellation
from star_env.physics.state import State
from star_env.physics.surface import squared
from star_env.plumbing.arrays import Complexes, Floats, Records
from star_env.plumbing.jit import bind, kernel
from star_env.scenario import Scenario

_REACH, _DIRECT_SHARE, _ALLOWANCE, _DEMAND = range(4)  # The fields after the phasors.


@kernel
def _observe(
    episodes: Records,
    users: Records,
    links: Complexes,
    noma: int,
    noise_power: float,
    horizon: tuple[int, int],
    observation: Floats,
) -> None:
    batch, count, pairs, columns = links.shape
    elements = columns - 1
    start = 2 * count * pairs * elements
    parts = links.reshape(-1).view(np.float64).reshape(batch, count, 2 * pairs * columns)
    for b in range(batch):
        for u in range(count):
            real = imaginary = direct = 0.0
            for i in range(pairs * columns):
                real += parts[b, u, 2 * i] ** 2
                imaginary += parts[b, u, 2 * i + 1] ** 2
            gain = (real + imaginary) / (pairs * columns)
            inverse = 1 / math.sqrt(gain) if gain > 1e-300 else 0.0
            for a in range(pairs):
                direct += squared(links[b, u, a, elements])
                turn = phase_cancellation(links[b, u, a, elements]) * inverse
                entries = observation[b, 2 * (u * pairs + a) * elements :]
                own = parts[b, u, 2 * a * columns :]
                for m in range(elements):
                    entries[2 * m] = own[2 * m] * turn.real - own[2 * m + 1] * turn.imag
                    entries[2 * m + 1] = -own[2 * m] * turn.imag - own[2 * m + 1] * turn.real
            user = users[b, u]
            summary = observation[b, start + u :]
            summary[_REACH * count] = level_entry(gain * columns**2 * user.peak / noise_power)
            summary[_DIRECT_SHARE * count] = math.sqrt(direct / pairs) * inverse / columns
            summary[_ALLOWANCE * count] = allowance(user, episodes[b].played, horizon) / user.peak
            summary[_DEMAND * count] = user.min_rate if u < noma else -1.0


def _sees(scenario: Scenario) -> dict[str, Field]:
    most = math.sqrt(scenario.antenna_pairs * (scenario.elements + 1)) + 1e-3
    shape = scenario.users, scenario.antenna_pairs, scenario.elements, 2
    return {
        # The vectors that would bring each path into phase with the user's direct link.
        "phasors": Field(
            shape, -most, most, axes=("users", "antenna_pairs", "elements", "complex")
        ),
        "reach": logs(scenario.users, "users"),  # The SNR at peak power if all paths were in phase.
        "direct_share": by_user(scenario, -1.001, 1.001),  # Of that amplitude.
        "allowance": by_user(scenario, -1.001, 1.001),  # Over the peak.
        "demand": by_user(scenario, -30.0, 30.0),  # `min_rate`, or -1 for an AirFL user.
    }


def _sets(scenario: Scenario) -> dict[str, Field]:
    vectors = Field((2, scenario.elements, 2), axes=("sides", "elements", "complex"))
    return {"power": by_user(scenario), "vectors": vectors}


def wire_elements(scenario: Scenario, state: State, control: Control) -> None:
    """All of the control but the powers."""
    control.act += [surface_protocol(scenario).vector_stage(control.action, scenario.users, state)]
    episodes, users, links = state.episodes, state.users, state.links
    noma, noise, horizon = scenario.noma_users, scenario.noise_power, horizon_of(scenario)
    control.observe += [
        bind(_observe, episodes, users, links, noma, noise, horizon, control.observation)
    ]


def _wire(scenario: Scenario, state: State, control: Control) -> None:
    wire_elements(scenario, state, control)
    control.act += powering(scenario, state, control)


SURFACE = ControlKind(_sees, _sets, _wire)


def fields_of_spaces(observations: spaces.Box, actions: spaces.Box) -> Fields:
    """The observation's fields, for a library that hands a network nothing but the spaces.

    Raises ValueError unless they are this control's, with one antenna at each end.
    """
    # The status has U shares of energy and one of time, whose low bound is 0, and then a log.
    backwards = observations.low.ravel()[::-1]
    supply = int(np.argmax(backwards == -LOG_LIMIT))
    queues = int((backwards[:supply] == 0).sum())
    users = int(np.argmax(backwards[supply + 1 :] != 0)) - 1
    noma = queues or users // 2  # Without queues, the fields are the same for any N.
    with contextlib.suppress(ValueError):
        like = Scenario(
            noma_users=noma,
            airfl_users=users - noma,
            elements=(actions.shape[0] - users) // 4,
            battery_rounds=1 if supply > 2 * queues else None,
            buffer=1 if queues else None,
        )
        fields = SURFACE.observation_fields(like)
        sizes = (fields.size,), (SURFACE.action_fields(like).size,)
        if sizes == (observations.shape, actions.shape):
            return fields
    raise ValueError(
        "This needs the unchanged spaces of control='surface' with one antenna at each end, "
        "as StarAirFL-Surface-v0 has them."
    )
