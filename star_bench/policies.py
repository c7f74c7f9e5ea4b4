"""A policy's one way in.

A *spec* names one in text: a name from `star-airfl list`, an agent's folder or file, a plan,
`FILE.py:NAME`, `sb3:FILE.zip` or `code:FOLDER`. Options follow it as `:option=value`. A value
may hold colons. One that holds `:word=` itself must be JSON, such as a text in double quotes.
"""

import contextlib
import inspect
import json
import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import agents
import baselines
from agents.loading import SHIPPED, agent_files, declares_control, from_object
from agents.sb3.files import from_sb3_file
from baselines import Policy
from baselines.catalogue import POLICIES
from star_bench.values import parse_assignments
from star_env.controls import CONTROLS
from star_env.plumbing import checks
from star_env.plumbing.user_code import load_module

Source = str | Path | Policy | Callable[..., Any]

_FUNCTION = re.compile(r".+\.py:\w+")
_OPTION = re.compile(r":(?=\s*[\w.-]+\s*=)")
_BEFORE_JSON = re.compile(r'[^=]*=\s*(?=[\[{"])')
_PREFIXES = "sb3", "code"


class Spec(NamedTuple):
    kind: str  # A key of `_MAKERS`.
    target: str
    options: dict[str, Any]


def _exists(text: str) -> bool:
    return os.path.exists(text)  # noqa: PTH110  Unlike Path's, it takes any text.


def is_name(text: str) -> bool:
    """Whether it names a policy of ours, which wins over a folder that is called the same."""
    return text.lower() in POLICIES or text.lower() in SHIPPED


def as_spec(source: Source) -> Source:
    """A path becomes text that cannot be taken for a name. Anything else stays as it is."""
    if not isinstance(source, os.PathLike):
        return source
    text = os.fspath(source)
    return f"./{text}" if is_name(text) and _exists(text) else text


def _end_of_json(spec: str, start: int) -> int:
    """Where the value of the option at `start` ends, if it is JSON. Otherwise it is `start`."""
    with contextlib.suppress(ValueError, RecursionError):
        if before := _BEFORE_JSON.match(spec, start):
            return json.JSONDecoder().raw_decode(spec, before.end())[1]
    return start


def split_options(spec: str) -> tuple[str, list[str]]:
    """What a spec names, and each `option=value` that follows it."""
    parts = []
    start = searched = 0
    while not _exists(spec) and (colon := _OPTION.search(spec, searched)):
        parts.append(spec[start : colon.start()])
        start = colon.end()
        searched = _end_of_json(spec, start)
    target, *options = *parts, spec[start:]
    return target, options


def parse(spec: str) -> Spec:
    prefix, _, rest = spec.partition(":")
    prefixed = bool(prefix in _PREFIXES and rest)
    target, options = split_options(rest if prefixed else spec)
    given = parse_assignments(options)
    if prefixed:
        return Spec(prefix, target, given)
    if is_name(target):
        return Spec("reference" if target.lower() in POLICIES else "agent", target.lower(), given)
    if _FUNCTION.fullmatch(target):
        return Spec("python", target, given)
    head, _, stray = target.rpartition(":")
    if is_name(prefix) or _FUNCTION.fullmatch(head):
        raise ValueError(f"Expected key=value, not {stray!r}.")
    path = Path(target)
    if path.suffix == ".py":
        raise ValueError(f"Name the function too, as {target}:FUNCTION.")
    if path.suffix != ".npz" and not path.exists() and len(path.parts) == 1:
        raise checks.unknown("policy", prefix, [*POLICIES, *SHIPPED])
    return Spec("plan" if path.suffix == ".npz" else "agent", target, given)


def as_policy(source: Source | Any, progress: bool = False) -> Policy:
    """The policy of a spec, a path, a function or an SB3 model; a `Policy` stays as it is.

    `progress` lets a slow solver show a bar of its own.
    """
    if not isinstance(source, str | Path):
        return from_object(source)
    kind, target, options = parse(str(as_spec(source)))
    policy = _MAKERS[kind](target, options)
    if kind == "reference" and policy.solver == "sdr":  # Episodes are what runs in parallel.
        return baselines.make_policy(target, **{"workers": 1, "progress": progress} | options)
    return policy


def _existing(name: str) -> Path:
    if not Path(name).is_file():
        raise FileNotFoundError(f"{name} does not exist. Check the path.")
    return Path(name)


def _only(target: str, options: Mapping[str, Any], *known: str) -> None:
    for option in options.keys() - known:
        if known:
            raise checks.unknown(f"option of {target}", option, known)
        raise ValueError(f"{target} takes no options. Omit {option}.")


def _from_plan(target: str, options: dict[str, Any]) -> Policy:
    _only(target, options)
    return baselines.load_plan(_existing(target))


def _from_sb3(target: str, options: dict[str, Any]) -> Policy:
    _only(target, options, "normaliser")
    normaliser = _existing(str(options["normaliser"])) if options else None
    return from_sb3_file(_existing(target), normaliser)


def _takes_control(kind: type) -> bool:
    parameters = inspect.signature(kind).parameters.values()
    return any(one.name == "control" or one.kind is one.VAR_KEYWORD for one in parameters)


def _from_python(target: str, options: dict[str, Any]) -> Policy:
    file, _, name = target.rpartition(":")
    module = load_module(_existing(file))
    if not callable(found := getattr(module, name, None)):
        public = [key for key in vars(module) if key[0] != "_"]
        raise checks.unknown(f"function in {file}", name, public)
    if inspect.isclass(found) and issubclass(found, Policy):
        own = {key: options[key] for key in options if key != "control" or _takes_control(found)}
        policy = found(**own)
        if "control" in own and declares_control(policy):
            return policy
    else:
        _only(target, options, "control")
        policy = as_policy(found)
    if options.get("control") is not None:
        policy.control = checks.choice("control", options["control"], CONTROLS)
    return policy


_MAKERS: dict[str, Callable[[str, dict[str, Any]], Policy]] = {
    "reference": lambda name, options: baselines.make_policy(name, **options),
    "agent": lambda name_or_path, options: agents.load(name_or_path, **options),
    "code": lambda path, options: agents.load(path, **options | {"trust": True}),
    "plan": _from_plan,
    "sb3": _from_sb3,
    "python": _from_python,
}


def files_of(spec: Spec) -> Sequence[Path]:
    """The weights, the plan or the model behind a spec."""
    if spec.kind in ("agent", "code"):
        return agent_files(spec.target)
    return [Path(spec.target)] if spec.kind in ("plan", "sb3") else []


def _with_name(entry: str) -> tuple[str, str]:
    """`NAME=SPEC`, or a spec that is its own name. Both names and paths may hold "="."""
    head, colon, rest = entry.partition(":")
    if "=" not in head or _exists(head):
        return entry, entry
    splits = [(head[:i].strip(), head[i + 1 :].strip()) for i, c in enumerate(head) if c == "="]
    fitting = [
        (name, own) for name, own in splits if is_name(own) or own in _PREFIXES or _exists(own)
    ]
    name, start = (fitting or splits)[0]
    if not (name and start):
        raise ValueError(f"Name a policy as in Ours=online, unlike {entry!r}.")
    return name, start + colon + rest


def named(policies: Sequence[str] | Mapping[str, Source]) -> dict[str, Source]:
    """Each policy by the name of its row."""
    if isinstance(policies, Mapping):
        return {name: as_spec(own) for name, own in policies.items()}
    if isinstance(policies, str) or not all(isinstance(one, str | Path) for one in policies):
        raise ValueError("policies must be a list of names, or a dict from names to policies.")
    pairs = [_with_name(str(as_spec(entry))) for entry in policies]
    names = [name for name, _ in pairs]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise ValueError(f"{repeated.pop()!r} is listed twice. Name each policy once.")
    return dict(pairs)
