"""The files of the suite's entries: ours, and those that users add."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import star_bench
from star_bench.published.leaderboard.checks import check_official, replay
from star_bench.published.leaderboard.entries import SUITE_ENTRIES
from star_bench.published.leaderboard.tables import published
from star_bench.report.tables import printable
from star_bench.run.jobs import Runner, digest
from star_bench.run.training import Training
from star_bench.suites.results import SUITE_FILE, UNTRAINED_FILE, Suite, load_suite
from star_bench.suites.tasks import SUITE, SUITE_VERSION


def suite_file(folder: Path, name: str) -> Path:
    """A name that is more than plain words gets a digest, since its slug may say little."""
    slug = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[:60]
    plain = re.fullmatch(r"[a-z0-9][a-z0-9 ,-]{0,59}", name)
    return folder / f"{slug if plain else f'{slug}-{digest(name)[:8]}'.lstrip('-')}.json"


def _current(entry: Suite) -> Suite:
    """As it is published: on the latest scale, and without the paths of its policies."""
    played = {task: published(results) for task, results in entry.played.items()}
    return replace(entry, played=played, version=SUITE_VERSION, sources={})


def _check_place(entry: Suite, target: Path, overwrite: bool) -> None:
    present = load_suite(target) if target.exists() else entry
    if present.name != entry.name:
        raise FileExistsError(
            f"{target} holds {present.name!r}, whose name is too like {entry.name!r}. Run the "
            "suite with another --name."
        )
    if _current(present).played != _current(entry).played and not overwrite:
        raise FileExistsError(
            f"{target} has another entry of that name. Run the suite with another --name, or "
            "pass --overwrite."
        )


def add(path: Path, folder: Path, overwrite: bool, trust: bool = False) -> list[str]:
    """Add a suite's file or folder, with the untrained agents' file if one lies beside it.

    Returns:
        A sentence for each file, which says whether its episodes were checked.
    """
    files = [path / SUITE_FILE if path.is_dir() else path]
    untrained = files[0].with_name(UNTRAINED_FILE)
    if files[0].name == SUITE_FILE and untrained.exists():
        files.append(untrained)
    accepted = {}
    lines = []
    for file in files:
        entry = load_suite(file)
        target = suite_file(folder, entry.name)
        try:
            check_official(entry)
            _check_place(entry, target, overwrite)
            checked_runs, obstacles = replay(entry, file.parent, trust)
        except ValueError as error:
            raise ValueError(f"{file} cannot join the leaderboard. {error}") from None
        accepted[target] = replace(_current(entry), checked_runs=checked_runs)
        count = f"{checked_runs} of its {checked_runs + len(obstacles)} runs were checked."
        lines.append(printable(" ".join([f"Added {target}.", count, *obstacles[:1]])))
    for target, entry in accepted.items():
        entry.save(target)
    return lines


def joined(parts: Sequence[Suite]) -> Suite:
    """One entry, from parts that played different tasks."""
    played = {task: part.played[task] for task in SUITE for part in parts if task in part.played}
    sources = {task: specs for part in parts for task, specs in part.sources.items()}
    not_played = {task: why for task, why in parts[0].not_played.items() if task not in played}
    return replace(parts[0], played=played, not_played=not_played, sources=sources)


def measure(name: str, folder: Path, work: Path, runner: Runner) -> None:
    """Each task runs in a folder of its own, since its training may differ from the others'."""
    out = suite_file(work / "suite", name).with_suffix("")
    parts: dict[str, list[Suite]] = {}
    for task, player in SUITE_ENTRIES[name].items():
        trains = isinstance(player, Training)
        star_bench.suite(
            policy=None if isinstance(player, Training) else player,
            train=player if trains else None,
            name=name,
            tasks=[task],
            out=out / task,
            workers=runner.workers,
            scheduler=runner.scheduler,
        )
        for file in (SUITE_FILE, UNTRAINED_FILE) if trains else (SUITE_FILE,):
            part = load_suite(out / task / file)
            specs = [f"{task}/{spec}" if trains else spec for spec in part.sources[task]]
            parts.setdefault(file, []).append(replace(part, sources={task: specs}))
    for file, own in parts.items():
        joined(own).save(out / file)
    add(out, folder, overwrite=True)


def load(folder: Path) -> dict[str, Suite]:
    """The entries by their names, the best first."""
    entries = [_current(load_suite(file)) for file in sorted(folder.glob("*.json"))]
    return {entry.name: entry for entry in sorted(entries, key=Suite.headline, reverse=True)}


def records(entries: dict[str, Suite]) -> list[dict[str, Any]]:
    """A row for each entry and task."""
    return [
        {"entry": name, "track": entry.track, "headline": entry.headline() or None}
        | {"checked_runs": entry.checked_runs, "mean": entry.mean(), "iqm": entry.iqm()}
        | record
        for name, entry in entries.items()
        for record in entry.records()
    ]
