"""A training run's folder, which is never overwritten unasked or by two runs at once."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from agents.saved import AGENT_FILE

CHECKPOINT, UNTRAINED, _LOCK = "checkpoint.pt", "untrained.safetensors", ".lock"


def refuse_existing(folder: Path, resume: bool, overwrite: bool) -> None:
    if resume and overwrite:
        raise ValueError("Choose either resume or overwrite.")
    if folder.is_file():
        raise FileExistsError(f"{folder} is a file. Give a folder.")
    present = {path.name for path in folder.glob("[!.]*")}
    if resume and CHECKPOINT not in present and present - {"config.json"}:
        raise FileExistsError(f"{folder} has no checkpoint to resume. Choose another folder.")
    if present and not (resume or overwrite):
        raise FileExistsError(
            f"{folder} already exists. Go on with --resume, replace it with --overwrite, or "
            "choose another folder."
        )


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    from filelock import FileLock, Timeout

    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / _LOCK).acquire(timeout=2)
    except Timeout:
        raise FileExistsError(f"Another process is training in {folder}. Let it end.") from None
    with lock:
        yield


def clear_run(folder: Path) -> None:
    """Remove what training wrote, and nothing else."""
    for name in (AGENT_FILE, UNTRAINED, "progress.csv", "learning-curve.png", CHECKPOINT):
        (folder / name).unlink(missing_ok=True)
    shutil.rmtree(folder / "tensorboard", ignore_errors=True)
