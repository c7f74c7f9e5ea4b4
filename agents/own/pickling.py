"""Pickles that hold a user's code, and share nothing with the code that is running."""

import inspect
import io
import pickle
import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, TypeVar, cast

import cloudpickle

from star_env.plumbing.causes import NO_FILE, is_the_users

_Value = TypeVar("_Value")

Substitutes = Mapping[int, tuple[Callable[..., Any], tuple[Any, ...]]]
"""By an object's id, the function and the arguments that make what takes its place."""


def globals_of(function: Callable[..., Any]) -> dict[str, Any]:
    """On a worker, a script's function has its globals but not its module."""
    function = inspect.unwrap(getattr(function, "func", function))
    return getattr(function, "__globals__", None) or vars(sys.modules[function.__module__])


def _users_file(module: object) -> Path | None:
    file = str(getattr(module, "__dict__", {}).get("__file__"))
    return Path(file) if file.endswith(".py") and is_the_users(file) else None


def modules_beside(function: Callable[..., Any]) -> list[ModuleType]:
    """The user's modules in and below the folder of the file that defines the function."""
    if "__file__" not in (names := globals_of(function)):
        return []
    home = Path(names["__file__"]).resolve().parent
    return [
        module
        for name, module in sys.modules.copy().items()
        if (file := _users_file(module))
        and module.__name__ == name
        and home in file.resolve().parents
    ]


class _Pickler(cloudpickle.Pickler):
    substitutes: Substitutes

    def reducer_override(self, value: Any) -> Any:
        if id(value) in self.substitutes:
            return self.substitutes[id(value)]
        if isinstance(value, CodeType):  # Newer cloudpickles drop the file, which errors must name.
            make, parts = self.dispatch_table[CodeType](value)
            return make, tuple(value.co_filename if part == NO_FILE else part for part in parts)
        is_users_module = type(value) is ModuleType and _users_file(value)
        if is_users_module and sys.modules.get(value.__name__) is not value:
            # cloudpickle would refer to the module that has its name now.
            contents = {name: own for name, own in vars(value).items() if name != "__builtins__"}
            return cloudpickle.cloudpickle.dynamic_subimport, (value.__name__, contents)
        return super().reducer_override(value)


def dumps(
    value: object, with_modules: Iterable[ModuleType] = (), substitutes: Substitutes | None = None
) -> bytes:
    """The pickle holds the code of these modules, so that it outlasts an edit or a move of them."""
    already = cloudpickle.list_registry_pickle_by_value()
    with ExitStack() as registered, io.BytesIO() as file:
        for module in with_modules:
            if module.__name__ not in already:
                cloudpickle.register_pickle_by_value(module)
                registered.callback(cloudpickle.unregister_pickle_by_value, module)
        pickler = _Pickler(file)
        pickler.substitutes = substitutes or {}
        pickler.dump(value)
        return file.getvalue()


class Unpickler(pickle.Unpickler):
    """Makes new classes. cloudpickle would take those of this process, and overwrite them."""

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        if not (module.startswith("cloudpickle") and name.startswith("_make_skeleton")):
            return found

        def untracked(*arguments: Any) -> Any:
            *definition, _tracking_id, extra = arguments
            return found(*definition, None, extra)

        return untracked


def loads(pickled: bytes) -> Any:
    """Each call gives classes and globals of its own."""
    return Unpickler(io.BytesIO(pickled)).load()


def copied(value: _Value, substitutes: Substitutes | None = None) -> _Value:
    """The copy that a new worker would get. Raises if the value cannot be pickled."""
    return cast(_Value, loads(dumps(value, substitutes=substitutes)))
