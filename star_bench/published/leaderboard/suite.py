"""The files of the suite's entries: ours, and those that users add."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import star_bench
from star_bench.published.leaderboard.entries import SUITE_ENTRIES
from star_bench.published.leaderboard.tables import published
from star_bench.run.jobs import Runner, digest
from star_bench.suites.results import SUITE_FILE, UNTRAINED_FILE, Suite, check_official, load_suite
from star_bench.suites.tasks import SUITE_VERSION


def suite_file(folder: Path, name: str) -> Path:
    """A name that is more than plain words gets a digest, since its slug may say little."""
    slug = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[:60]
    plain = re.fullmatch(r"[a-z0-9][a-z0-9 ,-]{0,59}", name)
    return folder / f"{slug if plain else f'{slug}-{digest(name)[:8]}'.lstrip('-')}.json"


def _current(entry: Suite) -> Suite:
    """As it is published, on today's scale: an entry of any version has the same returns."""
    played = {task: published(results) for task, results in entry.played.items()}
    return replace(entry, played=played, version=SUITE_VERSION)


def _checked(file: Path, folder: Path, overwrite: bool) -> Suite:
    entry = load_suite(file)
    try:
        check_official(entry)
    except ValueError as error:
        raise ValueError(f"{file} cannot join the leaderboard. {error}") from None
    target = suite_file(folder, entry.name)
    present = load_suite(target) if target.exists() else entry
    if present.name != entry.name:
        raise FileExistsError(
            f"{target} holds {present.name!r}, whose name is too like {entry.name!r}. Run the "
            "suite with another --name."
        )
    if _current(present) != _current(entry) and not overwrite:
        raise FileExistsError(
            f"{target} has another entry of that name. Run the suite with another --name, or "
            "pass --overwrite."
        )
    return _current(entry)


def add(path: Path, folder: Path, overwrite: bool) -> list[Path]:
    """Add a suite's file or folder, with the untrained agents' file if one lies beside it."""
    files = [path / SUITE_FILE if path.is_dir() else path]
    untrained = files[0].with_name(UNTRAINED_FILE)
    if files[0].name == SUITE_FILE and untrained.exists():
        files.append(untrained)
    entries = [_checked(file, folder, overwrite) for file in files]
    for entry in entries:
        entry.save(suite_file(folder, entry.name))
    return [suite_file(folder, entry.name) for entry in entries]


def measure(name: str, folder: Path, work: Path, runner: Runner) -> None:
    out = suite_file(work / "suite", name).with_suffix("")
    arguments = SUITE_ENTRIES[name] | {"name": name, "out": out}
    star_bench.suite(**arguments, workers=runner.workers, scheduler=runner.scheduler)
    add(out, folder, overwrite=True)


def load(folder: Path) -> dict[str, Suite]:
    """The entries by their names, the best first."""
    entries = [_current(load_suite(file)) for file in sorted(folder.glob("*.json"))]
    return {entry.name: entry for entry in sorted(entries, key=Suite.mean, reverse=True)}


def records(entries: dict[str, Suite]) -> list[dict[str, Any]]:
    """A row for each entry and task."""
    return [
        {"entry": name, "mean": entry.mean(), "iqm": entry.iqm()} | record
        for name, entry in entries.items()
        for record in entry.records()
    ]
