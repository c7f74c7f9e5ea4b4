"""Channel files: numpy's .npz and MATLAB's .mat."""

import math
import zipfile
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from star_env.channels.record import Channels, direct_shape
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array, Bools, Complexes
from star_env.plumbing.files import PathLike, atomic
from star_env.scenario import Scenario

FORMAT_VERSION = 1
MAX_ENTRIES = 2**26
_LARGEST_AMPLITUDE = 1e6
_REQUIRED = ("direct", "cascade", "reflected")
_READ = (*_REQUIRED, "format_version")


class Recording(NamedTuple):
    """E stored episodes."""

    links: Complexes  # [E, T, U, A, M + 1]
    reflected: Bools  # [E, T, U]


class _Refused(ValueError):
    """The file is readable, but one of its arrays is not acceptable."""


def save_channels(path: PathLike, channels: Channels | Sequence[Channels]) -> None:
    """Write one episode's channels, or a list of episodes, for `channel_file`.

    The suffix chooses the format: .npz or .mat.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".npz", ".mat"):
        raise ValueError(f"A channel file's name must end in .npz or .mat, unlike {path}.")
    arrays: dict[str, Any]
    if isinstance(channels, Channels):
        arrays = {name: getattr(channels, name) for name in _REQUIRED}
    else:
        arrays = {
            "direct": np.stack([episode.direct for episode in channels]),
            "cascade": np.stack([episode.cascade for episode in channels]),
            "reflected": np.stack(
                [np.broadcast_to(one.reflected, one.direct.shape[:2]) for one in channels]
            ),
        }
    for name, array in arrays.items():
        _check_size(name, np.shape(array))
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
        arrays = _read_arrays(Path(path))
    except _Refused as error:
        raise ValueError(f"{path}: {error}") from None
    except (
        OSError,
        ValueError,
        EOFError,
        LookupError,
        TypeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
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
    """Check the arrays against the scenario. Axes of length 1 may be missing or added."""
    episode = scenario.rounds, *direct_shape(scenario)
    axes = "rounds, users" + (", bs_antennas, user_antennas" if len(episode) > 2 else "")
    direct = checks.numeric_array("direct", direct, "fiuc")
    count = max(direct.size // math.prod(episode), 1)
    direct = _amplitudes("direct", direct, (count, *episode), axes)
    cascade = _amplitudes(
        "cascade", cascade, (count, *episode, scenario.elements), f"{axes}, elements"
    )
    links = np.concatenate([cascade, direct[..., None]], axis=-1, dtype=complex)
    links = links.reshape(count, *episode[:2], scenario.antenna_pairs, -1)
    return Recording(np.ascontiguousarray(links), _sides(reflected, links.shape[:3]))


def _squeezed(shape: Iterable[int]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)


def _amplitudes(name: str, value: Any, shape: tuple[int, ...], axes: str) -> Array:
    array = checks.numeric_array(name, value, "fiuc")
    if _squeezed(array.shape) != _squeezed(shape) and (array.size or math.prod(shape)):
        raise ValueError(
            f"{name} has shape {array.shape}, but the scenario expects [{axes}] = {shape[1:]}, "
            "after an optional axis of episodes. Reorder its axes, or set rounds, noma_users, "
            "airfl_users and elements to match."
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
    fitting = [shape for shape in readings if _squeezed(shape) == _squeezed(array.shape)]
    if array.shape in fitting:
        fitting = [array.shape]
    if len(fitting) != 1:
        fault = "could be by episode or by round" if fitting else "does not fit"
        raise ValueError(
            f"reflected has shape {array.shape}, which {fault}. Expected [users] = ({users},) "
            f"or [episodes, rounds, users] = {full}."
        )
    return np.array(np.broadcast_to(array.reshape(fitting[0]), full), bool, order="C")


def _check_size(name: str, shape: Sequence[int]) -> None:
    if math.prod(shape) > MAX_ENTRIES:
        raise _Refused(
            f"{name} has shape {tuple(shape)}, and an array may have at most {MAX_ENTRIES:,} "
            "entries. Store fewer episodes in a file."
        )


def _wanted(names: Iterable[str]) -> list[str]:
    names = list(names)
    for name in _REQUIRED:
        if name not in names:
            raise _Refused(
                f"the array {name!r} is missing. Expected {', '.join(_REQUIRED)} as top-level "
                f"arrays, and found {', '.join(names[:20]) or 'none'}."
            )
    return [name for name in _READ if name in names]


def _read_arrays(path: Path) -> dict[str, Array]:
    """Tell the format by content, and check each array's header before reading its data."""
    with path.open("rb") as file:
        head = file.read(520)
    if head.startswith(b"PK"):
        return _read_npz(path)
    if b"\x89HDF" in (head[:4], head[512:516]):
        return _read_hdf5_mat(path)
    return _read_classic_mat(path)


def _read_npz(path: Path) -> dict[str, Array]:
    npy = np.lib.format
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for name in _wanted(member.removesuffix(".npy") for member in archive.namelist()):
            with archive.open(f"{name}.npy") as file:
                first = npy.read_magic(file) == (1, 0)
                header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
                shape, _, dtype = header(file)
                _check_size(name, shape)
                if dtype.kind not in "fiubc":
                    raise _Refused(f"{name} must hold numbers, not {dtype}. No pickle is loaded.")
                file.seek(0)
                arrays[name] = npy.read_array(file, allow_pickle=False)
    return arrays


def _read_classic_mat(path: Path) -> dict[str, Array]:
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import MatReadError

    try:
        listed = {name: (shape, kind) for name, shape, kind in whosmat(path, appendmat=False)}
        wanted = _wanted(listed)
        for name in wanted:
            shape, kind = listed[name]
            _check_size(name, shape)
            if kind in ("cell", "struct", "char", "sparse", "object"):
                raise _Refused(f"{name} must be a full numeric array, not a {kind} array.")
        arrays = loadmat(path, appendmat=False, variable_names=wanted)
    except MatReadError as error:
        raise ValueError(error) from None
    return {name: arrays[name] for name in wanted}


def _read_hdf5_mat(path: Path) -> dict[str, Array]:
    """MATLAB v7.3 stores axes in reverse, and complex numbers as (real, imag) records."""
    import h5py

    arrays = {}
    with h5py.File(path, "r") as file:
        for name in _wanted(file):
            stored = file[name] if isinstance(file.get(name, getlink=True), h5py.HardLink) else None
            if (
                not isinstance(stored, h5py.Dataset)
                or stored.external
                or stored.is_virtual
                or (stored.dtype.kind not in "fiubc" and stored.dtype.names != ("real", "imag"))
                or stored.dtype.itemsize > 16
            ):
                raise _Refused(f"{name} must be a full numeric array stored in the file itself.")
            _check_size(name, stored.shape[::-1])
            array: Any = np.zeros(0) if stored.attrs.get("MATLAB_empty") else np.asarray(stored[()])
            arrays[name] = (array["real"] + 1j * array["imag"] if array.dtype.names else array).T
    return arrays
