"""Naming a policy in text: `name[:option=value…]`, a path, `sb3:FILE` or `FILE.py:function`."""

import hashlib
import importlib.util
import json
import re
import sys
import zipfile
from pathlib import Path
from typing import Any

import agents
import baselines
from agents.loading import SHIPPED, agent_file
from baselines import Policy
from baselines.catalogue import POLICIES
from baselines.planner import SOLVER_VERSIONS
from star_bench.values import parse_assignments
from star_env.plumbing import checks

_FUNCTION = re.compile(r"(?P<file>.+\.py):(?P<name>\w+)(?P<options>(:.*)?)")


def _reference(spec: str) -> tuple[str, dict[str, Any]] | None:
    name, *options = spec.split(":")
    return (name.lower(), parse_assignments(options)) if name.lower() in POLICIES else None


def _file(spec: str) -> Path:
    """The file behind a spec that is no reference policy."""
    function = _FUNCTION.fullmatch(spec)
    path = Path(function["file"] if function else spec.removeprefix("sb3:"))
    if function or spec.startswith("sb3:") or path.suffix == ".npz":
        if not path.is_file():
            raise FileNotFoundError(f"{path} does not exist. Check the path.")
        return path
    if path.suffix == ".py":
        raise ValueError(f"Name the function too, as {spec}:FUNCTION.")
    if spec not in SHIPPED and not path.exists() and len(path.parts) == 1:
        raise checks.unknown("policy", spec.split(":")[0], [*POLICIES, *SHIPPED])
    return agent_file(spec)


def resolve(spec: str, progress: bool = False) -> Policy:
    """The policy that a spec names. It uses one core, since episodes are what runs in parallel."""
    if reference := _reference(spec):
        policy = baselines.make_policy(reference[0], **reference[1])
        if policy.solver == "sdr":
            policy = baselines.make_policy(
                reference[0], **reference[1] | {"workers": 1, "progress": progress}
            )
        return policy
    path = _file(spec)
    if function := _FUNCTION.fullmatch(spec):
        return _from_python(
            path, function["name"], parse_assignments(function["options"].split(":")[1:])
        )
    if spec.startswith("sb3:"):
        return _from_sb3(path)
    return baselines.load_plan(path) if path.suffix == ".npz" else agents.load(spec)


def fingerprint(spec: str) -> str:
    """Changes whenever the policy behind the spec does, so that stale episodes are not reused."""
    if _reference(spec):
        return json.dumps(SOLVER_VERSIONS)
    path = _file(spec)
    files = [
        path,
        *filter(Path.is_file, _normaliser_files(path) if spec.startswith("sb3:") else []),
    ]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _from_python(path: Path, name: str, options: dict[str, Any]) -> Policy:
    module_spec = importlib.util.spec_from_file_location(f"star_airfl_user_{path.stem}", path)
    assert module_spec and module_spec.loader
    module = sys.modules[module_spec.name] = importlib.util.module_from_spec(module_spec)
    module_spec.loader.exec_module(module)
    if not callable(found := getattr(module, name, None)):
        raise checks.unknown(
            f"function in {path}", name, [key for key in vars(module) if key[0] != "_"]
        )
    if isinstance(found, type) and issubclass(found, Policy):
        return found(**options)
    for option in options.keys() - {"control"}:
        raise checks.unknown("option of a function", option, ["control"])
    return found if isinstance(found, Policy) else agents.from_function(found, **options)


def _normaliser_files(model: Path) -> list[Path]:
    """Beside the model, or where RL Zoo puts it."""
    return [
        model.with_name("vecnormalize.pkl"),
        *sorted(model.parent.glob("StarAirFL*/vecnormalize.pkl")),
    ]


def _from_sb3(path: Path) -> Policy:
    """Unpickles, which is why the user must ask for it with the prefix `sb3:`."""
    checks.require("train", "stable_baselines3")
    import pickle

    from stable_baselines3 import PPO, SAC, TD3

    try:
        with zipfile.ZipFile(path) as archive:
            data = json.loads(archive.read("data"))
    except (zipfile.BadZipFile, KeyError):
        raise ValueError(f"{path} is no SB3 model. Give the .zip that model.save wrote.") from None
    marks: dict[str, Any] = {"clip_range": PPO, "target_entropy": SAC, "policy_delay": TD3}
    algorithm = next((marks[mark] for mark in marks if mark in data), None)
    if algorithm is None:
        raise ValueError(
            f"{path} is not PPO, SAC or TD3. Load it yourself and use agents.from_sb3."
        )
    stored = next(filter(Path.is_file, _normaliser_files(path)), None)
    if stored is None and data.get("_last_original_obs") is not None and algorithm is PPO:
        raise ValueError(
            f"{path} was trained with VecNormalize. Save that beside it as vecnormalize.pkl."
        )
    return agents.from_sb3(
        algorithm.load(path, device="cpu"), stored and pickle.loads(stored.read_bytes())
    )
