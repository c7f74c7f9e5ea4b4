"""Channel files: numpy's .npz and MATLAB's .mat."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from star_env.channels.formats import DAMAGE, REQUIRED, Refused, check_size, read_arrays
from star_env.channels.record import Channels, direct_shape
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array, Bools, Complexes
from star_env.plumbing.files import PathLike, atomic
from star_env.scenario import Scenario

FORMAT_VERSION = 1
_LARGEST_AMPLITUDE = 1e6
_DECIBELS = -10.0  # Real values mostly below this are no amplitudes.


class Recording(NamedTuple):
    """E stored episodes."""

    links: Complexes  # [E, T, U, A, M + 1]
    reflected: Bools  # [E, T, U]


def save_channels(path: PathLike, channels: Channels | Sequence[Channels]) -> None:
    """Write one episode's channels, or a list of episodes, for `channel_file`.

    The suffix chooses the format: .npz or .mat.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".npz", ".mat"):
        raise ValueError(f"A channel file's name must end in .npz or .mat, unlike {path}.")
    arrays: dict[str, Any]
    if isinstance(channels, Channels):
        arrays = {name: getattr(channels, name) for name in REQUIRED}
    else:
        arrays = {
            "direct": np.stack([episode.direct for episode in channels]),
            "cascade": np.stack([episode.cascade for episode in channels]),
            "reflected": np.stack(
                [np.broadcast_to(one.reflected, one.direct.shape[:2]) for one in channels]
            ),
        }
    for name, array in arrays.items():
        check_size(name, np.shape(array))
    arrays["format_version"] = FORMAT_VERSION
    with atomic(path) as scratch, scratch.open("wb") as file:
        if suffix == ".npz":
            np.savez(file, **arrays)
        else:
            from scipy.io import savemat

            savemat(file, arrays)


def read_recording(scenario: Scenario, path: PathLike) -> Recording:
    """Read a channel file and fit its arrays to the scenario."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"channel_file {path} does not exist. Check the path.")
    try:
        arrays = read_arrays(Path(path))
    except Refused as error:
        raise ValueError(f"{path}: {error}") from None
    except DAMAGE as error:
        raise ValueError(
            f"{path} is cut off, or is neither .npz nor .mat ({error}). Save it again with "
            "numpy.savez or MATLAB's save."
        ) from None
    try:
        if np.ravel(arrays.get("format_version", 1)).tolist() != [FORMAT_VERSION]:
            raise ValueError(
                f"this release reads format_version {FORMAT_VERSION}. Upgrade star-airfl."
            )
        return fit(scenario, arrays["direct"], arrays["cascade"], arrays["reflected"])
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def fit(scenario: Scenario, direct: Any, cascade: Any, reflected: Any) -> Recording:
    """Check the arrays against the scenario. Axes of length 1 may be missing or added.

    Axes in another order are taken only where the scenario's sizes leave one reading.
    """
    episode = scenario.rounds, *direct_shape(scenario)
    axes = "rounds, users" + (", bs_antennas, user_antennas" if len(episode) > 2 else "")
    direct = checks.numeric_array("direct", direct, "fiuc")
    count = max(direct.size // math.prod(episode), 1)
    direct = _amplitudes("direct", direct, (count, *episode), axes)
    cascade = _amplitudes(
        "cascade", cascade, (count, *episode, scenario.elements), f"{axes}, elements"
    )
    links = np.concatenate(
        [cascade, direct[..., None] * scenario.direct_link], axis=-1, dtype=complex
    )
    links = links.reshape(count, *episode[:2], scenario.antenna_pairs, -1)
    return Recording(np.ascontiguousarray(links), _sides(reflected, links.shape[:3]))


def _squeezed(shape: Iterable[int]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)


def _in_order(name: str, array: Array, shape: tuple[int, ...]) -> Array | None:
    """The array with its axes in the order of `shape`, or None if they have other lengths."""
    have, want = _squeezed(array.shape), _squeezed(shape)
    if have == want or not (array.size or math.prod(shape)):
        return array
    if sorted(have) != sorted(want):
        return None
    if len(set(want)) == len(want):
        return array.reshape(have).transpose([have.index(length) for length in want])
    guess = [len(have), *range(1, len(have))]
    raise ValueError(
        f"{name} has shape {array.shape}, where {want} is expected, and axes of equal length "
        f"leave several readings. Reorder them: if rounds are last, with MATLAB's "
        f"permute({name}, [{' '.join(map(str, guess))}])."
    )


def _amplitudes(name: str, value: Any, shape: tuple[int, ...], axes: str) -> Array:
    given = checks.numeric_array(name, value, "fiuc")
    if (array := _in_order(name, given, shape)) is None:
        raise ValueError(
            f"{name} has shape {given.shape}, but the scenario expects [{axes}] = {shape[1:]}, "
            "after an optional axis of episodes. Set rounds, noma_users, airfl_users and "
            "elements to match."
        )
    if array.size and not array.imag.any() and np.median(array.real) < _DECIBELS:
        raise ValueError(
            f"{name} has real values near {np.median(array.real):.0f}, which look like decibels. "
            "Give complex linear amplitudes: 10^(dB/20) · exp(j·phase)."
        )
    checks.finite_array(name, array, array.shape, "fiuc")
    if np.abs(array).max(initial=0) > _LARGEST_AMPLITUDE:
        raise ValueError(
            f"{name} must hold linear amplitude gains of at most {_LARGEST_AMPLITUDE:g}."
        )
    return array.reshape(shape)


def _sides(value: Any, full: tuple[int, ...]) -> Bools:
    array = checks.numeric_array("reflected", value)
    if not np.isin(array, (0, 1)).all():
        raise ValueError("reflected must hold only 0 and 1, or false and true.")
    episodes, rounds, users = full
    readings = {(e, t, users) for e in (1, episodes) for t in (1, rounds)}
    fitting: list[tuple[int, ...]] = [
        shape for shape in readings if _squeezed(shape) == _squeezed(array.shape)
    ]
    if not fitting and (turned := _in_order("reflected", array, full)) is not None:
        array, fitting = turned, [full]
    if array.shape in fitting:
        fitting = [array.shape]
    if len(fitting) != 1:
        fault = "could be by episode or by round" if fitting else "does not fit"
        raise ValueError(
            f"reflected has shape {array.shape}, which {fault}. Expected [users] = ({users},) "
            f"or [episodes, rounds, users] = {full}."
        )
    return np.array(np.broadcast_to(array.reshape(fitting[0]), full), bool, order="C")
