"""Channels in physical units, as users and planners see them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from star_env.plumbing import checks
from star_env.plumbing.arrays import Array, Bools, Complexes
from star_env.scenario import Scenario


@dataclass(frozen=True)
class Channels:
    """One round's channels, or with a leading T axis an episode's.

    With several antennas, axes [bs_antennas, user_antennas] follow the U axis.

    Attributes:
        direct: [..., U] complex, from each user to the base station.
        cascade: [..., U, M] complex, from each user through each element.
        reflected: [U] bool, whether a user is on the base station's side of the surface.
            [T, U] in an episode whose users can change side.
    """

    direct: Complexes
    cascade: Complexes
    reflected: Bools


class Recording(NamedTuple):
    """E stored episodes. A single round stands for all."""

    links: Complexes  # [E, T, U, A, M + 1]
    reflected: Bools  # [E, T, U]


def direct_shape(scenario: Scenario) -> tuple[int, ...]:
    """The shape of one round's `direct`."""
    antennas = (scenario.bs_antennas, scenario.user_antennas) if scenario.antenna_pairs > 1 else ()
    return scenario.users, *antennas


def from_links(scenario: Scenario, links: Complexes, reflected: Bools) -> Channels:
    """Copy links [..., U, A, M + 1] into the public form."""
    links = links.reshape(*links.shape[:-3], *direct_shape(scenario), scenario.elements + 1)
    return Channels(links[..., -1].copy(), links[..., :-1].copy(), reflected.copy())


def to_links(scenario: Scenario, channels: Channels) -> tuple[Complexes, Bools]:
    """Links [T, U, A, M + 1] and sides [T, U]. A single round counts as T = 1."""
    links = np.concatenate([channels.cascade, channels.direct[..., None]], axis=-1, dtype=complex)
    links = links.reshape(-1, scenario.users, scenario.antenna_pairs, scenario.elements + 1)
    sides = np.broadcast_to(channels.reflected, links.shape[:2])
    return np.ascontiguousarray(links), np.array(sides, bool, order="C")


def cascade_from_hops(to_surface: Array, to_base: Array) -> Complexes:
    """Multiply the two hops: cascade[t, u, m] = to_base[t, m] · to_surface[t, u, m].

    If your model is h̄ = d + Gᴴ·Θ·r, pass conj(G) as `to_base`.

    Args:
        to_surface: [T, U, M] from each user to each element, or [T, U, user_antennas, M].
        to_base: [T, M] from each element to the base station, or [T, bs_antennas, M]. T may be 1.

    Returns:
        [T, U, M], or with several antennas [T, U, bs_antennas, user_antennas, M].
    """
    first, second = (
        checks.numeric_array(name, hop, "fiuc")
        for name, hop in (("to_surface", to_surface), ("to_base", to_base))
    )
    ranked = first.ndim in (3, 4) and second.ndim in (2, 3)
    if not ranked or first.shape[-1] != second.shape[-1] or len(second) not in (1, len(first)):
        raise ValueError(
            "to_surface must be [T, U, M] and to_base [T, M], each with an optional axis of "
            f"antennas before M. They are {first.shape} and {second.shape}."
        )
    users = first[:, :, None, None] if first.ndim == 3 else first[:, :, None]
    base = second[:, None, None, None] if second.ndim == 2 else second[:, None, :, None]
    cascade: Complexes = (users * base).astype(complex)
    return cascade[:, :, 0, 0] if cascade.shape[2:4] == (1, 1) else cascade
