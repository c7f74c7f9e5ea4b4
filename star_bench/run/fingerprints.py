"""What a stored episode depends on. Of a user's code, only the text can be known."""

import hashlib
import inspect
import os
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from tokenize import TokenError
from typing import Any

import cloudpickle

from agents.training.code_digests import system_digest
from star_env import Scenario
from star_env.channels.models import MODELS, find_model
from star_env.plumbing.jit import cache_home
from star_env.plumbing.user_code import fingerprint, names_code, names_file
from star_env.scenario import own_code
from star_env.tasks.catalogue import find_task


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


def of_code(name: str | None) -> list[str | None]:
    """A name, and the text of the files behind it if it is `FILE.py:name`."""
    return [name, fingerprint(name)] if name and names_file(name) else [name]


def of_surroundings(scenario: Scenario) -> str:
    """What the keywords do not say: the code, the channel file's content, and the images."""
    images = []
    if "task" not in own_code(scenario) and find_task(scenario.task).score:
        root = Path(scenario.data_dir or os.environ.get("STAR_AIRFL_DATA") or cache_home() / "data")
        images = [
            path
            for pattern in ("MNIST/raw/*", "cifar-10-*/*")
            for path in sorted(root.expanduser().glob(pattern))
        ]
    channels = [Path(scenario.channel_file)] if scenario.channel_file else []
    users = [*map(of_code, own_code(scenario).values()), system_digest(scenario)]
    return _own_code() + of_files([*channels, *filter(Path.is_file, images)]) + str(users)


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
    except (OSError, TypeError, SyntaxError, TokenError):  # Its file is gone, or has changed.
        return hashlib.sha256(cloudpickle.dumps(source)).hexdigest()
