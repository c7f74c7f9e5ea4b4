"""Channel files: numpy's .npz and MATLAB's .mat."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from star_env.channels.fitting import adapt
from star_env.channels.formats import ARRAYS, DAMAGE, Refused, check_size, read_arrays
from star_env.channels.record import Channels, Recording
from star_env.plumbing.files import PathLike, atomic
from star_env.scenario import Scenario

FORMAT_VERSION = 1


def save_channels(path: PathLike, channels: Channels | Sequence[Channels]) -> None:
    """Write one episode's channels, or a list of episodes, for `channel_file`.

    The suffix chooses the format: .npz or .mat.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".npz", ".mat"):
        raise ValueError(f"A channel file's name must end in .npz or .mat, unlike {path}.")
    arrays: dict[str, Any]
    if isinstance(channels, Channels):
        arrays = {name: getattr(channels, name) for name in ARRAYS}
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


def read_recording(scenario: Scenario, path: PathLike) -> tuple[Recording, list[str]]:
    """All episodes of a channel file as the scenario takes them, and notes on what that took."""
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
        recording, notes = adapt(scenario, arrays)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return recording, [f"{path}: {note}" for note in notes]
