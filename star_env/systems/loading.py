"""From the keyword `system` to a system that has been checked."""

import difflib
import inspect
from collections.abc import Callable
from functools import lru_cache
from typing import cast

import torch

from star_env.channels.formats import OPTIONAL
from star_env.physics.state import REPORTED
from star_env.plumbing import checks
from star_env.plumbing.causes import cause_of
from star_env.plumbing.user_code import names_code
from star_env.scenario import BUILT_IN_OBJECTIVES, OBJECTIVES, Scenario, own_code
from star_env.systems.base import System, settings_of
from star_env.systems.catalogue import BUILT_IN_SYSTEMS, find_system
from star_env.systems.guards import METHODS, SystemFault
from star_env.systems.trial import Interface, try_out

_INFO = {*REPORTED, "feasible", "rates", "power", "objective", "reward", "accuracy", "metric"}
_INFO |= {"energy", "harvest", "queue", "arrivals", "episode", "final_obs", "final_info"}
_INFO |= {"selected", "share"}


def make_system(
    scenario: Scenario, dtype: torch.dtype = torch.float64, device: str = "cpu"
) -> System:
    """The scenario's system with its `parameters`, after a check of all its methods.

    A scenario without a `system` gives the paper's.
    """
    if scenario.system:
        check_parameters(scenario)
    return build(class_of(scenario), scenario, dtype, device)


def build(
    kind: type[System], scenario: Scenario, dtype: torch.dtype = torch.float64, device: str = "cpu"
) -> System:
    interface = interface_of(kind, scenario)
    system = kind(scenario, dtype, device)
    system.noise_follows_power = interface.noise_follows_power
    return system


def class_of(scenario: Scenario) -> type[System]:
    kind = find_system(scenario.system or "paper")
    if not (isinstance(kind, type) and issubclass(kind, System)):
        raise ValueError(f"system={scenario.system!r} must name a subclass of star_env.System.")
    return kind


def _interface_of(kind: type[System], scenario: Scenario) -> Interface:
    """What the system adds to the scenario."""
    _check_methods(kind)
    try:
        system = kind(scenario, torch.float64, "cpu")
    except Exception as error:
        cause = str(error) if isinstance(error, ValueError) else cause_of(error)
        method = "setup" if kind.__init__ is System.__init__ else "__init__"
        raise SystemFault.of(kind, method, f"fails: {cause}") from error
    interface = try_out(system)
    taken = {
        "limits": {"qos", "mse", "order"} & {*interface.limits},
        "metrics": {name for name in interface.metrics if name in _INFO or name.endswith("_cost")},
        "links": {*OPTIONAL} & {*interface.links},
    }
    for method, names in taken.items():
        if names:
            raise SystemFault.of(kind, method, f"uses the reserved name {min(names)!r}. Rename it.")
    for name in (scenario.objective, "hardware_power"):
        if interface.metrics.get(name or ""):
            raise SystemFault.of(kind, "metrics", f"must give one number a round for {name!r}.")
    if scenario.system:
        _check_objective(kind, scenario.objective, interface)
    return interface


interface_of = cast(Callable[[type[System], Scenario], Interface], lru_cache(64)(_interface_of))
"""A system is tried out once for each scenario."""


def _check_methods(kind: type[System]) -> None:
    """A misspelt method would never be called, and the paper's would play in its place."""
    methods = ["setup", *METHODS]
    for name in methods:
        if not callable(getattr(kind, name)):
            raise SystemFault.of(kind, name, "must be a method. Give a setting another name.")
    for name, _ in inspect.getmembers(kind, inspect.isfunction):
        near = difflib.get_close_matches(name, methods, n=1, cutoff=0.82)
        if near and name[0] != "_" and name not in methods:
            fault = f"is never called. Did you mean {near[0]!r}? If not, name it _{name}."
            raise SystemFault.of(kind, name, fault)


def _check_objective(kind: type[System], name: str | None, interface: Interface) -> None:
    functions = [*BUILT_IN_OBJECTIVES, *OBJECTIVES]
    if name in interface.metrics and name in functions:
        fault = f"gives {name!r}, which is also a registered objective. Rename one of them."
        raise SystemFault.of(kind, "metrics", fault)
    if name and not names_code(name) and name not in (*functions, *interface.metrics):
        raise checks.unknown("objective", name, [*interface.metrics, *functions, "FILE.py:name"])


def check_parameters(scenario: Scenario) -> None:
    """Refuse one that is not the system's, unless other code of the user's may read it.

    A setting of another built-in system only gets a warning, so that a sweep can vary `system`.
    """
    kind = class_of(scenario)
    settings = settings_of(kind)
    shared = own_code(scenario).keys() - {"system"}
    for name in scenario.parameters.keys() - settings.keys():
        near = difflib.get_close_matches(name, settings, n=1, cutoff=0.8)
        if any(name in settings_of(find_system(other)) for other in BUILT_IN_SYSTEMS):
            if not shared:
                checks.ignored(f"parameters.{name} has no effect with system={scenario.system!r}.")
        elif near or not shared:
            if not settings:
                raise ValueError(
                    f"Unknown parameter {name!r}. {kind.__name__} has no settings. A system "
                    "declares one as a class attribute with a default."
                )
            raise checks.unknown(f"parameter of {kind.__name__}", name, settings)
