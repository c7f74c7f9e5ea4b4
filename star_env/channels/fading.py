"""Rayleigh and Rician fading."""

import math

import numpy as np

from star_env.channels.geometry import path_loss
from star_env.physics.state import State
from star_env.plumbing.arrays import Complexes, Records
from star_env.plumbing.jit import Stage, bind, kernel
from star_env.plumbing.streams import FADING, complex_normal, open_stream
from star_env.scenario import Scenario

_LIGHT_SPEED = 299_792_458.0
_FURTHER_FADING = 1024  # The first of the streams' purposes that further links take.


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
def _draw_scatter(episodes: Records, purpose: int, scatter: Complexes, memory: float) -> None:
    """A first-order autoregression of unit variance."""
    for b in range(len(episodes)):
        stream = open_stream(episodes[b].key, purpose, episodes[b].played)
        kept = memory if episodes[b].played > 0 else 0.0
        renewed = math.sqrt(1 - kept * kept)
        row = scatter[b].ravel()
        for i in range(len(row)):
            fresh, stream = complex_normal(stream)
            row[i] = scaled(row[i], kept) + scaled(fresh, renewed) if kept else fresh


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


@kernel
def _separate(
    users: Records,
    scatter: Complexes,
    line_of_sight: Complexes,
    rician: float,
    base_rms: float,
    to_surface: Complexes,
    to_base: Complexes,
) -> None:
    """The two factors of the cascade that `_compose` gives, from the end of `scatter`."""
    steady, diffuse = math.sqrt(rician / (rician + 1)), math.sqrt(1 / (rician + 1))
    for b in range(len(users)):
        base_hop, sight = to_base[b].ravel(), line_of_sight[b].ravel()
        start = scatter.shape[1] - len(base_hop) - to_surface[b].size
        for i in range(len(base_hop)):
            hop = scaled(sight[i], steady) + scaled(scatter[b, start + i], diffuse)
            base_hop[i] = scaled(hop.conjugate(), base_rms)
        start += len(base_hop)
        for u, user in enumerate(users[b]):
            user_hop = to_surface[b, u].ravel()
            rms = user.cascade_rms / base_rms
            for i in range(len(user_hop)):
                user_hop[i] = scaled(scatter[b, start + i], rms)
            start += len(user_hop)


def fading(scenario: Scenario, state: State, line_of_sight: Complexes) -> list[Stage]:
    """Draw the coming round's links, and its two hops if the state has them."""
    hop_count = scenario.bs_antennas + scenario.users * scenario.user_antennas
    size = scenario.users * scenario.antenna_pairs + hop_count * scenario.elements
    scatter = np.zeros((len(state.episodes), size), complex)
    users, sight, rician = state.users, line_of_sight, scenario.rician_factor
    stages = [
        bind(_draw_scatter, state.episodes, FADING, scatter, correlation(scenario)),
        bind(_compose, users, scatter, sight, rician, state.links),
    ]
    if "to_base" in state.more:
        base_rms = path_loss(scenario).base_hop_amplitude
        to_surface, to_base = state.more["to_surface"], state.more["to_base"]
        stages += [bind(_separate, users, scatter, sight, rician, base_rms, to_surface, to_base)]
    return stages


def further_fading(scenario: Scenario, episodes: Records, scatter: Complexes, link: int) -> Stage:
    """Fill `scatter` [B, ...] with the coming round's Rayleigh fading of unit variance.

    Each number `link` has a random stream of its own, so no other draw moves.
    """
    return bind(_draw_scatter, episodes, _FURTHER_FADING + link, scatter, correlation(scenario))
