"""Writing files whole or not at all, and reading them with their format checked."""

import json
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

PathLike = str | os.PathLike[str]


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the path into a disk error, which names no file or only a scratch file."""
    try:
        yield
    except OSError as error:
        if error.errno is None:  # numpy reports a short write so.
            raise OSError(f"{path} cannot be written: {error}") from error
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` once the block has succeeded."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".partial-{uuid.uuid4().hex[:8]}-{target.name}")
    with naming(target):
        try:
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def write_json(path: PathLike, content: Mapping[str, Any], indent: int | None = 1) -> None:
    write_text(path, json.dumps(content, indent=indent, allow_nan=False) + "\n")


def stamp(kind: str, version: int) -> dict[str, Any]:
    """The entries that open each stored file."""
    return {"format": f"star-airfl {kind}", "format_version": version}


def parse_stamped(text: str | bytes, source: PathLike, kind: str, version: int) -> dict[str, Any]:
    """Parse JSON that carries the stamp of this kind, at this version or an older one."""
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{source} is damaged or is no star-airfl {kind} file: {error}") from None
    if not isinstance(content, dict) or content.get("format") != f"star-airfl {kind}":
        raise ValueError(f"{source} is no star-airfl {kind} file.")
    if content.get("format_version") not in range(1, version + 1):
        raise ValueError(
            f"{source} has {kind} format {content.get('format_version')!r}, and this release "
            f"reads up to format {version}. Upgrade star-airfl."
        )
    return content


def read_stamped(path: PathLike, kind: str, version: int) -> dict[str, Any]:
    return parse_stamped(Path(path).read_bytes(), path, kind, version)


def differences(saved: Mapping[str, Any], now: Mapping[str, Any]) -> str:
    """Say how two sets of settings differ. Empty if they do not."""
    saved, now = json.loads(json.dumps([saved, now]))
    return "; ".join(
        f"{key} is {now.get(key)!r} here but was {saved.get(key)!r}"
        for key in {**saved, **now}
        if saved.get(key) != now.get(key)
    )
