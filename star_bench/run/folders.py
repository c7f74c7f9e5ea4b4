"""An output folder, which never loses other work unasked."""

import json
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from star_env.plumbing.files import locked, own_config
from star_env.scenario import DEFAULTS

Config = dict[str, Any]

_KEPT = {"episodes", "agents"}  # Finished work, which any later run may share.
_MARKS = {"comparison": "policies", "sweep": "over", "suite": "suite_version"}


def _own_config(out: Path, kind: str) -> Config | None:
    config = own_config(out, _MARKS[kind])
    if config is None or (
        kind == "comparison" and any(mark in config for mark in ("over", "suite_version"))
    ):
        return None
    if kind == "comparison":  # Keywords and settings may be newer than the folder.
        config = {"wrapper": None} | config | {"scenario": DEFAULTS | config.get("scenario", {})}
    return json.loads(json.dumps(config))


@contextmanager
def claimed(
    out: Path,
    kind: str,
    files: Collection[str],
    config: Config,
    overwrite: bool,
    grows: Callable[[Config, Config], bool] = dict.__eq__,
) -> Iterator[Config | None]:
    """Hold a folder that has no results yet, or those of a run that this one repeats or extends.

    Yields that run's config.
    """

    def check() -> Config | None:
        if out.exists() and not out.is_dir():
            raise FileExistsError(f"{out} is a file. Give a folder as --out.")
        present, stored = {path.name for path in out.glob("[!.]*")}, _own_config(out, kind)
        if not stored and (taken := sorted(present & {"config.json", *files})):
            raise FileExistsError(
                f"{out} holds {', '.join(taken)}, but no {kind} of star-airfl, and only that is "
                "overwritten. Choose another --out."
            )
        if not (
            overwrite
            or present <= _KEPT
            or (stored and grows(stored, json.loads(json.dumps(config))))
        ):
            raise FileExistsError(
                f"{out} holds other work. Choose another --out, or pass --overwrite."
            )
        return stored

    check()
    with locked(out):
        yield check()  # Another run may just have ended there.
