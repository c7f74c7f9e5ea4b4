"""Producing the result files that are missing."""

from dataclasses import replace
from pathlib import Path

from agents.training.settings import TrainSettings
from star_bench.comparison import prepare
from star_bench.published.leaderboard.entries import Entry, Table
from star_bench.results import compact
from star_bench.run.jobs import Runner
from star_bench.run.training import Trial, agents_of, train_and_score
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


def _trial(table: Table, entry: Entry, work: Path) -> Trial:
    episodes = entry.episodes or table.episodes
    return Trial(
        agents_of(_runs(table, entry, work), "seed {seed}", entry.file),
        lambda agents: prepare(
            agents or [entry.name], table.env, episodes, EVALUATION_SEEDS[0], table.keywords
        ),
    )


def measure(missing: list[tuple[Table, Entry]], results: Path, work: Path, runner: Runner) -> None:
    """Training goes on from its checkpoints, and finished episodes are not played again."""
    for table, entry in missing:
        label = f"{table.slug}: {entry.name}"
        trials = [_trial(table, entry, work)]
        (played,) = train_and_score(label, trials, runner, work / "episodes", tolerant=False)
        compact(played).save(result_file(results, table.slug, entry.slug))
