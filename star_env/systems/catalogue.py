"""The names of systems. Looking one up loads torch, and registering one does not."""

import pkgutil
from typing import Any

from star_env.plumbing.user_code import Registry

BUILT_IN_SYSTEMS = {
    "paper": "base:System",
    "phase-dependent": "phase_dependent:PhaseDependent",
    "active": "active:Active",
    "eavesdropper": "eavesdropper:Eavesdropper",
    "selection": "selection:Selection",
    "orthogonal": "orthogonal:Orthogonal",
}

SYSTEMS = Registry[Any]("system", built_in=BUILT_IN_SYSTEMS)


def register_system(name: str, system: type[Any]) -> None:
    """Make `system=name` play this subclass of `star_env.System`, in this process."""
    if not isinstance(system, type):
        raise ValueError(f"The system must be a subclass of star_env.System, not {system!r}.")
    SYSTEMS.add(name, system)


def find_system(name: str) -> Any:
    """What the keyword `system` names."""
    if name in BUILT_IN_SYSTEMS:
        return pkgutil.resolve_name(f"star_env.systems.{BUILT_IN_SYSTEMS[name]}")
    return SYSTEMS.find(name)
