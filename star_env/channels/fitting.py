"""Fitting a user's arrays to the scenario: the order of their axes, their sizes, their values."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from star_env.channels.record import Recording, direct_shape
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array, Bools
from star_env.scenario import Scenario

_LARGEST_AMPLITUDE = 1e6
_DECIBELS = -10.0  # Real values mostly below this are no amplitudes.

Shape = tuple[int, ...]


def fit(scenario: Scenario, direct: Any, cascade: Any, reflected: Any) -> Recording:
    """Check arrays that have the scenario's own sizes. Axes of length 1 may be missing or added.

    Axes in another order are taken only where the sizes leave one reading.
    """
    direct = checks.numeric_array("direct", direct, "fiuc")
    cascade = checks.numeric_array("cascade", cascade, "fiuc")
    return _fit(scenario, direct, cascade, reflected, scenario.rounds, scenario.elements)[0]


def adapt(scenario: Scenario, arrays: Mapping[str, Any]) -> tuple[Recording, list[str]]:
    """`fit` for a file, which may also have more rounds, one round, more elements or no cascade.

    Returns:
        The recording, and a note on each way in which it differs from the file.
    """
    direct = checks.numeric_array("direct", arrays["direct"], "fiuc")
    cascade = checks.numeric_array("cascade", arrays.get("cascade", []), "fiuc")
    reflected = arrays.get("reflected", np.zeros(scenario.users))
    if "cascade" not in arrays and scenario.elements:
        raise ValueError(
            f"the array 'cascade' is missing, and elements={scenario.elements} needs it. For the "
            "direct links alone, set elements=0."
        )
    rounds = _stored_rounds(scenario, direct.shape)
    elements = max(cascade.size // max(direct.size, 1), scenario.elements)
    recording, notes = _fit(scenario, direct, cascade, reflected, rounds, elements)
    if "cascade" not in arrays:
        notes.append("it has no array 'cascade', so the direct links are played without a surface.")
    if elements > scenario.elements:
        kept = [*range(scenario.elements), elements]  # The direct link is last.
        recording = recording._replace(links=recording.links.take(kept, axis=-1))
        notes.append(f"the first {scenario.elements:,} of its {elements:,} elements are played.")
    if rounds > scenario.rounds:
        recording, note = _cut(recording, scenario.rounds)
        notes.append(note)
    elif rounds < scenario.rounds:
        notes.append(f"a single snapshot is repeated for an episode's {scenario.rounds:,} rounds.")
    return recording, notes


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


def _cut(recording: Recording, rounds: int) -> tuple[Recording, str]:
    """Each stored episode as consecutive ones of so many rounds."""
    traces, length = recording.reflected.shape[:2]
    pieces, spare = divmod(length, rounds)
    parts = (
        np.ascontiguousarray(part[:, : pieces * rounds]).reshape(-1, rounds, *part.shape[2:])
        for part in recording
    )
    what = f"each of its {traces:,} traces" if traces > 1 else "its trace"
    note = f"{what} of {length:,} rounds is cut into {pieces:,} episode(s) of {rounds:,}"
    return Recording(*parts), note + (f", and the last {spare:,} are left out." if spare else ".")


def _fit(
    scenario: Scenario, direct: Array, cascade: Array, reflected: Any, rounds: int, elements: int
) -> tuple[Recording, list[str]]:
    episode = rounds, *direct_shape(scenario)
    shape = max(direct.size // math.prod(episode), 1), *episode
    names = ["episodes", "rounds", "users", "bs_antennas", "user_antennas"][: len(shape)]
    layouts = {
        "direct": (direct, dict(zip(names, shape, strict=True))),
        "cascade": (cascade, dict(zip([*names, "elements"], (*shape, elements), strict=True))),
    }
    parts = []
    notes = []
    order: list[str] = []
    for name, (array, axes) in layouts.items():
        found = _axis_names(name, array, axes, like=order)
        if found is None:
            raise ValueError(
                f"{name} has shape {array.shape}, but the scenario expects "
                f"[{', '.join(list(axes)[1:])}] = {tuple(axes.values())[1:]}, after an optional "
                "axis of episodes. Set rounds, noma_users, airfl_users and elements to match."
            )
        if found != [axis for axis in axes if axis in found]:
            notes.append(f"{name}, of shape {array.shape}, is read as [{', '.join(found)}].")
            order = found
        parts.append(_amplitudes(name, _arranged(array, found, axes)))
    direct, cascade = parts
    links = np.concatenate(
        [cascade, direct[..., None] * scenario.direct_link], axis=-1, dtype=complex
    )
    links = links.reshape(*shape[:3], scenario.antenna_pairs, -1)
    return Recording(np.ascontiguousarray(links), _sides(reflected, shape[:3])), notes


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
    alike = [one for one in readings if like and [axis for axis in one if axis in like] == like]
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


def _amplitudes(name: str, array: Array) -> Array:
    if array.size and not array.imag.any() and np.median(array.real) < _DECIBELS:
        raise ValueError(
            f"{name} has real values near {np.median(array.real):.0f}, which look like decibels. "
            "Give complex linear amplitudes: 10^(dB/20) · exp(j·phase)."
        )
    checks.finite_array(name, array.squeeze(), _squeezed(array.shape), "fiuc")
    if np.abs(array).max(initial=0) > _LARGEST_AMPLITUDE:
        raise ValueError(
            f"{name} must hold linear amplitude gains of at most {_LARGEST_AMPLITUDE:g}."
        )
    return array


def _sides(value: Any, full: Shape) -> Bools:
    array = checks.numeric_array("reflected", value)
    if not np.isin(array, (0, 1)).all():
        raise ValueError("reflected must hold only 0 and 1, or false and true.")
    episodes, rounds, users = full
    readings = {(e, t, users) for e in (1, episodes) for t in (1, rounds)}
    fitting: list[Shape] = [
        shape for shape in readings if _squeezed(shape) == _squeezed(array.shape)
    ]
    axes = {"episodes": episodes, "rounds": rounds, "users": users}
    if not fitting and (found := _axis_names("reflected", array, axes, like=[])):
        array = _arranged(array, found, axes)
        fitting = [full]
    if array.shape in fitting:
        fitting = [array.shape]
    if len(fitting) != 1:
        fault = "could be by episode or by round" if fitting else "does not fit"
        raise ValueError(
            f"reflected has shape {array.shape}, which {fault}. Expected [users] = ({users},) "
            f"or [episodes, rounds, users] = {full}."
        )
    return np.array(np.broadcast_to(array.reshape(fitting[0]), full), bool, order="C")
