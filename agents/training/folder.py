"""A training run's folder, which is never overwritten unasked or by two runs at once."""

from pathlib import Path

from agents.saved import AGENT_FILE
from star_env.plumbing.files import own_config

CHECKPOINT, UNTRAINED, LAST = "checkpoint.pt", "untrained.safetensors", "last.safetensors"
# A spreadsheet may hold the first open. Then nothing is gone yet when deleting it fails.
_WRITTEN = ("progress.csv", "learning-curve.png", UNTRAINED, LAST, AGENT_FILE, CHECKPOINT)
_OWN_EVENT = b"validation/bound_ratio"


def refuse_existing(folder: Path, resume: bool, overwrite: bool) -> None:
    if resume and overwrite:
        raise ValueError("Choose either resume or overwrite.")
    if folder.is_file():
        raise FileExistsError(f"{folder} is a file. Give a folder.")
    present = {path.name for path in folder.glob("[!.]*")}
    if resume and CHECKPOINT not in present and present - {"config.json"}:
        raise FileExistsError(f"{folder} has no checkpoint to resume. Choose another folder.")
    taken = sorted(present & {"config.json", *_WRITTEN})
    if overwrite and taken and not own_config(folder, "algorithm"):
        raise FileExistsError(
            f"{folder} holds {', '.join(taken)}, but no training run of star-airfl, and only that "
            "is overwritten. Choose another folder."
        )
    if present and not (resume or overwrite):
        raise FileExistsError(
            f"{folder} already exists. Go on with --resume, replace it with --overwrite, or "
            "choose another folder."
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
