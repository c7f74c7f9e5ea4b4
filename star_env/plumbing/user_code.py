"""Running a user's code that a setting names, as `FILE.py:name` or `module:name`."""

import importlib
import re
import sys
from collections.abc import Callable, Collection
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

from star_env.plumbing import checks

_Function = TypeVar("_Function", bound=Callable[..., Any])
_REFERENCE = re.compile(r"(.+\.py|[\w.]{2,}):[\w-]+")

_known_before: dict[Path, set[str]] = {}
"""For each folder of a user's file, the modules that were there before it was first loaded."""


def _forget_neighbours() -> None:
    """Drop the modules that users' files imported from beside them, with whatever they hold."""
    for folder, before in _known_before.items():
        for name in sys.modules.keys() - before:
            file, top = (
                getattr(sys.modules[name], "__dict__", {}).get("__file__"),
                folder / name.partition(".")[0],
            )
            beside = file and (Path(file) == top.with_suffix(".py") or top in Path(file).parents)
            if beside and top.name not in before:
                del sys.modules[name]


def load_module(path: Path) -> ModuleType:
    """Run a file afresh. As a script could, it can import the modules beside it."""
    folder = path.resolve().parent
    _forget_neighbours()
    _known_before.setdefault(folder, set(sys.modules))
    sys.path[:] = [str(folder), *(entry for entry in sys.path if entry != str(folder))]
    importlib.invalidate_caches()
    module = sys.modules[f"star_airfl_user_{path.stem}"] = ModuleType(
        f"star_airfl_user_{path.stem}"
    )
    module.__file__ = str(path.resolve())
    exec(compile(path.read_bytes(), module.__file__, "exec"), vars(module))
    return module


def names_code(text: object) -> bool:
    return isinstance(text, str) and bool(_REFERENCE.fullmatch(text))


def names_file(text: object) -> bool:
    return names_code(text) and str(text).rpartition(":")[0].endswith(".py")


@cache
def _loaded(path: Path, content: bytes) -> ModuleType:
    """A file may load a data set, so it runs again only once it has changed."""
    return load_module(path)


def module_of(reference: str) -> tuple[ModuleType, str]:
    """The module that a reference names, and the name after its colon."""
    source, _, name = reference.rpartition(":")
    if names_file(reference):
        if not (path := Path(source)).is_file():
            raise FileNotFoundError(f"{source} does not exist. Check the path in {reference}.")
        return _loaded(path.resolve(), path.read_bytes()), name
    try:
        return importlib.import_module(source), name
    except ModuleNotFoundError as error:
        raise ValueError(
            f"{reference} cannot be imported: {error}. For a file, write {source}.py:{name}."
        ) from None


def function_of(reference: str) -> Callable[..., Any]:
    module, name = module_of(reference)
    if not callable(found := getattr(module, name, None)):
        public = [key for key, value in vars(module).items() if key[0] != "_" and callable(value)]
        raise checks.unknown(f"function in {reference.rpartition(':')[0]}", name, public)
    return found


class Registry(dict[str, _Function]):
    """The functions that users have named in this process, as values of one keyword."""

    def __init__(self, keyword: str, built_in: Collection[str] = ()) -> None:
        self._keyword = keyword
        self._built_in = built_in

    def add(self, name: str, function: _Function) -> None:
        if not isinstance(name, str) or not name.strip() or ":" in name:
            raise ValueError(f"The {self._keyword} needs a name without a colon, not {name!r}.")
        if name.strip() in self._built_in:
            raise ValueError(f"The {self._keyword} {name!r} is built in. Choose another name.")
        if not callable(function):
            raise ValueError(f"The {self._keyword} must be a function, not {function!r}.")
        self[name.strip()] = function

    def find(self, name: str) -> _Function:
        """The function with this name, or the one that `FILE.py:name` or `module:name` means."""
        if names_code(name):
            return cast(_Function, function_of(name))
        if name not in self:
            known = [*self._built_in, *self, "FILE.py:name", "module:name"]
            raise checks.unknown(self._keyword, name, known)
        return self[name]
