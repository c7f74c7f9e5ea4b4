"""What an entry must pass to join the leaderboard."""

import contextlib
import json
from pathlib import Path

import numpy as np

from star_bench.comparison import compare
from star_bench.policies import parse
from star_bench.results import Row
from star_bench.run.jobs import digest
from star_bench.suites.references import reference_returns
from star_bench.suites.results import Suite
from star_bench.suites.tasks import SUITE
from star_env import EVALUATION_SEEDS, Scenario, scenario_of
from star_env.plumbing import checks
from star_env.plumbing.arrays import Floats
from star_env.plumbing.files import differences
from star_env.scenario import DEFAULTS

_WITHOUT_CODE = "reference", "agent", "plan"
_TOLERANCE = 0.05  # A search can end elsewhere on another machine's arithmetic.
_ROUNDING = 1e-4


def check_official(entry: Suite) -> None:
    """Raise ValueError unless it was played on the suite's own episodes, to possible returns."""
    if not entry.played or sorted([*entry.played, *entry.not_played]) != sorted(SUITE):
        raise ValueError(
            f"It must account for the tasks {', '.join(SUITE)}, and play at least one."
        )
    for name, results in entry.played.items():
        task = SUITE[name]
        scenario = scenario_of(task.env)
        if results.seeds != list(EVALUATION_SEEDS[: task.episodes]):
            raise ValueError(
                f"Its task {name} was not played on the {task.episodes} seeds from "
                f"{EVALUATION_SEEDS[0]} on. Run the suite without --episodes or --seed."
            )
        own = json.loads(json.dumps(DEFAULTS)) | dict(results.scenario)
        if changed := differences(own | {"wrapper": results.wrapper}, scenario.keywords()):
            raise ValueError(f"Its task {name} was played in another scenario: {changed}.")
        if len(results.rows) not in (1, entry.runs):
            raise ValueError(
                f"Its task {name} has {len(results.rows)} runs, where 1 or {entry.runs} fit."
            )
        if failures := results.failures():
            raise ValueError(f"A run failed on its task {name}. {failures[0]}")
        for row in results.rows:
            _check_possible(name, row, scenario)


def _check_possible(task: str, row: Row, scenario: Scenario) -> None:
    """Noise-free FL returns 0, and each infeasible round costs at least its penalty."""
    shape = (SUITE[task].episodes,)
    returns, feasible = (
        checks.finite_array(f"The {metric} of task {task}", row.metrics.get(metric), shape)
        for metric in ("return", "feasible")
    )
    if ((feasible < 0) | (feasible > 1)).any():
        raise ValueError(f"Its task {task} has a feasible share outside 0 to 1.")
    ceiling = -(1 - feasible) * scenario.rounds * scenario.infeasible_penalty
    for episode in np.flatnonzero(returns >= ceiling * (1 - _ROUNDING)):
        raise ValueError(
            f"Its return of {returns[episode]:g} on task {task}, seed {EVALUATION_SEEDS[episode]}, "
            f"is impossible. With {feasible[episode]:.1%} feasible rounds it must be below "
            f"{ceiling[episode]:zg}. Run the suite again."
        )


def replay(entry: Suite, folder: Path, trust: bool) -> tuple[int, list[str]]:
    """Play two episodes of each run again. Raise ValueError if they contradict the entry.

    Returns:
        The number of runs that were played again, and for each other run the reason why not.
    """
    checked_runs = 0
    obstacles = []
    for task, results in entry.played.items():
        specs = dict(enumerate(entry.sources.get(task, [])))
        for run, row in enumerate(results.rows):
            episodes = _telling_episodes(row, reference_returns(task, results))
            try:
                again = _played_again(specs.get(run, ""), task, episodes, folder, trust)
            except (ValueError, OSError, ImportError) as error:
                obstacles.append(f"Its policy for {task} cannot be played here. {error}")
            else:
                _check_same(task, row, episodes, again)
                checked_runs += 1
    return checked_runs, obstacles


def _telling_episodes(row: Row, reference: Floats) -> list[int]:
    """The one in which it did best against the reference, and one that all its returns pick."""
    returns = row.metrics["return"]
    return sorted({int(np.argmax(reference / returns)), int(digest(returns), 16) % len(returns)})


def _played_again(
    spec: str, task: str, episodes: list[int], folder: Path, trust: bool
) -> list[Row]:
    """The suite's own agents lie in its folder. Other paths start where the command runs."""
    if not spec:
        raise ValueError("The entry does not say where it is.")
    target = parse(spec).target
    with contextlib.chdir(folder if (folder / target).is_file() else Path.cwd()):
        if not (trust or parse(spec).kind in _WITHOUT_CODE):
            raise ValueError(f"{spec} runs code. If you trust it, pass --trust.")
        seeds = [EVALUATION_SEEDS[episode] for episode in episodes]
        played = [
            compare({task: spec}, SUITE[task].env, episodes=1, seed=seed, progress=False)
            for seed in seeds
        ]
    for failure in (failure for results in played for failure in results.failures()):
        raise ValueError(failure)
    return [results[task] for results in played]


def _check_same(task: str, row: Row, episodes: list[int], again: list[Row]) -> None:
    for episode, own in zip(episodes, again, strict=True):
        stored, played = row.metrics["return"][episode], own.mean("return")
        if abs(stored - played) > _TOLERANCE * abs(played):
            raise ValueError(
                f"On task {task}, seed {EVALUATION_SEEDS[episode]}, it says {stored:.4g}, but its "
                f"policy returns {played:.4g} here. Run the suite again."
            )
        hidden = (row.causal and not own.causal) or (own.runs_solver and not row.runs_solver)
        if hidden or own.control != row.control:
            raise ValueError(
                f"On task {task}, its policy does not play as it says: the control, the use of a "
                "solver or the use of the future differs. Run the suite again."
            )
