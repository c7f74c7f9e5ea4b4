"""Compiled kernels on disk. Where they cannot be read or written, they are compiled anew."""

import hashlib
import logging
import multiprocessing
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.core.sigutils import normalize_signature

from star_env.plumbing.files import atomic

_CHECKSUM_BYTES = 32
_said: set[str] = set()


def _say_once(message: str, *details: object) -> None:
    """Workers keep quiet, since each would repeat what the process that started it has said."""
    if message not in _said and multiprocessing.parent_process() is None:
        _said.add(message)
        logging.getLogger("star_env").warning(message, *details)


class KernelCache(NullCache):
    """A dispatcher's cache, with one file for each signature. Each file opens with its checksum.

    Numba's own cache would run damaged machine code, raise on a full disk, and trade a read-only
    folder for another, in which different builds of one function take each other's place.
    """

    def __init__(self, function: Callable[..., Any], folder: Path) -> None:
        self._function = function
        self._folder = folder

    @property
    def cache_path(self) -> str:
        return str(self._folder)

    def file(self, signature: Any) -> Path:
        function = self._function
        arguments, _ = normalize_signature(signature)
        versions = numba.__version__, sys.implementation.cache_tag
        identity = function.__module__, function.__code__.co_firstlineno, *arguments, *versions
        digest = hashlib.sha256(repr(identity).encode()).hexdigest()[:16]
        return self._folder / f"{function.__name__}-{digest}.kernel"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        file = self.file(signature)
        try:
            stored = file.read_bytes()
        except OSError:
            return None
        checksum, pickled = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        if hashlib.sha256(pickled).digest() != checksum:
            _say_once("The cached kernel %s is damaged. Such kernels are compiled again.", file)
            return None
        try:
            compiled = CompileResult._rebuild(context, *pickle.loads(pickled))
        except (ImportError, AttributeError):  # An argument's class has moved since.
            return None
        arguments, _ = normalize_signature(signature)
        return compiled if compiled.signature.args == tuple(arguments) else None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # It holds addresses of this process.
            return
        pickled = dumps(compiled._reduce())
        try:
            with atomic(self.file(signature)) as scratch:
                scratch.write_bytes(hashlib.sha256(pickled).digest() + pickled)
        except OSError as error:
            _say_once(
                "Kernels cannot be cached, so each process compiles its own. Set NUMBA_CACHE_DIR "
                "to a folder that you can write. (%s)",
                error,
            )
