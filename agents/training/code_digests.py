"""Noticing that a user's code has been edited since an agent was trained with it."""

import hashlib
import inspect
from collections.abc import Mapping
from contextlib import suppress

from star_env import Scenario
from star_env.plumbing.user_code import fingerprint, names_file
from star_env.scenario import own_code
from star_env.systems.catalogue import find_system


def system_digest(scenario: Scenario) -> str | None:
    """Of a user's system: its file with its neighbours, or else the text of its classes."""
    if not (name := own_code(scenario).get("system")):
        return None
    if names_file(name):
        return fingerprint(name)
    digest = hashlib.sha256()
    for kind in inspect.getmro(find_system(name)):
        if not kind.__module__.startswith("star_env."):
            with suppress(OSError, TypeError):
                digest.update(inspect.getsource(kind).encode())
    return digest.hexdigest()


def code_digests(scenario: Scenario, **further: object) -> dict[str, str]:
    """By the setting that names it, a digest of each file of the user's, and of their system."""
    named = (own_code(scenario) | further).items()
    digests = {setting: fingerprint(str(name)) for setting, name in named if names_file(name)}
    if system := system_digest(scenario):
        digests["system"] = system
    return {setting: digest[:16] for setting, digest in digests.items()}


def edited(before: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    return sorted(name for name in before.keys() & now.keys() if before[name] != now[name])
