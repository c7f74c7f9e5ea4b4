"""Fitting a user's arrays to the scenario: the order of their axes, and their sizes."""

import itertools
import math
from collections.abc import Container, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from star_env.channels.amplitudes import amplitudes, doubts
from star_env.channels.record import Channels, Needs, Recording, arrays_of, direct_shape
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array, Complexes
from star_env.scenario import Scenario

Shape = tuple[int, ...]


def fit_channels(scenario: Scenario, channels: Channels) -> Recording:
    """Check channels that have the scenario's own sizes. Axes of length 1 may be missing or added.

    Axes in another order are taken only where the sizes leave one reading.
    """
    recording, _ = _fit(scenario, arrays_of(channels), scenario.rounds, scenario.elements)
    recording.links[..., -1] *= scenario.direct_link
    return recording


def fit_file(scenario: Scenario, arrays: Mapping[str, Any]) -> tuple[Recording, list[str]]:
    """A file's arrays with their own rounds and elements, and notes on how they were read."""
    direct = checks.numeric_array("direct", arrays["direct"], "fiuc")
    if "cascade" in arrays:
        elements, spare = divmod(np.size(arrays["cascade"]), max(direct.size, 1))
        if spare and not elements:
            raise ValueError(
                f"cascade has shape {np.shape(arrays['cascade'])}, but needs all the axes of "
                f"direct, {direct.shape}, and then the elements. Repeat it where it stays the same."
            )
    elif "to_surface" in arrays:
        elements = np.size(arrays["to_surface"]) * scenario.bs_antennas // max(direct.size, 1)
    elif scenario.elements:
        raise ValueError(
            f"the array 'cascade' is missing, and elements={scenario.elements} needs it. For the "
            "direct links alone, set elements=0."
        )
    else:
        whole = {"cascade": np.zeros(0), "reflected": np.zeros(scenario.users), **arrays}
        recording, notes = fit_file(scenario, whole)
        note = "it has no array 'cascade', so the direct links are played without a surface."
        return recording, [*notes, note]
    rounds = _stored_rounds(scenario, direct.shape)
    recording, notes = _fit(scenario, arrays, rounds, max(elements, scenario.elements))
    for name in ("direct", "cascade" if "cascade" in arrays else "to_surface"):
        notes += doubts(name, np.asarray(arrays[name]), scenario.noise_dbm)
    if "cascade" in arrays and "to_surface" in arrays:
        check_hops(recording)
    return recording, notes


def require(needs: Needs, present: Container[str], fix: str) -> None:
    """Refuse channels that lack an array that the system needs."""
    if missing := [name for name in needs.arrays if name not in present]:
        what = "the users' positions" if missing == ["positions"] else "the two hops apart"
        raise ValueError(
            f"system {needs.system} needs {what}, and these channels lack {', '.join(missing)}. "
            f"{fix}"
        )


def check_hops(recording: Recording) -> None:
    """Refuse hops whose product is not the cascade, to within single precision."""
    cascade = recording.links[..., :-1]
    product = _product(recording.arrays()).reshape(cascade.shape)
    if not np.allclose(product, cascade, rtol=1e-4, atol=0):
        raise ValueError(
            "cascade is not the product of to_surface and to_base. If your model is "
            "h̄ = d + Gᴴ·Θ·r, to_base is conj(G). Leave cascade out, and it is computed."
        )


def _product(hops: Mapping[str, Array]) -> Complexes:
    """The cascade [E, T, U, bs_antennas, user_antennas, M]."""
    return hops["to_surface"][:, :, :, None] * hops["to_base"][:, :, None, :, None]


def _stored_rounds(scenario: Scenario, shape: Shape) -> int:
    """The rounds of a stored episode. The scenario's own if none will do, for the error's sake."""
    one_round = _squeezed(direct_shape(scenario))
    lengths = _squeezed(shape)
    total = math.prod(shape) // math.prod(one_round)
    rest = lengths[: len(lengths) - len(one_round)]

    def readings() -> Iterator[int]:
        if len(rest) == 2 and rest + one_round == lengths:  # The documented order comes first.
            yield rest[1]
        yield scenario.rounds
        if shape[1:3] == (1, scenario.users):  # Several snapshots, with an axis for their round.
            yield 1
        yield total

    for rounds in readings():
        enough = rounds == 1 or rounds >= scenario.rounds
        if enough and sorted(_squeezed((total // rounds, rounds, *one_round))) == sorted(lengths):
            return rounds
    return scenario.rounds


def _fit(
    scenario: Scenario, arrays: Mapping[str, Any], rounds: int, elements: int
) -> tuple[Recording, list[str]]:
    twos = [scenario.users, elements].count(2)
    given = {
        name: amplitudes(name, arrays[name], scenario.users == 2 if name == "direct" else twos)
        for name in ("direct", "cascade", "to_surface", "to_base")
        if name in arrays
    }
    episodes = max(given["direct"].size // (rounds * math.prod(direct_shape(scenario))), 1)
    by_round = {"episodes": episodes, "rounds": rounds}
    by_user = by_round | {"users": scenario.users}
    base, user = {"bs_antennas": scenario.bs_antennas}, {"user_antennas": scenario.user_antennas}
    by_link = by_user | base | user if scenario.antenna_pairs > 1 else by_user
    surface = {"elements": elements}

    reader = _Reader()
    direct = reader.whole("direct", given["direct"], by_link)
    cascade = None
    if "cascade" in given:
        cascade = reader.whole("cascade", given["cascade"], by_link | surface)
    further: dict[str, Array] = {}
    if "to_surface" in given:
        for name, axes in (("to_surface", by_user | user), ("to_base", by_round | base)):
            further[name] = reader.repeated(name, given[name], axes | surface, complex)
    if "positions" in arrays:
        positions = checks.finite_array(
            "positions", arrays["positions"], np.shape(arrays["positions"]), "fiu"
        )
        further["positions"] = reader.repeated("positions", positions, by_user | {"xy": 2}, float)
    sides = checks.numeric_array("reflected", arrays["reflected"])
    if not np.isin(sides, (0, 1)).all():
        raise ValueError("reflected must hold only 0 and 1, or false and true.")

    shape = episodes, rounds, scenario.users, scenario.antenna_pairs
    links = np.empty((*shape, elements + 1), complex)
    links[..., :-1] = (_product(further) if cascade is None else cascade).reshape(*shape, elements)
    links[..., -1] = direct.reshape(shape)
    reflected = reader.repeated("reflected", sides, by_user, bool)
    return Recording(links, reflected, **further), reader.notes


class _Reader:
    """Puts the axes of one array after another in the documented order, and notes any change."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        self._order: list[str] = []  # That of an earlier array, if it was not the documented one.

    def whole(self, name: str, array: Array, axes: dict[str, int]) -> Array:
        """An array that has all the axes."""
        found = _axis_names(name, array, axes, like=self._order)
        if found is None:
            raise ValueError(
                f"{name} has shape {array.shape}, but the scenario expects "
                f"[{', '.join(list(axes)[1:])}] = {tuple(axes.values())[1:]}, after an optional "
                "axis of episodes. Set rounds, noma_users, airfl_users and elements to match."
            )
        if found != [axis for axis in axes if axis in found]:
            self.notes.append(f"{name}, of shape {array.shape}, is read as [{', '.join(found)}].")
            self._order = self._order or found
        return _arranged(array, found, axes)

    def repeated(self, name: str, array: Array, axes: dict[str, int], dtype: type) -> Array:
        """An array that may lack the episodes or the rounds, and is then the same in each."""
        full = tuple(axes.values())
        if array.size == math.prod(full):
            return np.array(self.whole(name, array, axes), dtype, order="C")
        readings = {(e, t, *full[2:]) for e in (1, full[0]) for t in (1, full[1])}
        fitting = [shape for shape in readings if _squeezed(shape) == _squeezed(array.shape)]
        if len(fitting) > 1:  # An axis of length 1 tells which of the two is lacking.
            fitting = [shape for shape in fitting if shape[:2] == array.shape[:2]] or fitting
        if len(fitting) != 1:
            fault = "could be by episode or by round" if fitting else "does not fit"
            names = list(axes)
            raise ValueError(
                f"{name} has shape {array.shape}, which {fault}. Expected "
                f"[{', '.join(names[2:])}] = {full[2:]} or [{', '.join(names)}] = {full}."
            )
        return np.array(np.broadcast_to(array.reshape(fitting[0]), full), dtype, order="C")


def _squeezed(shape: Iterable[int]) -> Shape:
    return tuple(length for length in shape if length != 1)


def _axis_names(name: str, array: Array, axes: dict[str, int], like: list[str]) -> list[str] | None:
    """What each of the array's longer axes is, or None if they have other lengths than `axes`.

    Args:
        axes: The length of each axis, in the documented order.
        like: The order of the array before, if it is not the documented one. Axes of equal
            length are then taken to lie likewise.
    """
    documented = [axis for axis, length in axes.items() if length != 1]
    if not array.size and not math.prod(axes.values()):
        return documented
    readings = [
        list(order)
        for order in itertools.permutations(documented)
        if tuple(axes[axis] for axis in order) == _squeezed(array.shape)
    ]
    shared = [axis for axis in like if axis in documented]
    alike = [one for one in readings if like and [axis for axis in one if axis in like] == shared]
    if documented in readings and not alike:
        return documented
    readings = alike or readings
    if len(readings) > 1:
        likely = next((one for one in readings if one[-1] == "rounds"), readings[0])
        places = " ".join(str(likely.index(axis) + 1) for axis in documented)
        raise ValueError(
            f"{name} has shape {array.shape}, and axes of equal length leave several readings. "
            f"Reorder it as [{', '.join(documented)}], and the other arrays likewise. If it is now "
            f"[{', '.join(likely)}], that is MATLAB's permute({name}, [{places}])."
        )
    return readings[0] if readings else None


def _arranged(array: Array, found: list[str], axes: dict[str, int]) -> Array:
    """The array, whose longer axes are `found`, with all of `axes` in their order."""
    array = array.reshape([axes[axis] for axis in found])
    turned = array.transpose([found.index(axis) for axis in axes if axis in found])
    return turned.reshape(tuple(axes.values()))
