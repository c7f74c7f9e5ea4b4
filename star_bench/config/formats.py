"""TOML, JSON and YAML, read as people really save them."""

import codecs
import itertools
import json
import re
import tomllib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import yaml

from star_bench.values import parse_value, refuse_digit_groups, with_plain_minus

MAX_BYTES = 200_000
MAX_DEPTH = 8

# The keys beneath these stay as they were typed.
_USERS_NAMES = "parameters", "hyperparameters", "tune", "policies"
_ILLEGIBLE = "\N{REPLACEMENT CHARACTER}"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _decode(data: bytes) -> str:
    unmarked = (
        "utf-16-be" if data[:1] == b"\0" else "utf-16-le" if data[1:2] == b"\0" else "utf-8-sig"
    )
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), unmarked)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8-sig":
            raise ValueError("the file is cut off or damaged. Save it as UTF-8.") from None
        text = "".join(map(_legible, data.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)))
    text = text.replace("\N{NO-BREAK SPACE}", " ")  # As copied from a web page, and invisible.
    return with_plain_minus(re.sub(r"\r+\n?", "\n", text).rstrip("\x1a"))


def _legible(line: bytes) -> str:
    """A line in a legacy encoding keeps its ASCII. That will do if the rest is in a comment."""
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("ascii", "replace")


def _refuse_illegible(text: str, content: object) -> None:
    if _ILLEGIBLE in repr(content):
        lines = [line.partition("#")[0] for line in text.split("\n")]
        place = next(
            (f"line {i + 1}" for i, line in enumerate(lines) if _ILLEGIBLE in line), "a value"
        )
        raise ValueError(f"{place} is not UTF-8 or UTF-16 text. Save the file as UTF-8.")


def unique(pairs: Iterable[tuple[Any, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if not isinstance(key, str):
            raise ValueError(f"the key {key!r} must be a name.")
        if key in table:
            raise ValueError(f"{key} is set twice. Keep one.")
        table[key] = value
    return table


def _from_node(node: yaml.Node) -> Any:
    """YAML 1.1 would read 1e-4 as text, 010 as 8 and 1:30 as 90, so scalars are read here."""
    if isinstance(node, yaml.MappingNode):
        # A key with nothing after it is not set, whereas null is a value.
        pairs = (pair for pair in node.value if pair[1].value != "" or pair[1].style)
        return unique((_from_node(key), _from_node(value)) for key, value in pairs)
    if isinstance(node, yaml.SequenceNode):
        return _from_items(node.value)
    if getattr(node, "style", None):
        return node.value
    if node.tag.endswith(":bool"):
        return node.value.lower() in ("true", "yes", "on")
    return None if node.tag.endswith(":null") else parse_value(node.value)


def _from_items(nodes: list[yaml.Node]) -> list[Any]:
    for one, other in itertools.pairwise(nodes):
        if isinstance(one.value, str) and other.start_mark.index == one.end_mark.index + 1:
            refuse_digit_groups(f"{one.value},{other.value}")
    items = []
    for node in nodes:
        item = _from_node(node)
        items += item if isinstance(item, list) and ".." in node.value else [item]  # A range.
    return items


def _yaml(text: str) -> Any:
    depth = 0
    for event in yaml.parse(text, yaml.SafeLoader):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(
            event, yaml.CollectionEndEvent
        )
        if depth > MAX_DEPTH:
            raise RecursionError
        if isinstance(event, yaml.AliasEvent):
            raise ValueError(f"the alias *{event.anchor} is not supported. Write the value out.")
    node = yaml.compose(text, yaml.SafeLoader)
    return _from_node(node) if node else None


def _toml(text: str) -> Any:
    if re.search(r"""^[\s\[]*((?:[\w-]+|"[^"\n]*"|'[^'\n]*') *\. *){8}""", text, re.MULTILINE):
        raise RecursionError  # tomllib takes quadratic time over a long dotted key.
    return tomllib.loads(text)


_PARSERS: dict[str, Callable[[str], Any]] = {
    ".toml": _toml,
    ".json": lambda text: json.loads(text, object_pairs_hook=unique),
    ".yaml": _yaml,
    ".yml": _yaml,
}


def _spelled(key: str) -> str:
    """What follows a dot, as in "parameters.Rho", is the user's own name."""
    parts = (part.strip().partition(".") for part in key.split(":"))
    return ":".join(head.lower().replace("-", "_") + dot + own for head, dot, own in parts)


def _tidy(value: Any, depth: int = 0, verbatim: bool = False, parent: str = "") -> Any:
    if depth > MAX_DEPTH:
        raise RecursionError
    if isinstance(value, list):
        return [_tidy(item, depth + 1, verbatim) for item in value]
    if not isinstance(value, dict):
        return value
    if parent == "cases" and not verbatim:  # A case has the user's name, and holds keys of ours.
        return {name: _tidy(item, depth + 1) for name, item in value.items()}
    pairs = ((key if verbatim else _spelled(key), item) for key, item in value.items())
    return unique(
        (key, _tidy(item, depth + 1, verbatim or key.startswith(_USERS_NAMES), key))
        for key, item in pairs
    )


def _fault(error: Exception, text: str) -> str:
    """The parser's complaint, with the line that it is about."""
    if not (found := re.search(r"line (\d+)", str(error))):
        return f"{error}."
    problem = getattr(error, "problem", None)  # YAML's own text has many lines.
    line = text.split("\n")[: int(found[1])][-1].strip()
    return f"{f'{problem} ({found[0]})' if problem else error}. The line reads: {line[:80]}"


def parse_file(path: Path) -> dict[str, Any]:
    """Its table, with our keys in lower case."""
    if path.suffix.lower() not in _PARSERS:
        raise ValueError("the name must end in .toml, .json, .yaml or .yml.")
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(f"the file is over {MAX_BYTES:,} bytes, far more than any scenario needs.")
    text = _decode(data)
    try:
        content = _tidy(_PARSERS[path.suffix.lower()](text))
    except RecursionError:
        raise ValueError(f"the file is nested more than {MAX_DEPTH} levels deep.") from None
    except (yaml.YAMLError, json.JSONDecodeError, tomllib.TOMLDecodeError) as error:
        _refuse_illegible(text, re.sub("#.*", "", text))
        raise ValueError(f"not valid {path.suffix[1:].upper()}: {_fault(error, text)}") from None
    _refuse_illegible(text, content)
    if not isinstance(content, dict) or not text.strip():
        raise ValueError("expected keys with values, such as elements with 32.")
    return content
