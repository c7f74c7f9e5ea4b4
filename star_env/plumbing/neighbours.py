"""The modules beside a user's file that it imports, found without running it."""

import ast
from collections.abc import Callable, Iterator
from functools import lru_cache
from pathlib import Path

OUR_PACKAGES = "star_env", "baselines", "agents", "star_bench"
"""A user's file may lie in a checkout, and these are still no neighbours."""


def is_ours(module: str) -> bool:
    return module.partition(".")[0] in OUR_PACKAGES


@lru_cache(maxsize=1024)
def _imports(source: bytes) -> list[tuple[int, list[str]]]:
    """The leading dots and the parts of each name that is imported, in functions too."""
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError):  # Running the file says what is wrong.
        return []
    found = []
    for node in nodes:
        if isinstance(node, ast.Import):
            found += [(0, alias.name.split(".")) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            package = node.module.split(".") if node.module else []
            found += [(node.level, [*package, alias.name]) for alias in node.names]
    return found


def _candidates(file: Path, source: bytes, folder: Path) -> Iterator[Path]:
    for dots, parts in _imports(source):
        if dots > len(file.parents) or (not dots and parts[0] in OUR_PACKAGES):
            continue
        place = file.parents[dots - 1] if dots else folder
        for part in parts:
            yield place / f"{part}.py"
            place /= part
            yield place / "__init__.py"


def with_neighbours(path: Path, read: Callable[[Path], bytes | None]) -> dict[Path, bytes]:
    """The text of a file, and of all that it imports from its folder, directly or not.

    Args:
        read: Gives a file's text, or None if there is no such file.
    """
    sources: dict[Path, bytes] = {}
    waiting = [path]
    while waiting:
        file = waiting.pop()
        if file not in sources and (source := read(file)) is not None:
            sources[file] = source
            waiting += _candidates(file, source, path.parent)
    return sources
