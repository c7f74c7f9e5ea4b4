"""The suite's table, and the files behind it: ours, and those that users add."""

import math
import re
from pathlib import Path

import star_bench
from star_bench.published.leaderboard.entries import SUITE_ENTRIES
from star_bench.report.tables import markdown, printable
from star_bench.run.jobs import Runner, digest
from star_bench.suites.results import Suite, check_official, load_suite
from star_bench.suites.tasks import SUITE, SUITE_VERSION


def suite_file(folder: Path, name: str) -> Path:
    """A name that is more than plain words gets a digest, since its slug may say little."""
    slug = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[:60]
    plain = re.fullmatch(r"[a-z0-9][a-z0-9 ,-]{0,59}", name)
    return folder / f"{slug if plain else f'{slug}-{digest(name)[:8]}'.lstrip('-')}.json"


def add(file: Path, folder: Path, overwrite: bool) -> Path:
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
    if present != entry and not overwrite:
        raise FileExistsError(
            f"{target} has another entry of that name. Run the suite with another --name, or "
            "pass --overwrite."
        )
    entry.save(target)
    return target


def measure(name: str, folder: Path, work: Path, runner: Runner) -> None:
    out, how = suite_file(work / "suite", name).with_suffix(""), SUITE_ENTRIES[name]
    star_bench.suite(**how, name=name, out=out, workers=runner.workers, scheduler=runner.scheduler)
    add(out, folder, overwrite=True)


def _line(entry: Suite) -> list[str]:
    (low, high), records = entry.interval(), entry.records()
    future = not all(record.get("causal", True) for record in records)
    return [
        re.sub(r"([\\`*_<>\[\]{}&$~])", r"\\\1", printable(entry.name))
        + " (sees the future)" * future,
        f"{entry.iqm():z.1f} [{low:z.1f}, {high:z.1f}]",
        str(entry.runs),
        *(
            f"{record['score']:z.0f} ({math.floor(100 * record['feasible'] + 1e-6)}%)"
            if record["played"]
            else "not played"
            for record in records
        ),
    ]


def table(folder: Path) -> str:
    entries = [load_suite(file) for file in sorted(folder.glob("*.json"))]
    current = sorted(
        (one for one in entries if one.version == SUITE_VERSION), key=lambda one: -one.iqm()
    )
    return markdown([["Entry", "IQM", "Runs", *SUITE], *map(_line, current)])
