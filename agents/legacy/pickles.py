"""Opening a policy that a user's algorithm stored with another release.

It may hold our solvers, agents and environments as they were in mid-episode. Their settings are
kept, and their working state, whose classes are private and change, is made anew.
"""

import inspect
import io
from contextlib import suppress
from typing import Any, NoReturn

import star_env
from agents.own.pickling import Unpickler
from baselines import Policy
from star_env import Scenario, StarAirFLEnv
from star_env.plumbing.neighbours import is_ours
from star_env.simulator import Simulator


class _Obsolete:
    """Takes the place of a class or function that is gone, and of whatever it would have made."""

    def __init__(self, *_: Any, **__: Any) -> None: ...

    def __setstate__(self, _: Any) -> None: ...

    def __call__(self, *_: Any, **__: Any) -> NoReturn:
        raise ValueError("The policy uses private parts of another star-airfl. Train it again.")


class _NewSimulator(Simulator):
    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__init__(state["scenario"], batch=len(state["_objective"]))
        self.__class__ = Simulator  # type: ignore[assignment]


_REPLACED = {
    ("star_env.simulator", "Simulator"): _NewSimulator,
    ("star_env.plumbing.jit", "_bind_by_name"): _Obsolete,  # It would compile for the old arrays.
}


def _if_fields_fit(record: type) -> type:
    """A pickle holds a named tuple as its values alone."""

    class Lenient:
        def __new__(cls, *values: Any) -> Any:
            try:
                return record(*values)
            except TypeError:
                return _Obsolete()

    return Lenient


class _OtherRelease(Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if not is_ours(module):
            return super().find_class(module, name)
        try:
            found = _REPLACED.get((module, name)) or super().find_class(module, name)
        except (ModuleNotFoundError, AttributeError) as error:
            if isinstance(error, ImportError) and not module.startswith(str(error.name)):
                raise  # A library is missing.
            return _Obsolete
        is_record = inspect.isclass(found) and issubclass(found, tuple)
        is_public = name in star_env.__all__ or module == "star_env.theory"
        return _if_fields_fit(found) if is_record and not is_public else found


def _our_class(policy: Policy) -> type[Policy] | None:
    """That of the solver or agent which the policy is, or which a user has subclassed."""
    kind = next(kind for kind in type(policy).__mro__ if is_ours(kind.__module__))
    return None if inspect.isabstract(kind) else kind


def _renew(policy: Policy, kind: type[Policy], scenario: Scenario) -> None:
    """Add the attributes that are newer than the policy, and begin an episode.

    A function that calls the policy would never reset it.
    """
    stored = vars(policy)
    parameters = inspect.signature(kind).parameters.values()
    required = [one.name for one in parameters if one.default is one.empty]
    if stored.keys() >= {*required}:
        stored.pop("scenario_support", None)
        blank = kind(**{name: stored[name] for name in required})
        stored.update(vars(blank) | stored)
    if policy.causal:
        with suppress(ValueError):  # It never played this scenario.
            kind.reset(policy, StarAirFLEnv(**kind.adapt(policy, scenario).keywords()))


def loads_of_other_release(pickled: bytes, scenario: Scenario) -> Any:
    unpickler = _OtherRelease(io.BytesIO(pickled))
    loaded = unpickler.load()
    for part in unpickler.memo.copy().values():
        if isinstance(part, Policy) and (kind := _our_class(part)):
            _renew(part, kind, scenario)
    return loaded
