"""What a stored episode depends on. None means that we cannot know, so nothing is reused."""

import hashlib
import inspect
import json
import os
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import Any

import cloudpickle

from baselines.planner import SOLVER_VERSIONS
from star_bench.policies import data_file, runs_own_code
from star_env import Scenario
from star_env.channels.models import MODELS, find_model
from star_env.plumbing.jit import cache_home
from star_env.plumbing.user_code import names_code, names_file
from star_env.scenario import own_code
from star_env.tasks.catalogue import TASKS


def of_files(files: Iterable[Path]) -> str:
    total = hashlib.sha256()
    for path in files:
        with path.open("rb") as file:
            total.update(hashlib.file_digest(file, "sha256").digest())
    return total.hexdigest()


@cache
def _own_code() -> str:
    """All code that plays or measures an episode, since a checkout can change between versions."""
    here = Path(__file__).parents[1]
    packages = (here.with_name(name) for name in ("star_env", "baselines", "agents"))
    return of_files(
        [
            *sorted(here.glob("play/*.py")),
            *(path for one in packages for path in sorted(one.rglob("*.py"))),
        ]
    )


def of_policy(spec: str) -> str | None:
    """A user's code may read any file, so its episodes are always played again."""
    if runs_own_code(spec):
        return None
    file = data_file(spec)
    return json.dumps([SOLVER_VERSIONS, of_files([file] if file else [])])


def of_surroundings(scenario: Scenario) -> str | None:
    """What the keywords do not say: our code, the channel file's content, and the images."""
    if own_code(scenario):
        return None
    images = []
    if TASKS[scenario.task].score:
        root = Path(scenario.data_dir or os.environ.get("STAR_AIRFL_DATA") or cache_home() / "data")
        images = [
            path
            for pattern in ("MNIST/raw/*", "cifar-10-*/*")
            for path in sorted(root.expanduser().glob(pattern))
        ]
    channels = [Path(scenario.channel_file)] if scenario.channel_file else []
    return _own_code() + of_files([*channels, *filter(Path.is_file, images)])


def of_source(source: str | Callable[..., Any]) -> str:
    """As much as can be known of a user's file, registered name or function: its own text."""
    if isinstance(source, str):
        file = Path(source.rpartition(":")[0] if names_file(source) else source)
        if file.is_file():
            return of_files([file])
        if not (names_code(source) or source in MODELS):
            return source
        source = find_model(source)
    try:
        bound = inspect.getclosurevars(source).nonlocals if inspect.isfunction(source) else {}
        plain = {name: own for name, own in bound.items() if isinstance(own, int | float | str)}
        return inspect.getsource(source) + repr(plain)
    except (OSError, TypeError):
        return hashlib.sha256(cloudpickle.dumps(source)).hexdigest()
