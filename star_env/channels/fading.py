"""Rayleigh and Rician fading, and the base station's estimate of it."""

import math

import numpy as np

from star_env.physics.state import State
from star_env.plumbing.arrays import Complexes, Records
from star_env.plumbing.jit import Stage, bind, kernel
from star_env.plumbing.streams import ESTIMATION, FADING, complex_normal, open_stream
from star_env.scenario import Scenario

_LIGHT_SPEED = 299_792_458.0


def correlation(scenario: Scenario) -> float:
    """Jakes' correlation J₀(2π·Doppler·round length) of successive rounds; 0 without a speed."""
    if scenario.speed is None:
        return 0.0
    from scipy.special import j0  # Slow to import, and only mobile scenarios need it.

    doppler = scenario.speed * scenario.carrier_ghz * 1e9 / _LIGHT_SPEED
    return float(j0(2 * math.pi * doppler * scenario.round_seconds))


@kernel
def scaled(value: complex, factor: float) -> complex:
    """value · factor, without promoting the factor to a complex number."""
    return complex(value.real * factor, value.imag * factor)


@kernel
def _draw_scatter(episodes: Records, scatter: Complexes, memory: float) -> None:
    """A first-order autoregression of unit variance."""
    for b in range(len(episodes)):
        stream = open_stream(episodes[b].key, FADING, episodes[b].played)
        kept = memory if episodes[b].played > 0 else 0.0
        renewed = math.sqrt(1 - kept * kept)
        for i in range(scatter.shape[1]):
            fresh, stream = complex_normal(stream)
            scatter[b, i] = scaled(scatter[b, i], kept) + scaled(fresh, renewed) if kept else fresh


@kernel
def _compose(
    users: Records, scatter: Complexes, line_of_sight: Complexes, rician: float, links: Complexes
) -> None:
    """cascade[u, m] = conj(r̄[m]) · r[u, m]. `scatter` holds the direct links, r̄, then r."""
    batch, count, pairs, _ = links.shape
    _, bs_antennas, elements = line_of_sight.shape
    user_antennas = pairs // bs_antennas
    steady, diffuse = math.sqrt(rician / (rician + 1)), math.sqrt(1 / (rician + 1))
    for b in range(batch):
        for u in range(count):
            user = users[b, u]
            for r in range(bs_antennas):
                base_hop = scatter[b, count * pairs + r * elements :]
                for t in range(user_antennas):
                    row = bs_antennas + u * user_antennas + t
                    user_hop = scatter[b, count * pairs + row * elements :]
                    pair = r * user_antennas + t
                    for m in range(elements):
                        hop = scaled(line_of_sight[b, r, m], steady) + scaled(base_hop[m], diffuse)
                        links[b, u, pair, m] = scaled(
                            hop.conjugate() * user_hop[m], user.cascade_rms
                        )
                    links[b, u, pair, elements] = scaled(
                        scatter[b, u * pairs + pair], user.direct_rms
                    )


def fading(scenario: Scenario, state: State, line_of_sight: Complexes) -> list[Stage]:
    """Draw the coming round's links."""
    hops = scenario.bs_antennas + scenario.users * scenario.user_antennas
    size = scenario.users * scenario.antenna_pairs + hops * scenario.elements
    scatter = np.zeros((len(state.episodes), size), complex)
    return [
        bind(_draw_scatter, state.episodes, scatter, correlation(scenario)),
        bind(_compose, state.users, scatter, line_of_sight, scenario.rician_factor, state.links),
    ]


@kernel
def _estimate(
    episodes: Records,
    users: Records,
    links: Complexes,
    error: float,
    known_users: Records,
    known_links: Complexes,
) -> None:
    batch, count, pairs, columns = links.shape
    spread = math.sqrt(error * (1 - error))
    for b in range(batch):
        stream = open_stream(episodes[b].key, ESTIMATION, episodes[b].played)
        for u in range(count):
            user = users[b, u]
            known_users[b, u].reflected = user.reflected
            for a, m in np.ndindex(pairs, columns):
                noise, stream = complex_normal(stream)
                rms = user.direct_rms if m == columns - 1 else user.cascade_rms
                known_links[b, u, a, m] = (1 - error) * links[b, u, a, m] + spread * rms * noise


def estimation(scenario: Scenario, state: State, known: State) -> Stage:
    """A linear MMSE estimate of each coefficient.

    Its error has `csi_error` times the coefficient's mean power and is uncorrelated with it.
    """
    true = state.episodes, state.users, state.links
    return bind(_estimate, *true, scenario.csi_error, known.users, known.links)
