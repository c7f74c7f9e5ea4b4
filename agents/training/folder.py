"""A training run's folder, which is never overwritten unasked or by two runs at once."""

import csv
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

from agents.catalogue import ALGORITHMS
from agents.saved import AGENT_FILE, Saved
from agents.training.code_digests import edited
from agents.training.settings import Named, TrainSettings
from agents.wrapping import name_of
from star_env.plumbing import checks
from star_env.plumbing.files import differences
from star_env.plumbing.folders import Config, OutputFolder
from star_env.plumbing.user_code import names_file
from star_env.scenario import DEFAULTS, run_config

CHECKPOINT = "checkpoint.pt"
UNTRAINED = "untrained.safetensors"
LAST = "last.safetensors"
REPLACED = "replaced.safetensors"  # An overwritten agent, until its successor is there.
UNFINISHED = ".unfinished"  # A user's algorithm has reported a policy, and has not returned yet.
# A spreadsheet may hold the first open. Then nothing is gone yet when deleting it fails.
_WRITTEN = ("progress.csv", "learning-curve.png", UNTRAINED, LAST, CHECKPOINT, UNFINISHED)
_AGENTS = AGENT_FILE, REPLACED
_OWN_EVENT = b"validation/bound_ratio"
_SETTINGS = [field.name for field in fields(TrainSettings) if field.name != "keywords"]


def located(code: Named | None) -> str | None:
    """A name for a user's code that holds from any working folder."""
    name = name_of(code)
    return str(Path(name).resolve()) if name and names_file(name) else name


def config_of(settings: TrainSettings) -> Config:
    """The run as `--config` reads it."""
    own = {name: getattr(settings, name) for name in _SETTINGS}
    own |= {"algorithm": located(settings.algorithm), "wrapper": located(settings.wrapper)}
    if settings.split:
        own |= {"validate_on": settings.split.validation, "score_on": settings.split.scoring}
    return run_config(own, settings.scenario)


def identity(config: Config) -> dict[str, Any]:
    """What makes a run, as one flat dict."""
    own = {name: config[name] for name in _SETTINGS if name in config and name != "env"}
    return own | dict(config["scenario"])


def changes(begun: Mapping[str, Any], settings: TrainSettings) -> str:
    """How the settings differ from a stored `identity`, which may lack what is newer than it."""
    before = DEFAULTS | {"wrapper": None} | dict(begun)
    now = identity(config_of(settings))
    if "score_on" not in begun:
        del before["channel_episodes"]
    return differences(before, {name: now[name] for name in before})


def check_same_run(folder: Path, begun: Mapping[str, Any], settings: TrainSettings) -> None:
    """Nothing may change when a run is resumed, except that one of ours may get more steps."""
    steps = begun["steps"] if settings.own else max(begun["steps"], settings.steps or 0)
    if changed := changes({**begun, "steps": steps}, settings):
        raise ValueError(f"Cannot resume {folder}: {changed}. Repeat the run's own settings.")
    if (folder / AGENT_FILE).exists():
        _check_same_code(folder, settings)


def _check_same_code(folder: Path, settings: TrainSettings) -> None:
    before = Saved.read(folder / AGENT_FILE).training.get("code", {})
    changed = edited(before, settings.code)
    if "system" in changed:
        raise ValueError(
            f"Cannot resume {folder}: the system {settings.scenario.system} has been edited since "
            "the run began. Undo the edit, or train again with --overwrite."
        )
    if changed:
        checks.ignored(
            f"The code of the {' and the '.join(changed)} has been edited since {folder} was "
            "trained, and what was trained is kept. To train again, pass --overwrite."
        )


def guard(folder: Path, resume: bool, overwrite: bool) -> OutputFolder:
    if resume and overwrite:
        raise ValueError("Choose either resume or overwrite.")
    advice = "Go on with --resume, replace it with --overwrite, or choose another folder."
    return OutputFolder(
        folder,
        "training run",
        ("config.json", *_WRITTEN, *_AGENTS),
        overwrite,
        continues=lambda old: (
            resume and not (old["algorithm"] in ALGORITHMS and holds_a_run(folder))
        ),
        proof=CHECKPOINT if resume else None,
        advice="It has no checkpoint to resume. Choose another folder." if resume else advice,
    )


def holds_a_run(folder: Path) -> bool:
    return any((folder / name).exists() for name in (*_WRITTEN, *_AGENTS))


def _events(folder: Path) -> list[Path]:
    files = filter(Path.is_file, folder.glob("tensorboard/events.out.tfevents.*"))
    return [file for file in files if _OWN_EVENT in file.read_bytes()]


def set_agent_aside(folder: Path) -> None:
    if (folder / AGENT_FILE).exists():
        (folder / AGENT_FILE).replace(folder / REPLACED)


def clear_run(folder: Path) -> None:
    """Remove what training wrote, and nothing else. The agent stays as `REPLACED`."""
    for file in (*(folder / name for name in _WRITTEN), *_events(folder)):
        file.unlink(missing_ok=True)
    set_agent_aside(folder)


def move_run(source: Path, folder: Path) -> None:
    """Put a finished run in place of the folder's own, by renaming, which a full disk allows."""
    (folder / "tensorboard").mkdir(exist_ok=True)
    clear_run(folder)
    names = "config.json", *_WRITTEN, AGENT_FILE
    for file in filter(Path.exists, (*_events(source), *(source / name for name in names))):
        file.replace(folder / file.relative_to(source))
    (source / REPLACED).unlink(missing_ok=True)
    for empty in (source / "tensorboard", source):
        with suppress(OSError):  # The user has put something there.
            empty.rmdir()


def spent(folder: Path) -> float:
    """The CPU seconds of a run so far."""
    with (folder / "progress.csv").open(encoding="utf-8") as file:
        *_, last = csv.DictReader(file)
    return float(last["cpu_seconds"])
