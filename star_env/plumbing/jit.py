"""Compiling kernels, caching them, and calling them without dispatch."""

import contextlib
import gc
import hashlib
import importlib
import inspect
import os
from collections.abc import Callable
from functools import cache, partial, update_wrapper
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import typeof_impl

from star_env.plumbing.kernel_cache import KernelCache
from star_env.plumbing.locks import has_locks

Stage = Callable[[], object]
"""One part of a round, bound to the arrays that it reads and writes."""

_Function = TypeVar("_Function", bound=Callable[..., Any])
_stamps: dict[str, str] = {}
_COMPILING = not cast(Any, numba.config).DISABLE_JIT
_LONGEST_WAIT = 300  # Seconds. The process whose turn it is may have been suspended.


@cache
def _source(file: str) -> str:
    return hashlib.sha256(Path(file).read_bytes()).hexdigest()


def _compiled_in(value: object) -> str:
    """What a kernel that uses this value would keep of it. Empty if no kernel can use it."""
    if isinstance(value, np.ndarray):
        return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, tuple):
        return f"{_compiled_in(type(value))}({','.join(map(_compiled_in, value))})"
    if isinstance(value, int | float | complex | str | np.generic | np.dtype | None):
        return repr(value)
    fields = getattr(value, "_fields", ()) if isinstance(value, type) else ()
    return ",".join(fields) + _stamps.get(str(getattr(value, "__module__", "")), "")


def _stamp(function: Callable[..., Any]) -> str:
    """Hash the function's file with the kernels and constants that its module holds so far.

    Numba notices a change to a kernel's own file only, so after an upgrade it would keep
    running the old version of any kernel or constant that came from another file.
    """
    held = {name: value for name, value in function.__globals__.items() if name[:2] != "__"}
    for prefix, module in list(held.items()):
        if isinstance(module, ModuleType):
            used = vars(module).keys() & function.__code__.co_names
            held |= {f"{prefix}.{name}": vars(module)[name] for name in used}
    parts = [
        f"{name}={kept}" for name, value in sorted(held.items()) if (kept := _compiled_in(value))
    ]
    text = "\n".join([_source(inspect.getfile(function)), *parts])
    _stamps[function.__module__] = hashlib.sha256(text.encode()).hexdigest()[:16]
    return _stamps[function.__module__]


def cache_home() -> Path:
    """The user's folder for compiled kernels and downloaded data."""
    home = os.path.expanduser("~/.cache")  # noqa: PTH111  Unlike Path's, it allows for no home.
    return Path(os.environ.get("XDG_CACHE_HOME") or home) / "star-airfl"


@cache
def processor() -> str:
    """A name for this type of CPU. Machines that share a home folder must not share kernels."""
    config: Any = numba.config
    features = config.CPU_FEATURES or ""
    with contextlib.suppress(RuntimeError):  # LLVM cannot list them on every platform.
        features += llvm.get_host_cpu_features().flatten()
    name = config.CPU_NAME or llvm.get_host_cpu_name()
    return f"{name}-{hashlib.sha256(features.encode()).hexdigest()[:8]}"


def record_type(fields: list[tuple[str, str]]) -> np.dtype[Any]:
    """Kernels read fields as attributes, which plain Python can do only of numpy's records."""
    plain = np.dtype(fields, align=True)
    return plain if _COMPILING else np.dtype((np.record, plain))


def _cached(function: Callable[..., Any], folder: Path, **options: Any) -> Any:
    jit = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
    dispatcher: Any = jit(function)
    root = Path(cast(Any, numba.config).CACHE_DIR or cache_home() / "kernels")
    dispatcher._cache = KernelCache(function, root.absolute() / processor() / folder)
    return dispatcher


def _taking_turns(dispatcher: Any) -> Callable[[Any], Any]:
    """Its `compile`, in one process at a time. The others then find the kernel in the cache."""
    compile_now = dispatcher.compile

    def compile_in_turn(signature: Any) -> Any:
        if dispatcher.overloads:
            return compile_now(signature)
        file = dispatcher._cache.file(signature)
        if os.access(file, os.R_OK):
            return compile_now(signature)
        from filelock import FileLock  # Slow to import, and a full cache needs none.

        lock = file.with_name(f"{dispatcher.__name__}.lock")
        with global_compiler_lock, contextlib.ExitStack() as turn:
            with contextlib.suppress(OSError):  # The wait is too long, or the folder is read-only.
                if has_locks(lock.parent):
                    turn.enter_context(FileLock(lock, timeout=_LONGEST_WAIT))
            if gc.isenabled():  # Among numba's many objects, collecting takes a tenth of the time.
                gc.disable()
                turn.callback(gc.enable)
            return compile_now(signature)

    return compile_in_turn


class _Kernel(partial[Any]):
    """Python calls `func`, and other kernels call `part()`.

    That one lacks the code that unpacks Python's objects, which often takes longer to compile
    than the kernel itself.
    """

    part: Callable[[], Any]
    __qualname__: str

    def __reduce__(self) -> str:
        return self.__qualname__


typeof_impl.register(_Kernel, lambda value, _: numba.typeof(value.part()))


def _compile(function: _Function, **options: Any) -> _Function:
    if not _COMPILING:  # Compiled code wraps integers and divides by 0 without a word.
        return np.errstate(all="ignore")(function)
    folder = Path(_stamp(function))
    whole = _cached(function, folder, **options)
    whole.compile = _taking_turns(whole)
    compiled = _Kernel(whole)
    compiled.part = cache(
        partial(_cached, function, folder / "parts", no_cpython_wrapper=True, **options)
    )
    return cast(_Function, update_wrapper(compiled, function))


def kernel(function: _Function) -> _Function:
    """Compile with strict floating-point arithmetic and cache on disk."""
    return _compile(function)


def inline_kernel(function: _Function) -> _Function:
    """A kernel so short that a call would cost more than its body."""
    return _compile(function, forceinline=True)


def borrowing_kernel(function: _Function) -> _Function:
    """An inline kernel that makes and returns no array, and so need not count references to any."""
    return _compile(function, forceinline=True, _nrt=False)


def vector_kernel(function: _Function) -> _Function:
    """Compile for finite numbers only, which lets min and max use SIMD.

    Sums are still not reordered or fused, so results do not depend on the vector width.
    """
    return _compile(function, fastmath={"nnan", "ninf", "nsz"}, forceinline=True)


class _BoundKernel(partial[object]):
    origin: tuple[str, str]

    def __reduce__(self) -> tuple[Any, ...]:
        return _bind_by_name, (*self.origin, *self.args)


def _bind_by_name(module: str, name: str, *arguments: object) -> Stage:
    return bind(getattr(importlib.import_module(module), name), *arguments)


@cache
def _array_type(dtype: np.dtype[Any], dimensions: int) -> object:
    return numba.types.Array(numba.from_dtype(dtype), dimensions, "C")


def _numba_type(value: object) -> object:
    """Numba takes longer to work out a record type than ten rounds take to play."""
    if isinstance(value, np.ndarray) and value.flags.carray:
        return _array_type(value.dtype, value.ndim)
    return numba.typeof(value)


def bind(function: Any, *arguments: object) -> Stage:
    """Fix a kernel's arguments, so that their types are looked up once and not in each step.

    The stage can be copied and pickled. Bind whole arrays: a copied view loses its base.
    """
    compiled = function
    if _COMPILING:
        compiled = function.func.compile(tuple(map(_numba_type, arguments)))
    stage = _BoundKernel(compiled, *arguments)
    stage.origin = function.__module__, function.__name__
    return stage
