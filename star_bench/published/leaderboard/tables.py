"""The tables' result files: measuring those that are missing, and reading them."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from agents.training.settings import TrainSettings
from star_bench.comparison import prepare
from star_bench.intervals import Estimate, lead_estimate, mean_estimate
from star_bench.published.leaderboard.entries import TABLES, Entry, Table
from star_bench.results import Results, compact, load_results
from star_bench.run.jobs import Runner
from star_bench.run.training import Trial, agents_of, train_and_score
from star_bench.suites.results import describe
from star_bench.sweeps.grid import point_text
from star_env import EVALUATION_SEEDS
from star_env.plumbing.arrays import Floats

Stored = dict[str, dict[str, Results]]
"""By the table's slug and the entry's name."""

_PUBLISHED_METRICS = "return", "feasible", "bound_ratio", "decision_seconds", "control_seconds"


def result_file(results: Path, table: Table, entry: Entry) -> Path:
    return results / table.slug / f"{entry.slug}.json"


def published(results: Results) -> Results:
    """Only what the leaderboard shows, since its files are committed."""
    rows = [
        replace(row, metrics={k: own for k, own in row.metrics.items() if k in _PUBLISHED_METRICS})
        for row in results.rows
    ]
    return compact(replace(results, rows=rows, references=[]))


def _runs(table: Table, entry: Entry, work: Path) -> dict[Path, TrainSettings]:
    if entry.training is None:
        return {}
    run = f"{entry.training.algorithm}-{entry.training.steps}"  # An untrained entry shares it.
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
        published(played).save(result_file(results, table, entry))


def load(results: Path) -> Stored:
    return {
        table.slug: {
            entry.name: load_results(file)
            for entry in table.entries
            if (file := result_file(results, table, entry)).exists()
        }
        for table in TABLES
    }


def _metric(results: Results, name: str) -> Floats:
    """[training seeds, episodes]."""
    return np.array([row.metrics[name] for row in results.rows])


def _columns(name: str, estimate: Estimate) -> dict[str, float]:
    return {name: estimate.mean, f"{name}_low": estimate.low, f"{name}_high": estimate.high}


def lead(results: Results, baseline: Results) -> Estimate:
    """The paired difference in return, on the episodes that both played."""
    common = min(len(results.seeds), len(baseline.seeds))
    own, other = (_metric(one, "return")[:, :common] for one in (results, baseline))
    return lead_estimate(own, other)


def _record(results: Results, baseline: Results | None) -> dict[str, Any]:
    record: dict[str, Any] = {"episodes": len(results.seeds)}
    record |= _columns("return", mean_estimate(_metric(results, "return")))
    if baseline is not None and baseline is not results:
        record |= _columns("lead", lead(results, baseline))
    seconds = [row.training["cpu_seconds"] for row in results.rows if "cpu_seconds" in row.training]
    notes = (note for row in results.rows for note in row.notes)
    return (
        record
        | {"bound_ratio": float(_metric(results, "bound_ratio").mean())}
        | describe(results.rows)
        | {
            "training_cpu_seconds": float(np.mean(seconds)) if seconds else None,
            "inexact_solves": any(note.startswith("Seed") for note in notes),
        }
    )


def records(stored: Stored) -> list[dict[str, Any]]:
    """A row for each entry of each table. One that is not measured has no numbers."""
    lines = []
    for table in TABLES:
        own = stored[table.slug]
        for entry in table.entries:
            line = {
                "table": table.slug,
                "env": table.env,
                "keywords": point_text(table.keywords),
                "policy": entry.name,
                "lead_over": table.against,
            }
            if entry.name in own:
                line |= _record(own[entry.name], own.get(table.against))
            lines.append(line)
    return lines
