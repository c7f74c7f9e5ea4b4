"""Entries of the suite with chosen returns."""

from dataclasses import replace

import numpy as np

import star_bench
from star_bench.suites.references import pinned_returns
from star_bench.suites.tasks import SUITE
from star_env import EVALUATION_SEEDS, scenario_of

SCENARIOS = {name: scenario_of(task.env).keywords() for name, task in SUITE.items()}


def with_returns(tables, name="mine"):
    """`tables` has each task's returns [runs, episodes]."""
    played = {}
    for (task, own), table in zip(SUITE.items(), tables, strict=True):
        metrics = ({"return": run, "feasible": [1.0] * len(run)} for run in table.tolist())
        rows = [star_bench.Row("run", "full", "", True, one) for one in metrics]
        seeds = list(EVALUATION_SEEDS[: table.shape[1]])
        played[task] = star_bench.Results(own.env, SCENARIOS[task], seeds, [], rows)
    return star_bench.Suite(name, played)


def at_percent(percents, name="mine"):
    """Each run earns its percent [runs, tasks] in every episode."""
    references = (pinned_returns(t, EVALUATION_SEEDS[: own.episodes]) for t, own in SUITE.items())
    columns = zip(np.transpose(percents), references, strict=True)
    return with_returns([np.outer(100 / own, reference) for own, reference in columns], name)


def changed(entry, task="mimo", **changes):
    """The entry with these changes to each row of one task."""
    results = entry.played[task]
    rows = [replace(row, **changes) for row in results.rows]
    return replace(entry, played=entry.played | {task: replace(results, rows=rows)})
