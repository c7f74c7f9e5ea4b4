"""The output folder of a comparison, a sweep or the suite."""

import json
from collections.abc import Callable, Collection, Mapping
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np

from star_bench.results import Results
from star_env.plumbing.folders import Config, OutputFolder
from star_env.scenario import DEFAULTS


def _comparable(config: Config) -> Config:
    """As its file would hold it. A setting or a keyword may be newer than a folder."""
    given = {key: value for key, value in config.items() if value is not None}
    return json.loads(json.dumps(given | {"scenario": DEFAULTS | given.get("scenario", {})}))


def _repeats(old: Config, new: Config) -> bool:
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


def _finished(played: Mapping[str, Results]) -> list[tuple[str, str, int]]:
    return [
        (place, row.name, seed)
        for place, results in played.items()
        for row in results.rows
        for seed, *values in zip(results.seeds, *row.metrics.values(), strict=True)
        if not (row.failures and np.isnan(values).all())
    ]


def keep_finished(
    out: Path,
    earlier: Callable[[], Mapping[str, Results]],
    now: Mapping[str, Results],
    cause: str,
) -> None:
    """Raise if writing `now` would lose an episode that is finished in the folder.

    The results are by point or task. `earlier` reads the folder's, and `cause` says what failed.
    """
    try:
        before = _finished(earlier())
    except (FileNotFoundError, ValueError):  # There is nothing that could be read again.
        return
    if lost := {*before} - {*_finished(now)}:
        raise FileExistsError(
            f"{out} is left as it was, since this run lacks {len(lost):,} of its finished "
            f"episodes. Fix the cause, or pass --overwrite. {cause}".strip()
        )
