"""Running a user's code that a setting names, as `FILE.py:name` or `module:name`.

A file's neighbours are the modules that it imports from its own folder. A file runs again once it
or a neighbour has been edited. Within `frozen`, edits since the start of the run are ignored.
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
from functools import cache
from importlib import machinery
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, NamedTuple, TypeVar, cast

from numba.core.caching import CompileResultCacheImpl

from star_env.plumbing import checks
from star_env.plumbing.neighbours import is_ours, with_neighbours

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Context = Callable[[], AbstractContextManager[None]]
_MODULE_PREFIX = "star_airfl_user_"
_REFERENCE = re.compile(r"(.+\.py|[\w.]{2,}):[\w-]+")


class Snapshot(NamedTuple):
    """The text of users' files and their neighbours at the start of one run."""

    run_id: str
    sources: dict[Path, bytes]


_sources_in_use: dict[Path, bytes] = {}
_modules_by_file: dict[Path, ModuleType] = {}  # A file may load a data set, so it is run rarely.
_runs_seen: set[str] = set()
_active_snapshot = ContextVar[Snapshot | None]("snapshot", default=None)
_lock = threading.RLock()


def _read_source(path: Path) -> bytes | None:
    if (taken := _active_snapshot.get()) and path in taken.sources:
        return taken.sources[path]
    return path.read_bytes() if path.is_file() else None


def _sources_of(path: Path) -> dict[Path, bytes]:
    if sources := with_neighbours(path, _read_source):
        return sources
    raise FileNotFoundError(f"{path} does not exist. Check the path.")


class _NeighbourLoader(machinery.SourceFileLoader):
    """Compiles from source, since a .pyc looks current after a quick edit that keeps the length."""

    def get_code(self, fullname: str) -> CodeType | None:
        path = Path(self.path)
        if is_ours(fullname) or (source := _read_source(path)) is None:
            return super().get_code(fullname)
        _sources_in_use[path] = source
        _use_neighbour_loader(path.parent)
        return compile(source, self.path, "exec")


def _use_neighbour_loader(folder: Path) -> None:
    sys.path_importer_cache[str(folder)] = machinery.FileFinder(
        str(folder),
        (machinery.ExtensionFileLoader, machinery.EXTENSION_SUFFIXES),
        (_NeighbourLoader, machinery.SOURCE_SUFFIXES),
        (machinery.SourcelessFileLoader, machinery.BYTECODE_SUFFIXES),
    )


def _unload_neighbours(outdated: Collection[Path] = ()) -> None:
    """A module that the user's own script imported is unloaded only if its file is outdated."""
    outdated_files = set(map(str, outdated))
    for name, module in sys.modules.copy().items():
        spec = getattr(module, "__dict__", {}).get("__spec__")
        if spec is None or is_ours(name) or name.partition(".")[0] == "__main__":
            continue
        if isinstance(spec.loader, _NeighbourLoader) or spec.origin in outdated_files:
            sys.modules.pop(name, None)
            package, _, attribute = name.rpartition(".")
            if package in sys.modules:
                vars(sys.modules[package]).pop(attribute, None)


def _unload_all(outdated: Collection[Path] = ()) -> None:
    _unload_neighbours(outdated)
    _modules_by_file.clear()


def _unload_if_edited() -> None:
    """One edit unloads all modules, since any of them may hold a part of the edited one."""
    edited = [path for path, used in _sources_in_use.copy().items() if _read_source(path) != used]
    if edited:
        _unload_all(outdated=_sources_in_use)
    for path in edited:
        del _sources_in_use[path]
        _sources_in_use.update(with_neighbours(path, _read_source))


def forget() -> None:
    """Have each file run again when it is next needed, since it may read data as it loads."""
    with _lock:
        _unload_if_edited()
        _unload_all()


def snapshot() -> Snapshot:
    """Every user's file that this process has loaded, with its neighbours, as it is now."""
    with _lock:
        _unload_if_edited()
        outer = _active_snapshot.get()
        taken = Snapshot(uuid.uuid4().hex, (outer.sources if outer else {}) | _sources_in_use)
        _runs_seen.add(taken.run_id)
    return taken


@contextmanager
def frozen(taken: Snapshot) -> Iterator[None]:
    """Within the block, this thread runs the snapshot's text, whatever has been saved since."""
    outer = _active_snapshot.set(taken)
    try:
        with _lock:
            _unload_if_edited()
            if taken.run_id not in _runs_seen:  # A reused worker holds the modules of another run.
                _runs_seen.add(taken.run_id)
                _unload_all(outdated=taken.sources)
        yield
    finally:
        _active_snapshot.reset(outer)


def fingerprint(file: str | Path) -> str:
    """A digest of FILE.py or FILE.py:name with its neighbours, wherever the folder lies."""
    path = Path(str(file).rpartition(":")[0] if names_file(file) else file).resolve()
    digests = [hashlib.sha256(source).digest() for source in _sources_of(path).values()]
    return hashlib.sha256(b"".join(digests)).hexdigest()


def _make_importable(folder: Path, files: Collection[Path]) -> None:
    """Put the folder first on the import path, as Python does for a script."""
    sys.path[:] = [str(folder), *(entry for entry in sys.path if entry != str(folder))]
    importlib.invalidate_caches()
    for package in {file.parent for file in files}:
        _use_neighbour_loader(package)


@cache
def _separate_numba_caches() -> None:
    """A cached function names its module, and the user's own scripts could not import ours."""
    begin = CompileResultCacheImpl.__init__

    def begin_apart(self: Any, function: Callable[..., Any]) -> None:
        begin(self, function)
        if str(function.__module__).startswith(_MODULE_PREFIX):
            self._filename_base += ".star-airfl"

    CompileResultCacheImpl.__init__ = begin_apart


def load_module(path: Path) -> ModuleType:
    """Run a file and its neighbours afresh."""
    path = path.resolve()
    module = ModuleType(_MODULE_PREFIX + path.stem)
    module.__file__ = str(path)
    with _lock:
        _unload_if_edited()
        _separate_numba_caches()
        _unload_neighbours()
        sources = _sources_of(path)
        _sources_in_use.update(sources)
        _make_importable(path.parent, sources)
        sys.modules[module.__name__] = module
        exec(compile(sources[path], module.__file__, "exec"), vars(module))
    return module


def _load_once(path: Path, loading: _Context) -> ModuleType:
    with _lock:
        _unload_if_edited()
        if path not in _modules_by_file:
            with loading():
                _modules_by_file[path] = load_module(path)
        return _modules_by_file[path]


def names_code(text: object) -> bool:
    return isinstance(text, str) and bool(_REFERENCE.fullmatch(text))


def names_file(text: object) -> bool:
    return names_code(text) and str(text).rpartition(":")[0].endswith(".py")


def module_of(reference: str, loading: _Context = nullcontext) -> tuple[ModuleType, str]:
    """The module and the name in a reference. A module that must run does so within `loading`."""
    source, _, name = reference.rpartition(":")
    if names_file(reference):
        if _read_source(path := Path(source).resolve()) is None:
            raise FileNotFoundError(f"{source} does not exist. Check the path in {reference}.")
        return _load_once(path, loading), name
    try:
        with nullcontext() if source in sys.modules else loading():
            return importlib.import_module(source), name
    except ModuleNotFoundError as error:
        if not f"{source}.".startswith(f"{error.name}."):  # One of its own imports has failed.
            raise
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
        if name.strip().lower() in self._built_in:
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
