"""Channels in physical units, as users and planners see them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from star_env.channels.formats import ARRAYS, HOPS, OPTIONAL
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array, Bools, Complexes, Floats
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

    @staticmethod
    def from_hops(
        direct: Array,
        to_surface: Array,
        to_base: Array,
        reflected: Array,
        positions: Array | None = None,
    ) -> "TwoHopChannels":
        """An episode's channels that keep the two hops apart, as some systems need.

        The hops have the shapes that `cascade_from_hops` takes. `positions` is [T, U, 2] metres.
        """
        cascade = cascade_from_hops(to_surface, to_base)
        if np.ndim(direct) == 4 and cascade.ndim == 3:  # One antenna at each end, with its axes.
            direct = np.reshape(direct, cascade.shape[:2])
        return TwoHopChannels(direct, cascade, reflected, to_surface, to_base, positions)


@dataclass(frozen=True)
class TwoHopChannels(Channels):
    """Channels with the two factors of the cascade. The antenna axes are there as in `direct`.

    Attributes:
        to_surface: [..., U, user_antennas, M] complex, from each user to each element.
        to_base: [..., bs_antennas, M] complex, from each element to the base station.
        positions: [..., U, 2] metres, if they are known.
    """

    to_surface: Complexes
    to_base: Complexes
    positions: Floats | None = None


def arrays_of(channels: Channels) -> dict[str, Array]:
    """The arrays that the channels have, by name."""
    found = {name: getattr(channels, name, None) for name in (*ARRAYS, *OPTIONAL)}
    return {name: array for name, array in found.items() if array is not None}


def optional_shapes(scenario: Scenario) -> dict[str, tuple[int, ...]]:
    """The shapes of one round's hops and positions, with the antennas' axes even at size 1."""
    return {
        "to_surface": (scenario.users, scenario.user_antennas, scenario.elements),
        "to_base": (scenario.bs_antennas, scenario.elements),
        "positions": (scenario.users, 2),
    }


class Needs(NamedTuple):
    """What a system needs of the channels besides the links."""

    system: str = ""
    arrays: tuple[str, ...] = ()  # Both hops or neither. The positions come only with them.

    def allocate(self, scenario: Scenario, *leading: int) -> dict[str, Array]:
        shapes = optional_shapes(scenario)
        return {
            name: np.zeros(leading + shapes[name], complex if name in HOPS else float)
            for name in self.arrays
        }


LINKS_ONLY = Needs()


class Recording(NamedTuple):
    """E stored episodes. A single round stands for all."""

    links: Complexes  # [E, T, U, A, M + 1]
    reflected: Bools  # [E, T, U]
    to_surface: Complexes | None = None  # [E, T, U, user_antennas, M]
    to_base: Complexes | None = None  # [E, T, bs_antennas, M]
    positions: Floats | None = None  # [E, T, U, 2]

    def arrays(self) -> dict[str, Array]:
        """The arrays that it has, by name."""
        return {name: array for name, array in self._asdict().items() if array is not None}

    def map(self, change: Callable[[Array], Array]) -> "Recording":
        return Recording(**{name: change(array) for name, array in self.arrays().items()})


def direct_shape(scenario: Scenario) -> tuple[int, ...]:
    """The shape of one round's `direct`."""
    antennas = (scenario.bs_antennas, scenario.user_antennas) if scenario.antenna_pairs > 1 else ()
    return scenario.users, *antennas


def from_links(
    scenario: Scenario, links: Complexes, reflected: Bools, more: Mapping[str, Array] | None = None
) -> Channels:
    """Copy links [..., U, A, M + 1], and any hops and positions in `more`, into the public form."""
    links = links.reshape(*links.shape[:-3], *direct_shape(scenario), scenario.elements + 1)
    channels = Channels(links[..., -1].copy(), links[..., :-1].copy(), reflected.copy())
    if not more:
        return channels
    copies = {name: array.copy() for name, array in more.items()}
    if scenario.antenna_pairs == 1:
        copies |= {name: copies[name][..., 0, :] for name in HOPS}
    return TwoHopChannels(**vars(channels), **copies)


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
    first = checks.numeric_array("to_surface", to_surface, "fiuc")
    second = checks.numeric_array("to_base", to_base, "fiuc")
    ranked = first.ndim in (3, 4) and second.ndim in (2, 3)
    if not ranked or first.shape[-1] != second.shape[-1] or len(second) not in (1, len(first)):
        raise ValueError(
            "to_surface must be [T, U, M] and to_base [T, M], each with an optional axis of "
            f"antennas before M. They are {first.shape} and {second.shape}."
        )
    users = first[:, :, None, None] if first.ndim == 3 else first[:, :, None]
    base = second[:, None, None, None] if second.ndim == 2 else second[:, None, :, None]
    cascade = (users * base).astype(complex)
    return cascade[:, :, 0, 0] if cascade.shape[2:4] == (1, 1) else cascade
