"""Running a user's code that a setting names, as `FILE.py:name` or `module:name`.

A file and its neighbours, the modules that it imports from beside it, run as they are on disk now,
or within `frozen` as they were when a run began.
"""

import hashlib
import importlib
import re
import sys
import threading
import uuid
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from importlib import machinery
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, NamedTuple, TypeVar, cast

from star_env.plumbing import checks
from star_env.plumbing.neighbours import OUR_PACKAGES, with_neighbours

_Function = TypeVar("_Function", bound=Callable[..., Any])
_REFERENCE = re.compile(r"(.+\.py|[\w.]{2,}):[\w-]+")


class Snapshot(NamedTuple):
    """Users' files and their neighbours at one moment. The token tells one run from the next."""

    token: str
    sources: dict[Path, bytes]


_sources: dict[Path, bytes] = {}  # The text behind the users' modules in this process.
_loaded: dict[Path, ModuleType] = {}  # A file may load a data set, so it runs only when it must.
_tokens: set[str] = set()
_frozen = ContextVar[Snapshot | None]("frozen", default=None)
_lock = threading.RLock()


def _read(path: Path) -> bytes | None:
    if (pinned := _frozen.get()) and path in pinned.sources:
        return pinned.sources[path]
    return path.read_bytes() if path.is_file() else None


class _NeighbourLoader(machinery.SourceFileLoader):
    """Uses no .pyc, which passes for current after a quick edit that keeps the length."""

    def get_code(self, fullname: str) -> CodeType | None:
        path = Path(self.path)
        if fullname.partition(".")[0] in OUR_PACKAGES or (source := _read(path)) is None:
            return super().get_code(fullname)
        _sources[path] = source
        _import_from(path.parent)
        return compile(source, self.path, "exec")


def _import_from(folder: Path) -> None:
    sys.path_importer_cache[str(folder)] = machinery.FileFinder(
        str(folder),
        (machinery.ExtensionFileLoader, machinery.EXTENSION_SUFFIXES),
        (_NeighbourLoader, machinery.SOURCE_SUFFIXES),
        (machinery.SourcelessFileLoader, machinery.BYTECODE_SUFFIXES),
    )


def _drop_neighbours(outdated: Collection[Path] = ()) -> None:
    """Have them imported anew. One that the user's own script imported goes only if outdated."""
    files = set(map(str, outdated))
    for name, module in sys.modules.copy().items():
        spec = getattr(module, "__dict__", {}).get("__spec__")
        if spec is None or name.partition(".")[0] in (*OUR_PACKAGES, "__main__"):
            continue
        if isinstance(spec.loader, _NeighbourLoader) or spec.origin in files:
            sys.modules.pop(name, None)
            package, _, own = name.rpartition(".")
            if package in sys.modules:
                vars(sys.modules[package]).pop(own, None)


def _refresh() -> None:
    """If any text has changed, drop all modules, since any of them may hold a part of it."""
    now = {path: _read(path) for path in list(_sources)}
    if changed := [path for path, source in now.items() if source != _sources[path]]:
        _drop_neighbours(_sources)
        _loaded.clear()
        for path in changed:
            del _sources[path]
            _sources.update(with_neighbours(path, _read))


def forget() -> None:
    """Have each file run again when it is next needed, for it may read data as it loads."""
    with _lock:
        _refresh()
        _drop_neighbours()
        _loaded.clear()


def snapshot() -> Snapshot:
    """Every user's file that this process has loaded, with its neighbours, as it is now."""
    with _lock:
        _refresh()
        pinned = _frozen.get()
        taken = Snapshot(uuid.uuid4().hex, (pinned.sources if pinned else {}) | _sources)
        _tokens.add(taken.token)
    return taken


@contextmanager
def frozen(taken: Snapshot) -> Iterator[None]:
    """Within it, this thread runs the snapshot's text, whatever has been saved since."""
    outer = _frozen.set(taken)
    try:
        with _lock:
            _refresh()
            if taken.token not in _tokens:  # A standing worker holds the modules of another run.
                _tokens.add(taken.token)
                _drop_neighbours(taken.sources)
                _loaded.clear()
        yield
    finally:
        _frozen.reset(outer)


def fingerprint(file: str | Path) -> str:
    """A digest of FILE.py or FILE.py:name with its neighbours, wherever the folder lies."""
    path = Path(str(file).rpartition(":")[0] if names_file(file) else file).resolve()
    total = hashlib.sha256()
    for source in _existing(path).values():
        total.update(hashlib.sha256(source).digest())
    return total.hexdigest()


def _existing(path: Path) -> dict[Path, bytes]:
    if sources := with_neighbours(path, _read):
        return sources
    raise FileNotFoundError(f"{path} does not exist. Check the path.")


def load_module(path: Path) -> ModuleType:
    """Run a file afresh. As a script could, it can import the modules beside it."""
    path = path.resolve()
    folder = str(path.parent)
    module = ModuleType(f"star_airfl_user_{path.stem}")
    module.__file__ = str(path)
    with _lock:
        _refresh()
        _drop_neighbours()
        sources = _existing(path)
        _sources.update(sources)
        sys.path[:] = [folder, *(entry for entry in sys.path if entry != folder)]
        importlib.invalidate_caches()
        for place in {file.parent for file in sources}:
            _import_from(place)
        sys.modules[module.__name__] = module
        exec(compile(sources[path], module.__file__, "exec"), vars(module))
    return module


def names_code(text: object) -> bool:
    return isinstance(text, str) and bool(_REFERENCE.fullmatch(text))


def names_file(text: object) -> bool:
    return names_code(text) and str(text).rpartition(":")[0].endswith(".py")


def module_of(
    reference: str, loading: Callable[[], AbstractContextManager[None]] = nullcontext
) -> tuple[ModuleType, str]:
    """The module that a reference names, and the name after its colon.

    Args:
        loading: The context in which the module runs, if it has yet to.
    """
    source, _, name = reference.rpartition(":")
    if names_file(reference):
        if _read(path := Path(source).resolve()) is None:
            raise FileNotFoundError(f"{source} does not exist. Check the path in {reference}.")
        with _lock:
            _refresh()
            if path not in _loaded:
                with loading():
                    _loaded[path] = load_module(path)
            return _loaded[path], name
    try:
        with nullcontext() if source in sys.modules else loading():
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
