"""The points of a sweep: one or two axes, each of one keyword or of several that move together."""

import itertools
import json
import math
import os
import re
import reprlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from star_bench.values import listed, parse_json, parse_range, refuse_digit_groups, rejoined
from star_env.plumbing import checks
from star_env.scenario import KEYWORDS, known_keyword, names_parameter, with_paths

MAX_POINTS = 400
CASE = "case"
STEPS = "steps"
ALSO_TUNED = "learning_rate", "batch_size", "device"
"""Scenario keywords that are called like hyperparameters of agents."""

Over = Mapping[Any, Sequence[Any]]
Cases = Mapping[str, Mapping[str, Any]]

_WORDS = {
    STEPS: "Training steps",
    "learning_rate": "Federated learning rate",
    "batch_size": "Federated batch size",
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
    "objective_weight": "Weight of the objective",
}


class Axis(NamedTuple):
    keywords: list[str]
    values: list[list[Any]]  # For each step, one value for each keyword.

    def words(self) -> str:
        """The keywords in words, with their units."""
        first, *others = self.keywords
        return " / ".join([_words(first), *map(within_a_sentence, others)])

    def text(self, step: int) -> str:
        """A step's values. Of a path, only what tells it from the others."""
        columns = zip(*self.values, strict=True)
        return " / ".join(value_text(_shortened(column[step], column)) for column in columns)


def _shortened(value: Any, others: Sequence[Any]) -> Any:
    folders = [Path(one).parent for one in others if isinstance(one, str)]
    if not isinstance(value, str):
        return value
    for shared in Path(value).parents:
        if all(folder.is_relative_to(shared) for folder in folders):
            return value.removeprefix(f"{shared}{os.sep}")
    return value


def names_hyperparameter(key: str) -> bool:
    """Whether the key is one such as "tune.gamma"."""
    return bool(re.fullmatch(r"(tune|hyperparameters)\..+", key, re.IGNORECASE))


def is_of_training(key: str) -> bool:
    return key == STEPS or names_hyperparameter(key)


def _known_key(name: str) -> str:
    """Our spelling of a scenario keyword, a parameter, a hyperparameter or the training steps."""
    name = name.strip()
    if names_hyperparameter(name):
        return f"tune.{name.partition('.')[2]}"
    try:
        return STEPS if name.lower() == STEPS else known_keyword(name)
    except ValueError as error:
        raise ValueError(f"{error} An agent's hyperparameter is written tune.NAME.") from None


def _is_in_words(parameter: str) -> bool:
    """Unlike a symbol, such as K or p_max, whose letters must stay as they are."""
    return bool(re.fullmatch(r"parameters\.[a-z]{3,}(_[a-z]+)+", parameter))


def _words(keyword: str) -> str:
    own = keyword.partition(".")[2]
    if names_hyperparameter(keyword):
        return f"Agent's {own.replace('_', ' ')}"
    if names_parameter(keyword):
        words = own.replace("_", " ").capitalize() if _is_in_words(keyword) else own
        return re.sub(r" dbm$", " (dBm)", re.sub(r" db$", " (dB)", words))
    plain = keyword.removesuffix("_dbm").removesuffix("_db").removesuffix("_ghz").replace("_", " ")
    words = _WORDS.get(keyword, plain.capitalize())
    unit = getattr(KEYWORDS.get(keyword), "unit", "")
    return f"{words} ({unit})" if unit else words


def within_a_sentence(keyword: str) -> str:
    """The keyword in words. A symbol and an abbreviation keep their capitals."""
    words = _words(keyword)
    kept = (names_parameter(keyword) and not _is_in_words(keyword)) or words[:2].isupper()
    return words if kept else words[0].lower() + words[1:]


def value_text(value: Any) -> str:
    if isinstance(value, str):
        return value
    return f"{value:.6g}" if type(value) is float else json.dumps(value).replace("null", "none")


def _axis(key: Any, given: Any) -> Axis:
    names = key.split(":") if isinstance(key, str) else list(key) if checks.is_list(key) else [key]
    keywords = [_known_key(str(name)) for name in names]
    name = ":".join(keywords)
    if isinstance(given, str):
        given = _typed_steps(name, given)
    if not checks.is_list(given) or not len(given):
        raise ValueError(f"Give a list of values for {name}, not {reprlib.repr(given)}.")
    _check_size(len(given))
    steps = [
        step
        for entry in checks.json_value(name, given)
        for step in (parse_range(entry) if isinstance(entry, str) and ".." in entry else [entry])
    ]
    _check_size(len(steps))
    values = [list(step) if keywords[1:] and checks.is_list(step) else [step] for step in steps]
    for step in values:
        if len(step) != len(keywords):
            raise ValueError(f"Each step of {name} needs {len(keywords)} values, unlike {step}.")
        if values.count(step) > 1:
            raise ValueError(f"{name} has {step} twice. Give each value once.")
    return Axis(keywords, values)


def _check_size(points: int) -> None:
    if points > MAX_POINTS:
        raise ValueError(
            f"The sweep has {points:,} points, and the limit is {MAX_POINTS}. Use fewer."
        )


def _dotted(table: Mapping[Any, Any]) -> dict[Any, Any]:
    """TOML makes a table of a key such as parameters.rho. This gives the key back."""
    flat: dict[Any, Any] = {}
    for key, own in table.items():
        if isinstance(own, Mapping) and str(key).startswith(("parameters", "tune", "hyper")):
            flat |= _dotted({f"{key}.{name}": value for name, value in own.items()})
        else:
            flat[key] = own
    return flat


def cases_of(cases: Cases | None) -> dict[str, dict[str, Any]]:
    """The settings of each case, by keys that `over` would take too."""
    form = "cases must give each name its settings, as in {'Active': {'system': 'active'}}"
    if not isinstance(cases, Mapping | None):
        raise ValueError(f"{form}, not {reprlib.repr(cases)}.")
    checked = {}
    for name, settings in checks.json_value("cases", cases or {}).items():
        if not isinstance(settings, dict | None) or not name.strip():
            raise ValueError(f"{form}, unlike {name!r}: {reprlib.repr(settings)}.")
        checked[name] = {_known_key(key): own for key, own in _dotted(settings or {}).items()}
    return checked


def _entries(over: Any) -> list[tuple[Any, Any]]:
    """Each axis's key and values, from a table or from words such as `elements=10,20`."""
    if isinstance(over, Mapping):
        return list(_dotted(over).items())
    words = re.split(r"\s+(?=[\w.:]+ *=)", over) if isinstance(over, str) else over
    if not checks.is_list(words) or not all(isinstance(word, str) for word in words):
        return []
    parts = [word.partition("=") for word in rejoined(words)]
    for key, equals, _ in parts:
        if not equals:
            raise ValueError(f"over takes elements=10,20,40 or elements=10..40:10, not {key!r}.")
    return [(key.strip(), text) for key, _, text in parts]


def axes_of(over: Over | Any, cases: Cases | None = None) -> list[Axis]:
    """Any cases make the second axis."""
    entries = _entries(over)
    if len(entries) not in (1, 2):
        given = f", not {reprlib.repr(over)}" * (over is not None)
        raise ValueError(
            f"over must name one or two keywords with values, as in elements=10,20,40{given}. "
            "Keywords that move together count as one: "
            "peak_power_dbm:average_power_dbm=23:20,26:23."
        )
    axes = [_axis(key, values) for key, values in entries]
    keywords = [keyword for axis in axes for keyword in axis.keywords]
    for keyword in keywords:
        if keywords.count(keyword) > 1:
            raise ValueError(f"{keyword} is swept twice. Name it once.")
    for name, settings in (cases or {}).items():
        for keyword in settings.keys() & keywords:
            raise ValueError(f"{keyword} is both swept and set by the case {name}. Omit one.")
    if cases and axes[1:]:
        raise ValueError("Cases take the place of a second keyword. Give over only one.")
    axes += [Axis([CASE], [[name] for name in cases])] if cases else []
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


def over_of(axes: Sequence[Axis], locate: Callable[[Path], Path]) -> dict[str, list[Any]]:
    """The table that a config file has for the axes, with each path put through `locate`."""
    over = {}
    for axis in axes:
        steps = [list(with_paths(point, locate).values()) for point in points_of([axis])]
        over[":".join(axis.keywords)] = [step if step[1:] else step[0] for step in steps]
    return over


def _typed_steps(key: str, text: str) -> list[Any]:
    """`1,2,10..40:10`; `1:5,2:6` for keywords that move together; or a JSON list."""
    refuse_digit_groups(text)
    if text.lstrip().startswith("["):
        return parse_json(key, text)
    for before, group, rest in re.findall(r"(?<![\d.])(?=(\d+),([1-9]\d?),(\d{3})(?![\d.]))", text):
        if int(group) < int(before) < int(group + rest):
            checks.ignored(
                f"{key} takes {group},{rest} as two values. For one, write {group}{rest}."
            )
    steps: list[Any] = []
    for step in listed(key, text):
        if ":" not in key:
            if re.fullmatch(r"[-+\d.e]+(:[-+\d.e]+){2}", step):
                raise ValueError(f"Write the range {step} as FIRST..LAST:STEP, as in 10..40:10.")
            steps += parse_range(step)
            continue
        columns = [parse_range(part) for part in step.split(":")]
        if len({*map(len, columns)}) > 1:
            raise ValueError(
                f"The ranges in {step} differ in length. Write them as 1..5..2:3..7..2."
            )
        steps += map(list, zip(*columns, strict=True))
    return steps
