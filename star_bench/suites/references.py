"""The reference solvers' returns, on whichever episodes an entry played.

Those on the evaluation episodes ship in references.json, so that an entry need not play them.
When a reference solver changes, `python -m star_bench.suites.references` writes that file again.
"""

import json
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np

from star_bench.comparison import compare
from star_bench.results import Results, compact
from star_bench.suites.tasks import SUITE
from star_env import EVALUATION_SEEDS
from star_env.plumbing.arrays import Floats
from star_env.plumbing.files import write_json

REFERENCE = "reference solver"
"""The name of its row."""

_FILE = Path(__file__).with_suffix(".json")


@cache
def _pinned() -> dict[str, dict[int, float]]:
    stored = json.loads(_FILE.read_bytes())
    return {task: dict(zip(EVALUATION_SEEDS, own, strict=False)) for task, own in stored.items()}


def pinned_returns(task: str, seeds: Sequence[int]) -> list[float] | None:
    """None unless all the seeds are among the task's evaluation episodes."""
    by_seed = _pinned()[task]
    return [by_seed[seed] for seed in seeds] if by_seed.keys() >= {*seeds} else None


@cache
def _played_returns(task: str, first_seed: int, episodes: int) -> list[float]:
    solver, env = SUITE[task].reference_solver, SUITE[task].env
    results = compare([solver], env, episodes=episodes, seed=first_seed, progress=False)
    return compact(results)[solver].metrics["return"]


def reference_returns(task: str, results: Results) -> Floats:
    """One for each of the results' seeds. A trial stored without them has them played now."""
    stored = (row.metrics["return"] for row in results.references if row.name == REFERENCE)
    known = pinned_returns(task, results.seeds) or next(stored, None)
    return np.array(known or _played_returns(task, results.seeds[0], len(results.seeds)))


if __name__ == "__main__":
    first = EVALUATION_SEEDS[0]
    returns = {name: _played_returns(name, first, task.episodes) for name, task in SUITE.items()}
    write_json(_FILE, returns, indent=None)
