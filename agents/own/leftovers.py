"""What a run leaves in the globals of a user's script or notebook, which the next must not see."""

import dis
import hashlib
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import CodeType
from typing import Any, NamedTuple

from agents.own.pickling import dumps, globals_of, modules_beside
from star_env.plumbing import checks

_ABSENT = object()


class _Variable(NamedTuple):
    """A global or a class attribute."""

    holder: dict[str, Any] | type
    name: str

    def get(self) -> Any:
        names = self.holder if isinstance(self.holder, dict) else vars(self.holder)
        return names.get(self.name, _ABSENT)

    def set(self, value: Any) -> None:
        if isinstance(self.holder, type):
            setattr(self.holder, self.name, value)
        elif value is _ABSENT:
            del self.holder[self.name]
        else:
            self.holder[self.name] = value


class _Change(NamedTuple):
    """`before` is `after` if the object itself was changed."""

    variable: _Variable
    before: Any
    after: Any


_last_run: list[_Change] = []


def _globals_in(code: CodeType) -> Iterator[str]:
    yield from (one.argval for one in dis.get_instructions(code) if one.opname.endswith("_GLOBAL"))
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _globals_in(inner)


def _variables_in(names: dict[str, Any], is_script: bool) -> list[_Variable]:
    """Of a script's globals only those count that its functions use, since threads set others."""
    values = list(names.values())
    module = names.get("__name__")
    classes = [one for one in values if inspect.isclass(one) and one.__module__ == module]
    values += [getattr(one, "__func__", one) for kind in classes for one in vars(kind).values()]
    used: set[str] = set()
    for function in map(inspect.unwrap, filter(inspect.isfunction, values)):
        if getattr(function, "__globals__", None) is names:
            used.update(_globals_in(function.__code__))
    variables = [_Variable(names, name) for name in (used if is_script else used | names.keys())]
    variables += [_Variable(kind, name) for kind in classes for name in vars(kind)]
    return [variable for variable in variables if not variable.name.startswith("__")]


def _variables(function: Callable[..., Any]) -> list[_Variable]:
    """Those of the function's script, and of the user's modules beside it."""
    script = globals_of(function)
    variables = _variables_in(script, is_script=True)
    for module in modules_beside(function):
        if vars(module) is not script:
            variables += _variables_in(vars(module), is_script=module.__name__ == "__main__")
    return variables


def _digest(value: Any) -> bytes | None:
    """None for code, and for what cannot be pickled."""
    if not (inspect.isroutine(value) or inspect.isclass(value) or inspect.ismodule(value)):
        with suppress(Exception):
            return hashlib.sha256(dumps(value)).digest()
    return None


def undo_last_run(function: Callable[..., Any]) -> None:
    """Give each variable its value from before the last run, unless the user has set it since.

    What was changed in place may be the user's log, so it stays. `function` is about to run.
    """
    left = [change for change in _last_run if change.variable.get() is change.after]
    _last_run.clear()
    for change in left:
        change.variable.set(change.before)
    in_place = {id(change.after) for change in left if change.before is change.after}
    variables = _variables(function) if in_place else []
    if names := sorted({one.name for one in variables if id(one.get()) in in_place}):
        checks.ignored(
            f"The run before changed the global {', '.join(names)} in place, and this run starts "
            "from that. If it affects training, create it inside the function."
        )


@contextmanager
def noting_changes(function: Callable[..., Any]) -> Iterator[None]:
    """The block is a run. The user can read what it leaves until the next run begins."""
    variables = _variables(function)
    values = [variable.get() for variable in variables]
    digests = list(map(_digest, values))
    try:
        yield
    finally:
        for variable, before, digest in zip(variables, values, digests, strict=True):
            if variable.get() is not before or _digest(before) != digest:
                _last_run.append(_Change(variable, before, variable.get()))
