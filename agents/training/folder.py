"""A training run's folder, which is never overwritten unasked or by two runs at once."""

import csv
from pathlib import Path

from agents.saved import AGENT_FILE
from star_env.plumbing.folders import OutputFolder

CHECKPOINT, UNTRAINED, LAST = "checkpoint.pt", "untrained.safetensors", "last.safetensors"
# A spreadsheet may hold the first open. Then nothing is gone yet when deleting it fails.
_WRITTEN = ("progress.csv", "learning-curve.png", UNTRAINED, LAST, AGENT_FILE, CHECKPOINT)
_OWN_EVENT = b"validation/bound_ratio"


def guard(folder: Path, resume: bool, overwrite: bool) -> OutputFolder:
    if resume and overwrite:
        raise ValueError("Choose either resume or overwrite.")
    advice = "Go on with --resume, replace it with --overwrite, or choose another folder."
    return OutputFolder(
        folder,
        "training run",
        ("config.json", *_WRITTEN),
        overwrite,
        continues=lambda _: resume and not holds_a_run(folder),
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
