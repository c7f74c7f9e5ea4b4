"""Values as people type them, on the command line or in YAML."""

import json
import re
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

from star_env.plumbing import checks

_WORDS = {"true": True, "false": False, "none": None, "null": None}
_WHOLE = re.compile(r"[-+]?\d[\d_]{0,30}(?<!_)")
_REAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_NUMBER = r"([-+]?(?:\d+(?:\.\d+)?|\.\d+)(?:[eE][-+]?\d{1,3})?)"
_RANGE = re.compile(rf"{_NUMBER} *\.\. *{_NUMBER}(?: *(?::|\.\.) *{_NUMBER})?")
_DIGIT_GROUP = re.compile(r"(?<![\w.])(?:0|[1-9]\d*),0\d+")
_SPEC = re.compile(r"((?:[^=:/\\]*=)?\s*(?:sb3:|code:)?)((?:[A-Za-z]:[/\\])?[^:]*)(.*)", re.DOTALL)
_LONGEST_RANGE = 10_000


def parse_scalar(text: str) -> Any:
    """A number, true, false or none in any letter case; anything else stays text."""
    plain = text.strip().replace("\N{MINUS SIGN}", "-")
    if _WHOLE.fullmatch(plain):
        return int(plain.replace("_", ""))
    return float(plain) if _REAL.fullmatch(plain) else _WORDS.get(plain.lower(), text.strip())


def parse_value(text: str) -> Any:
    """A scalar, or a list of numbers that has commas or ranges, and perhaps round brackets."""
    parts = [one for part in text.strip().strip("()").split(",") for one in parse_range(part)]
    numbers = all(type(part) in (int, float) for part in parts)
    if numbers and ("," in text or ".." in text):
        refuse_digit_groups(text)
        return parts
    return parse_scalar(text)


def refuse_digit_groups(text: str) -> None:
    """1,000 and 0,05 would each be read as two numbers."""
    if found := _DIGIT_GROUP.search(text):
        raise ValueError(
            f"A comma separates values, so {found[0]} would be two. Write numbers without commas, "
            "as in 1000 and 0.05."
        )


def parse_range(text: str) -> list[Any]:
    """The values of `10..40:10` or `10..40..10`, with both ends. Anything else is one scalar."""
    if not (found := _RANGE.fullmatch(with_plain_minus(text.strip()))):
        return [parse_scalar(text)]
    whole = all(_WHOLE.fullmatch(part) for part in found.groups() if part)
    first, last, step = (Decimal(part or 1) for part in found.groups())
    if not step or not (whole or found[3]):
        raise ValueError(f"The range {found[0]} needs a step that is not 0, as in 0..1:0.25.")
    if found[3]:
        _check_order(found[0], first, last, step)
    step = step.copy_sign(last - first)
    if (last - first) / step >= _LONGEST_RANGE:
        raise ValueError(f"The range {found[0]} has over {_LONGEST_RANGE:,} values. Use fewer.")
    values = (first + i * step for i in range(int((last - first) / step) + 1))
    return [int(value) if whole else float(value) for value in values]


def _check_order(text: str, first: Decimal, last: Decimal, step: Decimal) -> None:
    """MATLAB puts the step in the middle, so a range may be meant the other way round."""
    form = "A range is FIRST..LAST:STEP, as in 10..40:10 for 10, 20, 30 and 40."
    dotted = ":" not in text
    strides = abs((last - first) / step)
    if "..." in text:
        raise ValueError(f"{text} has three dots in a row. {form}")
    if strides < 1 and (dotted or strides):
        raise ValueError(f"{text} gives only the value {first}. {form}")
    swapped = (step - first) / last if dotted and last and last != step else Decimal(0)
    if swapped >= 1 and swapped == int(swapped):
        reading = f"{text} runs from {first} to {last} in steps of {abs(step)}. {form}"
        if strides != int(strides):
            raise ValueError(reading)
        checks.ignored(reading)


def _entries(text: str) -> list[str]:
    """Split at commas, except within an option's value in brackets or quotes."""
    entries = [""]
    depth = 0
    for piece in re.findall(r'"(?:[^"\\]|\\.)*"|.', text, re.DOTALL):
        if piece in ("[", "{") and (depth or entries[-1].endswith("=")):
            depth += 1
        depth -= bool(depth) and piece in ("]", "}")
        if piece == "," and not depth:
            entries.append("")
        else:
            entries[-1] += piece
    return entries


def listed(name: str, value: Any) -> list[Any]:
    """A list, from a list or from text with commas."""
    if isinstance(value, str):
        return [part.strip() for part in _entries(value) if part.strip()]
    if not isinstance(value, list):
        raise ValueError(f"{name} must be a list, or text with commas, not {value!r}.")
    return value


def split_at_path(spec: str) -> tuple[str, str, str]:
    """A policy's spec as what comes before its path or name, that, and what follows."""
    before, path, after = _SPEC.findall(spec)[0]
    return before, path, after


def rejoined(words: Iterable[str]) -> list[str]:
    """Undo the shell's splitting of `elements = 10, 20, 40` at its spaces."""
    joined: list[str] = []
    for word in words:
        open_end = joined and joined[-1].endswith((",", "=", "[", "(")) and "=" not in word
        if open_end or (joined and word.startswith((",", "=", "]", ")"))):
            joined[-1] += f" {word}"
        else:
            joined.append(word)
    return joined


def with_plain_minus(text: str) -> str:
    """Replace the Unicode minus of numbers, as they come from a PDF or a word processor."""
    return re.sub(r"(?:^|(?<=[\s\[(,=:])|(?<=\d[eE]))\N{MINUS SIGN}(?=\.?\d)", "-", text)


def parse_json(key: str, text: str) -> Any:
    try:
        return json.loads(with_plain_minus(text))
    except (ValueError, RecursionError):
        raise ValueError(
            f"The value of {key.strip()} is not valid JSON. Write a list as [1,0.5]."
        ) from None


def parse_assignments(assignments: Iterable[str] | None) -> dict[str, Any]:
    """`key=value` pairs, where a value is a scalar, numbers with commas, or JSON."""
    values: dict[str, Any] = {}
    for assignment in rejoined(assignments or ()):
        key, equals, text = assignment.partition("=")
        if not equals:
            raise ValueError(f"Expected key=value, not {assignment!r}.")
        is_json = text.lstrip().startswith(("[", "{", '"'))
        value = parse_json(key, text) if is_json else parse_value(text)
        if values.get(key.strip(), value) != value:
            checks.ignored(f"{key.strip()} is set twice. Only {text} counts.")
        values[key.strip()] = value
    return values
