"""The full control: the agent sees every channel and sets every power, element and beam."""

import math
from typing import NamedTuple

import numpy as np

from star_env.channels.record import Channels, from_links
from star_env.controls.base import Control, ControlKind, by_user, level_entry, logs, status_fields
from star_env.controls.fields import Field, Fields
from star_env.physics.protocols import surface_protocol
from star_env.physics.state import State
from star_env.physics.supply import BURST, POOR, RICH
from star_env.physics.surface import squared
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array, Bools, Complexes, Floats, Records
from star_env.plumbing.jit import Stage, bind, kernel
from star_env.scenario import Scenario


def _sees(scenario: Scenario) -> dict[str, Field]:
    paths = scenario.antenna_pairs, scenario.elements + 1
    most = math.sqrt(math.prod(paths)) + 1e-3
    axes = "users", "antenna_pairs", "elements_and_direct", "complex"
    return {
        "links": Field((scenario.users, *paths, 2), -most, most, axes),  # Over each user's RMS.
        "link_snr": logs(scenario.users, "users"),  # That of the RMS, at P̄.
    }


def _sets(scenario: Scenario) -> dict[str, Field]:
    by_element = Field((scenario.elements,), axes=("elements",))
    blocks = dict.fromkeys(surface_protocol(scenario).choices(), by_element)
    antennas = scenario.user_antennas if scenario.antenna_pairs > 1 else 0
    beams = Field((scenario.users, antennas, 2), axes=("users", "user_antennas", "complex"))
    return {"power": by_user(scenario), **blocks, "beams": beams}


@kernel
def _ask(action: Floats, users: Records, asked: Floats) -> None:
    for b in range(len(action)):
        for u in range(users.shape[1]):
            asked[b, u] = users[b, u].peak * ((action[b, u] + 1) / 2) ** 4


@kernel
def _point(action: Floats, start: int, beams: Complexes) -> None:
    batch, count, antennas = beams.shape
    for b, u in np.ndindex(batch, count):
        norm = 0.0
        for t in range(antennas):
            i = start + 2 * (u * antennas + t)
            beams[b, u, t] = complex(action[b, i], action[b, i + 1])
            norm += squared(beams[b, u, t])
        for t in range(antennas):
            beams[b, u, t] = beams[b, u, t] / math.sqrt(norm) if norm > 1e-200 else antennas**-0.5


def decoding(scenario: Scenario, action: Floats, state: State) -> list[Stage]:
    """Turn actions within [-1, 1] into powers, coefficients and beams."""
    stages = [
        bind(_ask, action, state.users, state.asked),
        surface_protocol(scenario).stage(action, scenario.users, state),
    ]
    if scenario.antenna_pairs > 1:
        start = FULL.action_fields(scenario).slices["beams"].start
        stages.append(bind(_point, action, start, state.beams))
    return stages


@kernel
def plain_action(power: Floats, peak: Floats, coefficients: Complexes) -> Floats:
    """`to_action` for one round, one antenna and mode switching, without numpy."""
    count = len(power)
    elements = coefficients.shape[1] - 1
    action = np.empty(count + 2 * elements, np.float32)
    for u in range(count):
        action[u] = 2 * min(power[u] / peak[u], 1.0) ** 0.25 - 1
    for m in range(elements):
        phasor = coefficients[0, m] + coefficients[1, m]
        action[count + m] = 1 if coefficients[1, m] != 0 else -1
        action[count + elements + m] = math.atan2(phasor.imag, phasor.real) / math.pi
    return action


@kernel
def _observe_links(links: Complexes, snr_per_gain: Floats, observation: Floats) -> None:
    """Each user's links divided by their root mean square, and then those sizes as SNRs."""
    batch, count, pairs, columns = links.shape
    width = 2 * pairs * columns
    parts = links.reshape(-1).view(np.float64).reshape(batch, count, width)
    for b in range(batch):
        for u in range(count):
            real = imaginary = 0.0
            for i in range(pairs * columns):
                real += parts[b, u, 2 * i] ** 2
                imaginary += parts[b, u, 2 * i + 1] ** 2
            gain = (real + imaginary) / (pairs * columns)
            inverse = 1 / math.sqrt(gain) if gain > 1e-300 else 0.0
            entries = observation[b, u * width :]
            for i in range(width):
                entries[i] = parts[b, u, i] * inverse
            observation[b, count * width + u] = level_entry(gain * snr_per_gain[u])


def _wire(scenario: Scenario, state: State, control: Control) -> None:
    control.act += decoding(scenario, control.action, state)
    snr_per_gain = scenario.average_power / scenario.noise_power
    control.observe += [bind(_observe_links, state.links, snr_per_gain, control.observation)]


FULL = ControlKind(_sees, _sets, _wire)


class Supply(NamedTuple):
    """The coming round's harvest and arrivals, and the queues before it."""

    harvest: Floats  # [U] watt-rounds
    queue: Floats  # [N] bit/Hz
    arrivals: Floats  # [N] bit/Hz


def read_supply(scenario: Scenario, observation: Array) -> Supply:
    """Decode the batteries' and queues' entries in an observation of any control.

    Returns:
        A named tuple of the coming round's `harvest` [U] in watt-rounds, and the `queue` [N] and
        the coming round's `arrivals` [N] in bit/Hz. What the scenario lacks is empty.
    """
    status = Fields(**status_fields(scenario))
    seen = status.read(np.asarray(observation[-status.size :], float))
    rich, busy = seen["harvest"] > 0, seen["arrivals"] > 0
    return Supply(
        np.where(rich, RICH, POOR) * scenario.average_power[: len(rich)],
        seen["queue"] * (scenario.buffer or 0),
        BURST * scenario.min_rates[: len(busy)] * busy,
    )


class Situation(NamedTuple):
    """An observation of the full control in physical units."""

    channels: Channels
    energy: Floats  # [U] watt-rounds left
    round: int  # rounds played
    bound_ratio: float  # Υ / Υ*


@kernel
def unpack_links(
    links: Floats, link_snr: Floats, side: Floats, amplitudes: Floats
) -> tuple[Complexes, Bools]:
    """Links [1, U, A, M + 1] and sides [1, U] from those fields. `amplitudes` [U] are σ/√P̄."""
    count, pairs, columns, _ = links.shape
    unpacked = np.empty((1, count, pairs, columns), np.complex128)
    sides = np.empty((1, count), np.bool_)
    for u in range(count):
        rms = 10 ** (link_snr[u] + 1) * amplitudes[u]
        sides[0, u] = side[u] > 0
        for a, m in np.ndindex(pairs, columns):
            unpacked[0, u, a, m] = complex(links[u, a, m, 0] * rms, links[u, a, m, 1] * rms)
    return unpacked, sides


def read_observation(scenario: Scenario, observation: Array) -> Situation:
    """Decode an observation of `control="full"`, to float32 precision.

    Returns:
        A named tuple of `channels`, `energy` [U] in watt-rounds, `round` and `bound_ratio`.
    """
    fields = FULL.observation_fields(scenario)
    entries = checks.finite_array("observation", observation, (fields.size,))
    seen = fields.read(entries.astype(float))
    amplitudes = np.sqrt(scenario.noise_power / scenario.average_power)
    links, sides = unpack_links(seen["links"], seen["link_snr"], seen["side"], amplitudes)
    return Situation(
        from_links(scenario, links[0], sides[0]),
        seen["energy"] * scenario.capacity,
        round((1 - seen["time_left"].item()) * scenario.rounds),
        math.exp(seen["log_ratio"].item()),
    )
