"""Producing the result files that are missing."""

import csv
from dataclasses import replace
from pathlib import Path

from agents.training.settings import TrainSettings
from star_bench.comparison import prepare, run_all
from star_bench.published.leaderboard.entries import Entry, Table
from star_bench.results import Row, compact
from star_bench.run.jobs import Runner
from star_bench.run.training import train_all
from star_env import EVALUATION_SEEDS


def result_file(results: Path, table_slug: str, entry_slug: str) -> Path:
    return results / table_slug / f"{entry_slug}.json"


def _runs(table: Table, entry: Entry, work: Path) -> dict[Path, TrainSettings]:
    if entry.training is None:
        return {}
    run = f"{entry.training.algorithm}-{entry.training.steps}"  # An untrained entry shares it.
    run += "".join(f"-{name}={value}" for name, value in entry.training.hyperparameters.items())
    return {
        work / "agents" / table.slug / f"{run}-{seed}": replace(entry.training, seed=seed)
        for seed in entry.seeds
    }


def _timed(row: Row, folder: Path | None) -> Row:
    if folder is None:
        return row
    with (folder / "progress.csv").open(encoding="utf-8") as file:
        *_, last = csv.DictReader(file)
    return replace(row, training=row.training | {"cpu_seconds": round(float(last["cpu_seconds"]))})


def measure(missing: list[tuple[Table, Entry]], results: Path, work: Path, runner: Runner) -> None:
    """Training goes on from its checkpoints, and finished episodes are not played again."""
    if runs := {folder: one for pair in missing for folder, one in _runs(*pair, work).items()}:
        train_all(runs, runner, resume=True)
    for table, entry in missing:
        folders = {f"seed {one.seed}": folder for folder, one in _runs(table, entry, work).items()}
        policies = {name: str(folder / entry.file) for name, folder in folders.items()}
        episodes = entry.episodes or table.episodes
        comparison = prepare(
            policies or [entry.name], table.env, episodes, EVALUATION_SEEDS[0], table.keywords
        )
        (played,) = run_all(f"{table.slug}: {entry.name}", [comparison], runner, work / "episodes")
        rows = [_timed(row, folders.get(row.name)) for row in played.rows]
        compact(replace(played, rows=rows)).save(result_file(results, table.slug, entry.slug))
