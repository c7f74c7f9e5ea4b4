"""The rounds, elements and antennas that a channel file's shapes imply."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from star_env.channels.formats import DAMAGE, read_arrays

_SIZES = "rounds", "bs_antennas", "user_antennas"


def _readings(shape: tuple[int, ...], users: int) -> Iterator[tuple[int, ...]]:
    """The values of `_SIZES` for which `direct` is [E,] T, U [, Nr [, Nt]]."""
    for axis in (1, 2):
        if shape[axis : axis + 1] == (users,) and len(shape) <= axis + 3:
            yield shape[axis - 1], *(*shape[axis + 1 :], 1, 1)[:2]


def sizes_in_file(keywords: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Empty where the file or the keywords are at fault, since their own checks say it better."""
    path = keywords.get("channel_file")
    if not isinstance(path, str | os.PathLike) or keywords.keys() >= {"elements", *_SIZES}:
        return {}
    try:
        users = sum(keywords.get(name, defaults[name]) for name in ("noma_users", "airfl_users"))
        arrays = read_arrays(Path(path))
        direct, cascade = arrays["direct"], arrays["cascade"]
        sizes = {"elements": cascade.size // max(direct.size, 1)}
    except DAMAGE:
        return {}

    def agrees(reading: tuple[int, ...], wanted: Mapping[str, Any]) -> bool:
        return all(wanted.get(name, own) == own for name, own in zip(_SIZES, reading, strict=True))

    found = set(_readings(direct.shape, users))
    if not found and direct.ndim <= 2 and users in direct.shape:  # Rounds last, or only one.
        found = {(direct.size // users, 1, 1)}
    fitting = sorted(reading for reading in found if agrees(reading, keywords))
    fitting = [one for one in fitting if agrees(one, {**defaults, **keywords})] or fitting
    if fitting[1:]:
        raise ValueError(
            f"{path}: direct has shape {direct.shape}, in which the rounds could be "
            f"{fitting[0][0]} or {fitting[1][0]}. Set rounds and bs_antennas."
        )
    return sizes | (dict(zip(_SIZES, fitting[0], strict=True)) if fitting else {})
