"""Values as people type them, on the command line or in YAML."""

import json
import re
from collections.abc import Iterable
from typing import Any

_WORDS = {"true": True, "false": False, "none": None, "null": None}
_WHOLE = re.compile(r"[-+]?\d[\d_]{0,30}(?<!_)")
_REAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def parse_scalar(text: str) -> Any:
    """A number, true, false or none in any letter case; anything else stays text."""
    plain = text.strip().replace("\N{MINUS SIGN}", "-")
    if _WHOLE.fullmatch(plain):
        return int(plain.replace("_", ""))
    return float(plain) if _REAL.fullmatch(plain) else _WORDS.get(plain.lower(), text.strip())


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """`key=value` pairs, where a value is a scalar or JSON such as [1, 0.5]."""
    values = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise ValueError(f"Expected key=value, not {assignment!r}.")
        try:
            is_json = text.lstrip().startswith(("[", "{", '"'))
            values[key.strip()] = json.loads(text) if is_json else parse_scalar(text)
        except (ValueError, RecursionError):
            raise ValueError(
                f"The value of {key} is not valid JSON. Write a list as [1,0.5]."
            ) from None
    return values
