"""Channel files: numpy's .npz and MATLAB's .mat."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from star_env.channels.fitting import fit_file, require
from star_env.channels.formats import DAMAGE, Refused, check_size, read_arrays
from star_env.channels.record import LINKS_ONLY, Channels, Needs, Recording, arrays_of
from star_env.plumbing.arrays import Array
from star_env.plumbing.files import PathLike, atomic
from star_env.scenario import Scenario

FORMAT_VERSION = 2
"""Version 2 adds the two hops and the positions. A file without them is written as version 1."""


def save_channels(path: PathLike, channels: Channels | Sequence[Channels]) -> None:
    """Write one episode's channels, or a list of episodes, for `channel_file`.

    The suffix chooses the format: .npz or .mat. Hops and positions are kept if there are any.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".npz", ".mat"):
        raise ValueError(f"A channel file's name must end in .npz or .mat, unlike {path}.")
    arrays: dict[str, Any] = (
        arrays_of(channels) if isinstance(channels, Channels) else _stacked(channels)
    )
    for name, array in arrays.items():
        check_size(name, np.shape(array))
    arrays["format_version"] = FORMAT_VERSION if "to_surface" in arrays else 1
    with atomic(path) as scratch, scratch.open("wb") as file:
        if suffix == ".npz":
            np.savez(file, **arrays)
        else:
            from scipy.io import savemat

            savemat(file, arrays)


def _stacked(episodes: Sequence[Channels]) -> dict[str, Array]:
    each = [arrays_of(episode) for episode in episodes]
    for arrays in each:
        by_user = np.shape(arrays["direct"])[:2]
        arrays["reflected"] = np.broadcast_to(arrays["reflected"], by_user)
        if "positions" in arrays:  # Else E episodes' fixed positions could be taken for E rounds'.
            arrays["positions"] = np.broadcast_to(arrays["positions"], (*by_user, 2))
    forms = {str({name: np.shape(array) for name, array in arrays.items()}) for arrays in each}
    if len(forms) != 1:
        raise ValueError(
            "Give at least one episode, and all with the same arrays and shapes. These have "
            f"{' and '.join(sorted(forms)[:2]) or 'none'}."
        )
    return {name: np.stack([arrays[name] for arrays in each]) for name in each[0]}


def read_recording(scenario: Scenario, needs: Needs = LINKS_ONLY) -> tuple[Recording, list[str]]:
    """The scenario's channel file with its own rounds and elements, and notes on its reading."""
    path = Path(str(scenario.channel_file))
    if not path.is_file():
        raise FileNotFoundError(f"channel_file {path} does not exist. Check the path.")
    try:
        arrays = read_arrays(path, needs.arrays)
    except Refused as error:
        raise ValueError(f"{path}: {error}") from None
    except PermissionError:
        raise
    except DAMAGE as error:
        raise ValueError(
            f"{path} is cut off, or is neither .npz nor .mat ({error}). Save it again with "
            "numpy.savez or MATLAB's save."
        ) from None
    try:
        if np.ravel(arrays.get("format_version", 1)).tolist() not in ([1], [FORMAT_VERSION]):
            raise ValueError(
                f"this release reads format_version 1 and {FORMAT_VERSION}. Upgrade star-airfl."
            )
        require(needs, arrays, "Add these arrays to the file, as docs/your-paper.md describes.")
        recording, notes = fit_file(scenario, arrays)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return recording if needs.arrays else Recording(recording.links, recording.reflected), notes
