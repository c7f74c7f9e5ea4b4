"""The rounds, elements and antennas that a channel file's shapes imply."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from star_env.channels.formats import DAMAGE, read_arrays
from star_env.plumbing import checks

_SIZES = "rounds", "bs_antennas", "user_antennas"
_LONG_TRACE = 2000  # rounds


def _readings(shape: tuple[int, ...], users: int) -> Iterator[tuple[int, ...]]:
    """The values of `_SIZES` for which `direct` is [E,] T, U [, Nr [, Nt]]."""
    for axis in (1, 2):
        if shape[axis : axis + 1] == (users,) and len(shape) <= axis + 3:
            yield shape[axis - 1], *(*shape[axis + 1 :], 1, 1)[:2]


def _suggest_rounds(path: object, stored: int) -> None:
    if stored == 1 or stored > _LONG_TRACE:
        effect = "repeat the snapshot" if stored == 1 else "cut the trace into episodes"
        checks.ignored(
            f"{path}: an episode is its {stored:,} round(s). Set rounds=200, say, to {effect}."
        )


def sizes_in_file(keywords: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """The sizes that the file implies.

    There are none where the file or the keywords are at fault, since their own checks say why.
    """
    path = keywords.get("channel_file")
    if not isinstance(path, str | os.PathLike) or keywords.keys() >= {"elements", *_SIZES}:
        return {}
    try:
        users = sum(keywords.get(name, defaults[name]) for name in ("noma_users", "airfl_users"))
        arrays = read_arrays(Path(path))
        direct = arrays["direct"]
    except DAMAGE:
        return {}

    def agrees(reading: tuple[int, ...], wanted: Mapping[str, Any]) -> bool:
        return all(wanted.get(name, own) == own for name, own in zip(_SIZES, reading, strict=True))

    found = set(_readings(direct.shape, users))
    if not found and direct.ndim <= 2 and users in direct.shape:  # Rounds last, or only one.
        found = {(direct.size // users, 1, 1)}
    fitting = sorted(reading for reading in found if agrees(reading, keywords))
    if not fitting and "rounds" in keywords:  # A trace is cut, and a snapshot repeated.
        keywords = {name: value for name, value in keywords.items() if name != "rounds"}
        fitting = sorted(reading for reading in found if agrees(reading, keywords))
        defaults = {name: defaults[name] for name in _SIZES[1:]}
    elif fitting and "rounds" not in keywords:
        _suggest_rounds(path, fitting[0][0])
    fitting = [one for one in fitting if agrees(one, {**defaults, **keywords})] or fitting
    if fitting[1:]:
        raise ValueError(
            f"{path}: direct has shape {direct.shape}, in which the rounds could be "
            f"{fitting[0][0]} or {fitting[1][0]}. Set rounds and bs_antennas."
        )
    sizes = dict(zip(_SIZES, fitting[0], strict=True)) if fitting else {}
    paths = np.size(arrays.get("cascade", []))
    if "to_surface" in arrays:  # It lacks the axis of the base station's antennas.
        antennas = {**sizes, **keywords}.get("bs_antennas")
        paths = np.size(arrays["to_surface"]) * (antennas if isinstance(antennas, int) else 1)
    return sizes | {"elements": paths // max(direct.size, 1)}
