"""The points of a sweep: one or two axes, each of one keyword or of several that move together."""

import itertools
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from star_bench.values import parse_scalar, with_plain_minus
from star_env.plumbing import checks
from star_env.scenario import KEYWORDS

MAX_POINTS = 400
Over = Mapping[Any, Sequence[Any]]

_WORDS = {
    "noma_users": "Number of NOMA users",
    "airfl_users": "Number of AirFL users",
    "elements": "Number of surface elements",
    "rounds": "Number of rounds",
    "surface_y": "Position of the surface",
    "bs_antennas": "Base station antennas",
    "bs_position": "Position of the base station",
    "noise_dbm": "Noise power",
    "min_rate": "Minimum rate",
    "max_mse": "MSE limit",
    "csi_error": "Channel estimation error",
    "sic_residue": "Residue after cancellation",
    "battery_rounds": "Battery size (rounds)",
    "rate_weight": "Weight of the sum rate",
    "dirichlet_alpha": "Dirichlet concentration",
}


class Axis(NamedTuple):
    keywords: list[str]
    values: list[list[Any]]  # For each step, one value for each keyword.

    def words(self, count: int | None = None) -> str:
        """The keywords, or the first so many, in words and with their units."""
        first, *others = map(_words, self.keywords[:count])
        return " / ".join([first, *(other[0].lower() + other[1:] for other in others)])

    def text(self, step: int) -> str:
        return " / ".join(map(value_text, self.values[step]))


def _words(keyword: str) -> str:
    plain = keyword.removesuffix("_dbm").removesuffix("_db").removesuffix("_ghz").replace("_", " ")
    words, unit = _WORDS.get(keyword, plain.capitalize()), getattr(KEYWORDS[keyword], "unit", "")
    return f"{words} ({unit})" if unit else words


def value_text(value: Any) -> str:
    if isinstance(value, str):
        return value
    return f"{value:.6g}" if type(value) is float else json.dumps(value).replace("null", "none")


def _axis(key: Any, given: Any) -> Axis:
    names = key.split(":") if isinstance(key, str) else list(key) if checks.is_list(key) else [key]
    keywords = [checks.choice("scenario keyword", name, KEYWORDS) for name in names]
    steps = checks.plain(given) if checks.is_list(given) and len(given) <= MAX_POINTS else given
    if not checks.is_list(steps) or not len(steps):
        raise ValueError(f"Give a list of values for {':'.join(keywords)}, not {given!r}.")
    _check_size(len(steps))
    values = [list(step) if keywords[1:] and checks.is_list(step) else [step] for step in steps]
    for step in values:
        if len(step) != len(keywords):
            raise ValueError(
                f"Each step of {':'.join(keywords)} needs {len(keywords)} values, unlike {step}."
            )
        if values.count(step) > 1:
            raise ValueError(f"{':'.join(keywords)} has {step} twice. Give each value once.")
    return Axis(keywords, json.loads(json.dumps(values, default=str)))


def _check_size(points: int) -> None:
    if points > MAX_POINTS:
        raise ValueError(
            f"The sweep has {points:,} points, and the limit is {MAX_POINTS}. Use fewer."
        )


def axes_of(over: Over) -> list[Axis]:
    if not isinstance(over, Mapping) or len(over) not in (1, 2):
        raise ValueError(
            "Sweep over one or two keywords, as in elements=10,20,40. Keywords that move together "
            "count as one: peak_power_dbm:average_power_dbm=23:20,26:23."
        )
    axes = [_axis(key, values) for key, values in over.items()]
    keywords = [keyword for axis in axes for keyword in axis.keywords]
    for keyword in keywords:
        if keywords.count(keyword) > 1:
            raise ValueError(f"{keyword} is swept twice. Name it once.")
    _check_size(math.prod(len(axis.values) for axis in axes))
    return axes


def points_of(axes: Sequence[Axis]) -> list[dict[str, Any]]:
    """The keywords of each point. The last axis moves fastest."""
    keywords = [keyword for axis in axes for keyword in axis.keywords]
    return [
        dict(zip(keywords, itertools.chain(*steps), strict=True))
        for steps in itertools.product(*(axis.values for axis in axes))
    ]


def point_text(point: Mapping[str, Any]) -> str:
    return ", ".join(f"{keyword}={value_text(value)}" for keyword, value in point.items())


def parse_over(assignments: Sequence[str]) -> dict[str, list[Any]]:
    """`a=1,2`, or `a:b=1:5,2:6`, or with the values as a JSON list."""
    over: dict[str, list[Any]] = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or key.strip() in over:
            raise ValueError(
                f"Give each keyword once, as elements=10,20,40, unlike {assignment!r}."
            )
        try:
            listed = json.loads(with_plain_minus(text)) if text.lstrip()[:1] == "[" else None
        except (ValueError, RecursionError):
            raise ValueError(
                f"The values of {key} are not valid JSON. Write [[1,2],[3,4]]."
            ) from None
        over[key.strip()] = listed if listed is not None else _steps(key, text)
    return over


def _steps(key: str, text: str) -> list[Any]:
    steps = [step for step in text.split(",") if step.strip()]
    if ":" in key:
        return [[parse_scalar(part) for part in step.split(":")] for step in steps]
    return [parse_scalar(step) for step in steps]
