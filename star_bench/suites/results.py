"""A policy's results on the suite, their statistics, and their file."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from star_bench.results import Results, Row, from_stored, to_stored
from star_bench.suites.tasks import SCALES, SUITE, SUITE_VERSION
from star_env import EVALUATION_SEEDS, scenario_of
from star_env.plumbing import checks
from star_env.plumbing.arrays import Floats
from star_env.plumbing.files import PathLike, differences, read_stamped, stamp, write_json
from star_env.scenario import DEFAULTS

SUITE_FORMAT = 2
SUITE_FILE = "suite.json"
UNTRAINED_FILE = "suite-untrained.json"
UNTRAINED_SUFFIX = ", untrained"

_RESAMPLES = 5000


def interquartile_mean(scores: Floats) -> Floats:
    """The mean of the middle half of scores [..., runs, tasks], as rliable's `aggregate_iqm`."""
    ranked = np.sort(scores.reshape(*scores.shape[:-2], -1), axis=-1)
    cut = ranked.shape[-1] // 4
    mean: Floats = ranked[..., cut : ranked.shape[-1] - cut].mean(axis=-1)
    return mean


def _middle_95(samples: Floats) -> tuple[float, float]:
    low, high = np.percentile(samples, [2.5, 97.5])
    return float(low), float(high)


def _returns(rows: Sequence[Row]) -> Floats:
    """[runs, episodes]."""
    return np.array([row.metrics["return"] for row in rows])


def describe(rows: Sequence[Row]) -> dict[str, Any]:
    """What one policy's runs achieved, and what it took. Runs that failed are only counted."""
    finished = [row for row in rows if not row.failures]
    times = [value for row in finished for value in row.metrics.get("decision_seconds", ())]
    steps = [row.training_steps for row in finished if row.training_steps is not None]
    return {
        "return": float(_returns(finished).mean()),
        "feasible": float(np.mean([row.mean("feasible") for row in finished])),
        "causal": all(row.causal for row in finished),
        "control": ", ".join(dict.fromkeys(row.control for row in finished)),
        "aids": ", ".join(dict.fromkeys(aid for row in finished for aid in row.aids)),
        "training_steps": max(steps, default=None),
        "decision_seconds": float(np.median(times)) if times else None,
        "runs": len(rows),
        "failed_runs": len(rows) - len(finished),
    }


@dataclass(frozen=True)
class Suite:
    """One entry's results on the suite.

    A task that was not played, and a run that failed, score −100; in version 1, 0.

    Attributes:
        name: What the entry is called.
        played: For each task that was played, a row for each run. A run is one training seed.
        not_played: For each other task, why not.
        version: That of the scale. All have the same tasks, so `dataclasses.replace` scores the
            same returns on another.
    """

    name: str
    played: dict[str, Results]
    not_played: dict[str, str] = field(default_factory=dict)
    version: int = SUITE_VERSION

    @property
    def runs(self) -> int:
        """The most runs on any task. A task with one counts it that many times."""
        return max((len(results.rows) for results in self.played.values()), default=1)

    def _score(self, task: str, returns: Floats) -> Floats:
        """Of the mean over the episodes, which are the last axis."""
        return SCALES[self.version].score(SUITE[task], returns.mean(axis=-1))

    def scores(self) -> Floats:
        """The matrix [runs, tasks] that rliable takes."""
        scores = np.full((self.runs, len(SUITE)), SCALES[self.version].missing, float)
        for i, task in enumerate(SUITE):
            if task in self.played:
                scores[:, i] = self._score(task, _returns(self.played[task].rows))
        return scores

    def mean(self) -> float:
        """The mean of the scores over all runs and tasks: the headline since version 2."""
        return float(self.scores().mean())

    def iqm(self) -> float:
        """The interquartile mean of the scores over all runs and tasks."""
        return float(interquartile_mean(self.scores()))

    def _resampled(self) -> Floats:
        """Scores [resamples, runs, tasks]."""
        scores = self.scores()
        generator = np.random.default_rng(0)
        picks = generator.integers(self.runs, size=(_RESAMPLES, *scores.shape))
        samples = np.take_along_axis(scores[None], picks, axis=1)
        for i, task in enumerate(SUITE):
            if self.runs == 1 and task in self.played:
                (returns,) = _returns(self.played[task].rows)
                drawn = generator.choice(returns, (_RESAMPLES, len(returns)))
                samples[:, 0, i] = self._score(task, drawn)
        return samples

    def interval(self) -> tuple[float, float]:
        """The IQM's 95% stratified bootstrap interval, which resamples the runs within each task.

        A single run would give no width, so then each task's episodes are resampled.
        """
        return _middle_95(interquartile_mean(self._resampled()))

    def mean_interval(self) -> tuple[float, float]:
        """The same for the mean."""
        return _middle_95(self._resampled().mean(axis=(1, 2)))

    def records(self) -> list[dict[str, Any]]:
        """Rows for `pandas.DataFrame`: each task's score, return, control, steps, time and more."""
        return [
            {"task": task, "played": task in self.played, "score": float(score)}
            | (describe(self.played[task].rows) if task in self.played else {})
            for task, score in zip(SUITE, self.scores().mean(axis=0), strict=True)
        ]

    def save(self, path: PathLike) -> None:
        """Write the JSON file that `load_suite` and the leaderboard read.

        Its `summary` is for other readers. Ours work the scores out again from the returns.
        """
        content = {
            "suite_version": self.version,
            "name": self.name,
            "summary": {"mean": self.mean(), "iqm": self.iqm(), "tasks": self.records()},
            "played": {task: to_stored(results) for task, results in self.played.items()},
            "not_played": self.not_played,
        }
        write_json(path, stamp("suite", SUITE_FORMAT) | content, indent=None)


def load_suite(path: PathLike) -> Suite:
    """Read a suite.json, given the file or its folder."""
    file = Path(path) / SUITE_FILE if Path(path).is_dir() else path
    stored = read_stamped(file, "suite", SUITE_FORMAT)
    try:
        if (version := stored["suite_version"]) not in SCALES:
            raise ValueError(
                f"{file} is of suite version {version!r}, which is unknown. Upgrade star-airfl."
            )
        played = {task: from_stored(one, file) for task, one in stored["played"].items()}
        return Suite(str(stored["name"]), played, dict(stored["not_played"]), version)
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{file} is damaged: {error!r}. Run the suite again.") from None


def check_official(suite: Suite) -> None:
    """Raise ValueError unless the entry was played on the suite's tasks, seeds and scenarios."""
    if not suite.played or sorted([*suite.played, *suite.not_played]) != sorted(SUITE):
        raise ValueError(
            f"It must account for the tasks {', '.join(SUITE)}, and play at least one."
        )
    for name, results in suite.played.items():
        task = SUITE[name]
        if results.seeds != list(EVALUATION_SEEDS[: task.episodes]):
            raise ValueError(
                f"Its task {name} was not played on the {task.episodes} seeds from "
                f"{EVALUATION_SEEDS[0]} on. Run the suite without --episodes or --seed."
            )
        own = (
            json.loads(json.dumps(DEFAULTS)) | dict(results.scenario) | {"wrapper": results.wrapper}
        )
        if changed := differences(own, scenario_of(task.env).keywords()):
            raise ValueError(f"Its task {name} was played in another scenario: {changed}.")
        if len(results.rows) not in (1, suite.runs):
            raise ValueError(
                f"Its task {name} has {len(results.rows)} runs, where 1 or {suite.runs} fit."
            )
        if failures := results.failures():
            raise ValueError(f"A run failed on its task {name}. {failures[0]}")
        for row, metric in product(results.rows, ("return", "feasible")):
            checks.finite_array(
                f"The {metric} of task {name}", row.metrics.get(metric), (task.episodes,)
            )
