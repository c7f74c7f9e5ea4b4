"""Keeping other processes out of a folder, where the file system can."""

import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def has_locks(folder: Path) -> bool:
    """Some network file systems have none. Raises OSError if the folder cannot be written."""
    folder.mkdir(parents=True, exist_ok=True)
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder, prefix=".") as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out of a folder, which is made if need be.

    A marker file is no substitute for a lock: a job that was killed would leave its marker behind,
    and could not resume.
    """
    from filelock import FileLock, Timeout  # Slow to import, and a first step needs none.

    if not has_locks(folder):
        warnings.warn(
            "The output folder's file system has no locks. Start only one run at a time in it.",
            stacklevel=1,
        )
        yield
        return
    try:
        lock = FileLock(folder / ".lock").acquire(timeout=2)
    except Timeout:
        raise FileExistsError(
            f"Another run is writing into {folder}. Let it end, or choose another folder."
        ) from None
    with lock:
        yield
