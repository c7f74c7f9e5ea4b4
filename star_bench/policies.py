"""A policy's one way in.

A *spec* names one in text: `name[:option=value…]`, a path, `sb3:FILE` or `FILE.py:function`.
"""

import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import agents
import baselines
from agents.loading import SHIPPED, agent_file
from agents.sb3.files import from_sb3_file
from baselines import Policy
from baselines.catalogue import POLICIES
from star_bench.values import parse_assignments
from star_env.plumbing import checks
from star_env.plumbing.user_code import load_module

Source = str | Policy | Callable[..., Any]

_FUNCTION = re.compile(r"(?P<file>.+\.py):(?P<name>\w+)(?P<options>(:.*)?)")


def _named(spec: str) -> tuple[str, dict[str, Any]] | None:
    """A reference policy or a shipped agent, with its options."""
    name, *options = spec.split(":")
    known = name.lower() in POLICIES or name.lower() in SHIPPED
    return (name.lower(), parse_assignments(options)) if known else None


def _existing(name: str) -> Path:
    if not Path(name).is_file():
        raise FileNotFoundError(f"{name} does not exist. Check the path.")
    return Path(name)


def runs_own_code(spec: str) -> bool:
    return bool(_FUNCTION.fullmatch(spec)) or spec.startswith("sb3:")


def data_file(spec: str) -> Path | None:
    """The weights or the plan behind a spec that runs no code of the user's."""
    if named := _named(spec):
        return agent_file(named[0]) if named[0] in SHIPPED else None
    path, (before, _, option) = Path(spec), spec.partition(":")
    if path.suffix == ".py":
        raise ValueError(f"Name the function too, as {spec}:FUNCTION.")
    if not path.exists() and "=" in option and Path(before).exists():
        raise ValueError(f"{before} takes no options. Omit {option}.")
    if path.suffix == ".npz":
        return _existing(spec)
    if not path.exists() and len(path.parts) == 1:
        raise checks.unknown("policy", before, [*POLICIES, *SHIPPED])
    return agent_file(spec)


def as_policy(source: Source | Any, progress: bool = False) -> Policy:
    """The policy of a spec, a function or an SB3 model; a `Policy` stays as it is."""
    if isinstance(source, Policy):
        return source
    if isinstance(source, str):
        return _from_spec(source, progress)
    if hasattr(source, "predict"):
        return agents.from_sb3(source)
    if callable(source):
        return agents.from_function(source)
    raise ValueError(f"{source!r} must be a name, a path, a Policy, a function or an SB3 model.")


def _from_spec(spec: str, progress: bool) -> Policy:
    """A solver gets one core, since episodes are what runs in parallel."""
    if named := _named(spec):
        name, options = named
        if name in SHIPPED:
            return agents.load(name, **options)
        policy = baselines.make_policy(name, **options)
        if policy.solver == "sdr":
            return baselines.make_policy(name, **{"workers": 1, "progress": progress} | options)
        return policy
    if function := _FUNCTION.fullmatch(spec):
        options = parse_assignments(function["options"].split(":")[1:])
        return _from_python(_existing(function["file"]), function["name"], options)
    if spec.startswith("sb3:"):
        return from_sb3_file(_existing(spec.removeprefix("sb3:")))
    path = data_file(spec)
    return baselines.load_plan(spec) if path and path.suffix == ".npz" else agents.load(spec)


def _from_python(path: Path, name: str, options: dict[str, Any]) -> Policy:
    module = load_module(path)
    if not callable(found := getattr(module, name, None)):
        raise checks.unknown(
            f"function in {path}", name, [key for key in vars(module) if key[0] != "_"]
        )
    if inspect.isclass(found) and issubclass(found, Policy):
        return found(**options)
    if isinstance(found, Policy):
        for option in options:
            raise ValueError(f"{name} is a finished policy, and takes no options. Omit {option}.")
        return found
    for option in options.keys() - {"control"}:
        raise checks.unknown("option of a function", option, ["control"])
    return agents.from_function(found, **options)
