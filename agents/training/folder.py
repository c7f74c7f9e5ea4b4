"""A training run's folder, which is never overwritten unasked or by two runs at once."""

import csv
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from agents.catalogue import ALGORITHMS
from agents.saved import AGENT_FILE
from agents.training.settings import Named, TrainSettings
from agents.wrapping import name_of
from star_env.plumbing.files import differences
from star_env.plumbing.folders import Config, OutputFolder
from star_env.plumbing.user_code import names_file
from star_env.scenario import DEFAULTS, run_config

CHECKPOINT = "checkpoint.pt"
UNTRAINED = "untrained.safetensors"
LAST = "last.safetensors"
REPLACED = "replaced.safetensors"  # An overwritten agent, until its successor is there.
# A spreadsheet may hold the first open. Then nothing is gone yet when deleting it fails.
_WRITTEN = ("progress.csv", "learning-curve.png", UNTRAINED, LAST, AGENT_FILE, CHECKPOINT, REPLACED)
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


def guard(folder: Path, resume: bool, overwrite: bool) -> OutputFolder:
    if resume and overwrite:
        raise ValueError("Choose either resume or overwrite.")
    advice = "Go on with --resume, replace it with --overwrite, or choose another folder."
    return OutputFolder(
        folder,
        "training run",
        ("config.json", *_WRITTEN),
        overwrite,
        continues=lambda old: (
            resume and not (old["algorithm"] in ALGORITHMS and holds_a_run(folder))
        ),
        proof=CHECKPOINT if resume else None,
        advice="It has no checkpoint to resume. Choose another folder." if resume else advice,
    )


def holds_a_run(folder: Path) -> bool:
    return any((folder / name).exists() for name in _WRITTEN)


def clear_run(folder: Path) -> None:
    """Remove what training wrote, and nothing else."""
    for name in _WRITTEN:
        (folder / name).unlink(missing_ok=True)
    for events in folder.glob("tensorboard/events.out.tfevents.*"):
        if events.is_file() and _OWN_EVENT in events.read_bytes():
            events.unlink()


def spent(folder: Path) -> float:
    """The CPU seconds of a run so far."""
    with (folder / "progress.csv").open(encoding="utf-8") as file:
        *_, last = csv.DictReader(file)
    return float(last["cpu_seconds"])
