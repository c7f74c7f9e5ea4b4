"""Values as people type them, on the command line or in YAML."""

import json
import re
from collections.abc import Iterable
from typing import Any

from star_env.plumbing import checks

_WORDS = {"true": True, "false": False, "none": None, "null": None}
_WHOLE = re.compile(r"[-+]?\d[\d_]{0,30}(?<!_)")
_REAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def parse_scalar(text: str) -> Any:
    """A number, true, false or none in any letter case; anything else stays text."""
    plain = text.strip().replace("\N{MINUS SIGN}", "-")
    if _WHOLE.fullmatch(plain):
        return int(plain.replace("_", ""))
    return float(plain) if _REAL.fullmatch(plain) else _WORDS.get(plain.lower(), text.strip())


def parse_value(text: str) -> Any:
    """A scalar, or a list of numbers that has commas and perhaps round brackets."""
    parts = [parse_scalar(part) for part in text.strip().strip("()").split(",")]
    numbers = all(type(part) in (int, float) for part in parts)
    return parts if numbers and len(parts) > 1 else parse_scalar(text)


def with_plain_minus(text: str) -> str:
    """Replace the Unicode minus of numbers, as they come from a PDF or a word processor."""
    return re.sub(r"(?:^|(?<=[\s\[(,=:])|(?<=\d[eE]))\N{MINUS SIGN}(?=\.?\d)", "-", text)


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """`key=value` pairs, where a value is a scalar, numbers with commas, or JSON."""
    values: dict[str, Any] = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise ValueError(f"Expected key=value, not {assignment!r}.")
        try:
            is_json = text.lstrip().startswith(("[", "{", '"'))
            value = json.loads(with_plain_minus(text)) if is_json else parse_value(text)
        except (ValueError, RecursionError):
            raise ValueError(
                f"The value of {key} is not valid JSON. Write a list as [1,0.5]."
            ) from None
        if values.get(key.strip(), value) != value:
            checks.ignored(f"{key.strip()} is set twice. Only {text} counts.")
        values[key.strip()] = value
    return values
