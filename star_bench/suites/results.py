"""A policy's results on the suite, their statistics, and their file."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from star_bench.intervals import jackknife_estimate, task_means
from star_bench.results import Results, Row, from_stored, opened, to_stored
from star_bench.suites.references import reference_returns
from star_bench.suites.tasks import (
    BEST_RETURN,
    ELEMENTS,
    POWERS,
    POWERS_CONTROLS,
    SCALES,
    STANDARD_BUDGET,
    SUITE,
    SUITE_VERSION,
)
from star_env.plumbing.arrays import Floats
from star_env.plumbing.files import PathLike, stamp, write_json

SUITE_FORMAT = 3
SUITE_FILE = "suite.json"
UNTRAINED_FILE = "suite-untrained.json"
UNTRAINED_SUFFIX = ", untrained"

_UNPLAYED = np.full((1, 1), np.nan)


def interquartile_mean(scores: Floats) -> Floats:
    """The mean of the middle half of scores [..., runs, tasks], as rliable's `aggregate_iqm`."""
    ranked = np.sort(scores.reshape(*scores.shape[:-2], -1), axis=-1)
    cut = ranked.shape[-1] // 4
    mean: Floats = ranked[..., cut : ranked.shape[-1] - cut].mean(axis=-1)
    return mean


def percent_of(returns: Floats | float, reference: Floats | float) -> Floats:
    """100 · the reference's loss / the loss, from mean returns. A failure's NaN gives 0."""
    return np.asarray(np.nan_to_num(100 * (reference / np.minimum(returns, BEST_RETURN))))


def _geometric_mean(values: Floats) -> float:
    return float(np.exp(np.log(values).mean())) if values.all() else 0.0


def _median(rows: Sequence[Row], metric: str) -> float | None:
    values = [value for row in rows for value in row.metrics.get(metric, ())]
    return float(np.median(values)) if values else None


def _returns(rows: Sequence[Row]) -> Floats:
    """[runs, episodes]."""
    return np.array([row.metrics["return"] for row in rows])


def describe(rows: Sequence[Row]) -> dict[str, Any]:
    """What one policy's runs achieved, and what it took. Runs that failed are only counted."""
    finished = [row for row in rows if not row.failures]
    steps = [row.training_steps for row in finished if row.training_steps is not None]
    return {
        "return": float(_returns(finished).mean()),
        "feasible": float(np.mean([row.mean("feasible") for row in finished])),
        "causal": all(row.causal for row in finished),
        "control": ", ".join(dict.fromkeys(row.control for row in finished)),
        "aids": ", ".join(dict.fromkeys(aid for row in finished for aid in row.aids)),
        "training_steps": max(steps, default=None),
        "trained_on": "; ".join(dict.fromkeys(filter(None, (row.trained_on for row in finished)))),
        "runs_solver": any(row.runs_solver for row in finished),
        "decision_seconds": _median(finished, "decision_seconds"),
        "control_seconds": _median(finished, "control_seconds"),
        "runs": len(rows),
        "failed_runs": len(rows) - len(finished),
    }


@dataclass(frozen=True)
class Suite:
    """One entry's results on the suite.

    Its score is `percent`. The released scales are `scores`, `mean` and `iqm`. On those a task that
    was not played, and a run that failed, score −100; in version 1, 0.

    Attributes:
        name: What the entry is called.
        played: For each task that was played, a row for each run. A run is one training seed.
        not_played: For each other task, why not.
        version: That of the released scale. All have the same tasks, so `dataclasses.replace`
            scores the same returns on another.
        sources: For each task whose policies can be loaded again, the spec of each run. The path
            of an agent that the suite trained is relative to the suite's folder.
        checked_runs: Of how many runs, over all tasks, the leaderboard played episodes again.
    """

    name: str
    played: dict[str, Results]
    not_played: dict[str, str] = field(default_factory=dict)
    version: int = SUITE_VERSION
    sources: dict[str, list[str]] = field(default_factory=dict)
    checked_runs: int = 0

    @property
    def runs(self) -> int:
        """The most runs on any task. A task with one counts it that many times."""
        return max((len(results.rows) for results in self.played.values()), default=1)

    @property
    def track(self) -> str:
        """It is "powers" if the environment sets the elements on any task, and else "elements"."""
        return POWERS if any(row.control in POWERS_CONTROLS for row in self._rows()) else ELEMENTS

    @property
    def over_budget(self) -> bool:
        """Whether any run trained for more than the standard 200,000 steps."""
        return any((row.training_steps or 0) > STANDARD_BUDGET for row in self._rows())

    def _rows(self) -> list[Row]:
        return [row for results in self.played.values() for row in results.rows]

    def _tables(self) -> list[Floats]:
        """Each task's returns [runs, episodes]."""
        played = self.played
        return [_returns(played[task].rows) if task in played else _UNPLAYED for task in SUITE]

    def _reference_tables(self) -> list[Floats]:
        played = self.played
        return [
            reference_returns(task, played[task])[None] if task in played else _UNPLAYED
            for task in SUITE
        ]

    def percent(self) -> Floats:
        """The matrix [runs, tasks] of 100 · the reference solver's loss / the run's loss.

        A loss is minus the mean return, and both are taken on the same episodes. A task that was
        not played, and a run that failed, count 0.
        """
        return percent_of(task_means(self._tables()), task_means(self._reference_tables()))

    def headline(self) -> float:
        """The geometric mean of `percent`. It is 0 unless each run played all six tasks."""
        return _geometric_mean(self.percent())

    def headline_interval(self) -> tuple[float, float]:
        """The headline's 95% interval over training seeds and episodes."""
        if not self.headline():
            return 0.0, 0.0
        estimate = jackknife_estimate(
            lambda own, reference: np.log(percent_of(own, reference)).mean(axis=(-2, -1)),
            self._tables(),
            self._reference_tables(),
        )
        return float(np.exp(estimate.low)), float(np.exp(estimate.high))

    def _scores(self, means: Floats) -> Floats:
        """The released scale, for mean returns whose last axis is the tasks."""
        scale = SCALES[self.version]
        by_task = [scale.score(task, means[..., i]) for i, task in enumerate(SUITE.values())]
        return np.stack(by_task, axis=-1)

    def scores(self) -> Floats:
        """The matrix [runs, tasks] on the released scale, as rliable takes it."""
        return self._scores(task_means(self._tables()))

    def mean(self) -> float:
        """The mean of the scores over all runs and tasks."""
        return float(self.scores().mean())

    def iqm(self) -> float:
        """The interquartile mean of the scores over all runs and tasks."""
        return float(interquartile_mean(self.scores()))

    def _interval(self, aggregate: Callable[[Floats], Floats]) -> tuple[float, float]:
        estimate = jackknife_estimate(lambda means: aggregate(self._scores(means)), self._tables())
        return estimate.low, estimate.high

    def interval(self) -> tuple[float, float]:
        """The 95% interval of `iqm` over training seeds and episodes."""
        return self._interval(interquartile_mean)

    def mean_interval(self) -> tuple[float, float]:
        """The 95% interval of `mean` over training seeds and episodes."""
        return self._interval(lambda scores: scores.mean(axis=(-2, -1)))

    def records(self) -> list[dict[str, Any]]:
        """Rows for `pandas.DataFrame`: each task's percent, return, control, steps, time and more.

        A task's percent is the geometric mean over its runs.
        """
        columns = zip(SUITE, self.scores().mean(axis=0), self.percent().T, strict=True)
        return [
            {"task": task, "played": task in self.played, "score": float(score)}
            | {"percent": _geometric_mean(percents)}
            | (describe(self.played[task].rows) if task in self.played else {})
            for task, score, percents in columns
        ]

    def save(self, path: PathLike) -> None:
        """Write the JSON file that `load_suite` and the leaderboard read.

        Its `summary` is for other readers. Ours work the scores out again from the returns.
        """
        summary = {"track": self.track, "headline": self.headline()}
        summary |= {"mean": self.mean(), "iqm": self.iqm(), "tasks": self.records()}
        content = {
            "suite_version": self.version,
            "name": self.name,
            "summary": summary,
            "played": {task: to_stored(results) for task, results in self.played.items()},
            "not_played": self.not_played,
            "sources": self.sources,
            "checked_runs": self.checked_runs,
        }
        write_json(path, stamp("suite", SUITE_FORMAT) | content, indent=None)


def load_suite(path: PathLike) -> Suite:
    """Read a suite.json, given the file or its folder."""
    with opened(path, "suite", SUITE_FORMAT, run="suite") as stored:
        if (version := stored["suite_version"]) not in SCALES:
            raise ValueError(
                f"{path} is of suite version {version!r}, which is unknown. Upgrade star-airfl."
            )
        return Suite(
            name=str(stored["name"]),
            played={task: from_stored(one) for task, one in stored["played"].items()},
            not_played=dict(stored["not_played"]),
            version=version,
            sources={task: [*map(str, own)] for task, own in stored.get("sources", {}).items()},
            checked_runs=operator.index(stored.get("checked_runs", 0)),
        )
