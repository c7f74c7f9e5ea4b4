"""The output folder of a comparison, a sweep or the suite."""

import json
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager
from pathlib import Path

from star_env.plumbing.folders import Config, OutputFolder
from star_env.scenario import DEFAULTS


def _comparable(config: Config) -> Config:
    """As its file would hold it, less what is not set: a setting may be newer than a folder."""
    stored = {key: value for key, value in config.items() if value is not None}
    return json.loads(json.dumps(stored))


def _repeats(old: Config, new: Config) -> bool:
    old, new = ({**one, "scenario": DEFAULTS | one.get("scenario", {})} for one in (old, new))
    return _comparable(old) == _comparable(new)


def claimed(
    out: Path,
    kind: str,
    files: Collection[str],
    config: Config,
    overwrite: bool,
    grows: Callable[[Config, Config], bool] = _repeats,
) -> AbstractContextManager[Config | None]:
    """Hold a folder that has no results yet, or those of a run that this one repeats or extends."""
    return OutputFolder(
        out,
        kind,
        ("config.json", *files),
        overwrite,
        continues=lambda old: grows(old, json.loads(json.dumps(config))),
        shared=("episodes", "agents"),
    ).claimed()
