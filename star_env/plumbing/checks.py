"""Checks of users' input, with messages that name the cause and the fix."""

import difflib
import importlib.util
import itertools
import math
import numbers
import os
import re
import reprlib
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from star_env.plumbing.arrays import Array

_MOST_ENTRIES = 1_000_000
_UNQUOTABLE = re.compile(r"[-+]?[\d.]{1,30}(e[-+]?\d+)?|true|false", re.IGNORECASE)


class UnknownKeyword(ValueError, TypeError):
    """Also a TypeError in Python's own words, on which libraries withdraw an offered keyword."""


class IgnoredSetting(UserWarning):
    """A setting was given, and has no effect."""


def ignored(message: str) -> None:
    warnings.warn(message, IgnoredSetting, stacklevel=3)


def is_list(value: object) -> bool:
    """Any sequence or array but text."""
    listed = isinstance(value, Sequence) or getattr(value, "ndim", 0) > 0
    return listed and not isinstance(value, str | bytes)


def plain(value: Any) -> Any:
    """The value with lists and dicts in place of other libraries' containers."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return tuple(map(plain, value))
    if hasattr(value, "tolist"):
        return value.tolist()
    return [plain(item) for item in value] if is_list(value) else value


def json_value(name: str, value: object) -> Any:
    """A copy as JSON would give it back. Ranges, paths, numpy's and OmegaConf's values will do."""
    if hasattr(value, "ndim") and hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        for key in value:
            if not isinstance(key, str):
                raise ValueError(f"The keys of {name} must be text, unlike {reprlib.repr(key)}.")
        return {str(key): json_value(f"{name}.{key}", item) for key, item in value.items()}
    if is_list(value):
        return [json_value(name, item) for item in _listed(name, value)]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, str | int | None) or (isinstance(value, float) and math.isfinite(value)):
        return value
    raise ValueError(
        f"{name} is stored as JSON, so it must hold finite numbers, text, true, false, lists or "
        f"dicts, not {reprlib.repr(value)}."
    )


def _listed(name: str, values: Any) -> list[Any]:
    listed = list(itertools.islice(values, _MOST_ENTRIES + 1))
    if len(listed) > _MOST_ENTRIES:
        raise ValueError(f"{name} may have at most {_MOST_ENTRIES:,} entries.")
    return listed


def wholes(name: str, values: object, low: int, high: int) -> list[int]:
    """One whole number, or a list, range or array of them, as a list of ints within [low, high]."""
    entries = _listed(name, values) if is_list(values) else [values]
    return [whole(name, entry, low, high) for entry in entries]


def unknown(kind: str, name: object, known: Iterable[str]) -> ValueError:
    """The error for a name that is not among the known ones, suggesting the nearest."""
    by_lower = {option.lower(): option for option in known}
    nearest = difflib.get_close_matches(str(name)[:100].lower(), by_lower, n=1)
    if nearest:
        hint = f"Did you mean {by_lower[nearest[0]]!r}?"
    else:
        hint = f"Choose from {', '.join(by_lower.values())}."
    return ValueError(f"Unknown {kind} {reprlib.repr(name)}. {hint}")


def choice(name: str, value: object, options: Iterable[str]) -> str:
    """The option that the value names, in any letter case."""
    options = list(options)
    for option in options:
        if isinstance(value, str) and value.strip().lower() == option.lower():
            return option
    raise unknown(name, value, options)


def number(name: str, value: object, low: float, high: float) -> float:
    """The value as a float within [low, high]."""
    scalar = _scalar(value)
    if not _is_within(scalar, low, high):
        raise ValueError(f"{name} must be a number from {low:g} to {high:g}, not {_shown(scalar)}.")
    return float(scalar)


def whole(name: str, value: object, low: int, high: int) -> int:
    """The value as an int within [low, high]."""
    scalar = _scalar(value)
    if not _is_within(scalar, low, high) or scalar % 1:
        raise ValueError(
            f"{name} must be a whole number from {low:,} to {high:,}, not {_shown(scalar)}."
        )
    return int(scalar)


def _scalar(value: Any) -> Any:
    """The number in an array or tensor without axes."""
    return value.item() if getattr(value, "ndim", None) == 0 else value


def _shown(value: object) -> str:
    """A quoted number looks right to whoever wrote it, so say what is wrong with it."""
    quoted = isinstance(value, str) and _UNQUOTABLE.fullmatch(value.strip())
    return f"the text {reprlib.repr(value)}. Remove the quotes" if quoted else reprlib.repr(value)


def _is_within(value: Any, low: float, high: float) -> bool:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return real and low <= value <= high


def flag(name: str, value: object) -> bool:
    """The value as a bool. Text such as "false" is refused, for it would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be true or false, not {_shown(value)}.")
    return bool(value)


def numeric_array(name: str, value: object, kinds: str = "fiub") -> Array:
    """The value as an array whose dtype is of one of the given kinds."""
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from None
    if array.dtype.kind not in kinds:
        wanted = "numbers" if "c" in kinds else "real numbers"
        raise ValueError(f"{name} must hold {wanted}, not {reprlib.repr(value)}.")
    return array


def finite_array(name: str, value: object, shape: tuple[int, ...], kinds: str = "fiub") -> Array:
    """The value as an array of this shape without NaN or infinity."""
    array = numeric_array(name, value, kinds)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {array.shape}.")
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(array))[0].tolist()
        raise ValueError(f"{name} must be finite, but holds NaN or infinity at index {where}.")
    return array


def require(extra: str, *modules: str) -> None:
    """Stop with the install command unless an extra's modules are there."""
    for module in modules:
        if importlib.util.find_spec(module) is None:
            raise ModuleNotFoundError(
                f"This needs {module}, from the extra '{extra}'. "
                f"In the star-airfl checkout, run: pip install '.[{extra}]'",
                name=module,
            )
