"""A policy's results on the suite, their statistics, and their file."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from star_bench.report.tables import Cells, percent, printable
from star_bench.results import Results, from_stored, to_stored
from star_bench.suites.tasks import SUITE_VERSION, VERSIONS
from star_env import EVALUATION_SEEDS, scenario_of
from star_env.plumbing import checks
from star_env.plumbing.arrays import Floats
from star_env.plumbing.files import PathLike, differences, read_stamped, stamp, write_json
from star_env.scenario import DEFAULTS

SUITE_FORMAT = 1
SUITE_FILE = "suite.json"

_RESAMPLES = 5000


def interquartile_mean(scores: Floats) -> Floats:
    """The mean of the middle half of scores [..., runs, tasks], as rliable's `aggregate_iqm`."""
    ranked = np.sort(scores.reshape(*scores.shape[:-2], -1), axis=-1)
    cut = ranked.shape[-1] // 4
    mean: Floats = ranked[..., cut : ranked.shape[-1] - cut].mean(axis=-1)
    return mean


@dataclass(frozen=True)
class Suite:
    """One entry's results on the suite.

    Attributes:
        name: What the entry is called.
        played: For each task that was played, a row for each run. A run is one training seed.
        not_played: For each other task, why not.
        version: That of the list of tasks.
    """

    name: str
    played: dict[str, Results]
    not_played: dict[str, str] = field(default_factory=dict)
    version: int = SUITE_VERSION

    def _values(self, task: str, metric: str = "return") -> Floats:
        """[runs, episodes]."""
        return np.array([row.metrics[metric] for row in self.played[task].rows])

    @property
    def runs(self) -> int:
        """The most runs on any task. A task with one counts it that many times."""
        return max((len(results.rows) for results in self.played.values()), default=1)

    def scores(self) -> Floats:
        """The matrix [runs, tasks] that rliable takes. A task that was not played scores 0."""
        tasks = VERSIONS[self.version]
        scores = np.zeros((self.runs, len(tasks)))
        for i, (name, task) in enumerate(tasks.items()):
            if name in self.played:
                scores[:, i] = task.score(self._values(name).mean(axis=1))
        return scores

    def iqm(self) -> float:
        """The interquartile mean of the scores over all runs and tasks."""
        return float(interquartile_mean(self.scores()))

    def interval(self) -> tuple[float, float]:
        """The IQM's 95% stratified bootstrap interval, which resamples the runs within each task.

        A single run would give no width, so then each task's episodes are resampled.
        """
        scores, generator = self.scores(), np.random.default_rng(0)
        picks = generator.integers(self.runs, size=(_RESAMPLES, *scores.shape))
        samples = np.take_along_axis(scores[None], picks, axis=1)
        for i, (name, task) in enumerate(VERSIONS[self.version].items()):
            if self.runs == 1 and name in self.played:
                (returns,) = self._values(name)
                samples[:, 0, i] = task.score(
                    generator.choice(returns, (_RESAMPLES, len(returns))).mean(axis=1)
                )
        low, high = np.percentile(interquartile_mean(samples), [2.5, 97.5])
        return float(low), float(high)

    def records(self) -> list[dict[str, Any]]:
        """Rows for `pandas.DataFrame`: each task's mean score, return and feasible share."""
        records = []
        for name, score in zip(VERSIONS[self.version], self.scores().mean(axis=0), strict=True):
            record: dict[str, Any] = {
                "task": name,
                "played": name in self.played,
                "score": float(score),
            }
            if name in self.played:
                record |= {
                    metric: float(self._values(name, metric).mean())
                    for metric in ("return", "feasible")
                }
                record["causal"] = all(row.causal for row in self.played[name].rows)
            records.append(record)
        return records

    def save(self, path: PathLike) -> None:
        """Write the JSON file that `load_suite` and the leaderboard read."""
        content = {
            "suite_version": self.version,
            "name": self.name,
            "played": {task: to_stored(results) for task, results in self.played.items()},
            "not_played": self.not_played,
        }
        write_json(path, stamp("suite", SUITE_FORMAT) | content, indent=None)


def load_suite(path: PathLike) -> Suite:
    """Read a suite.json, given the file or its folder."""
    file = Path(path) / SUITE_FILE if Path(path).is_dir() else path
    stored = read_stamped(file, "suite", SUITE_FORMAT)
    try:
        if (version := stored["suite_version"]) not in VERSIONS:
            raise ValueError(
                f"{file} is of suite version {version!r}, which is unknown. Upgrade star-airfl."
            )
        played = {task: from_stored(one, file) for task, one in stored["played"].items()}
        return Suite(str(stored["name"]), played, dict(stored["not_played"]), version)
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{file} is damaged: {error!r}. Run the suite again.") from None


def check_official(suite: Suite) -> None:
    """Raise ValueError unless the entry was played on today's tasks, seeds and scenarios."""
    if suite.version != SUITE_VERSION:
        raise ValueError(
            f"It is of suite version {suite.version}, not {SUITE_VERSION}. Run it again."
        )
    tasks = VERSIONS[suite.version]
    if not suite.played or sorted([*suite.played, *suite.not_played]) != sorted(tasks):
        raise ValueError(
            f"It must account for the tasks {', '.join(tasks)}, and play at least one."
        )
    for name, results in suite.played.items():
        task = tasks[name]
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
        for row in results.rows:
            for metric in ("return", "feasible"):
                checks.finite_array(
                    f"The {metric} of task {name}", row.metrics.get(metric), (task.episodes,)
                )
        if len(results.rows) not in (1, suite.runs):
            raise ValueError(
                f"Its task {name} has {len(results.rows)} runs, where 1 or {suite.runs} fit."
            )


def summary(suite: Suite) -> str:
    low, high = suite.interval()
    over = f"{suite.runs} runs" if suite.runs > 1 else "episodes"
    missing = len(suite.not_played)
    counted = (
        f" {missing} task{'s' * (missing > 1)} not played, and counted as 0." if missing else ""
    )
    interval = f"95% interval over {over} [{low:.1f}, {high:.1f}]"
    return f"Interquartile mean {suite.iqm():.1f}, {interval}.{counted}"


def cells(suite: Suite) -> Cells:
    table = [["Task", "Policy", "Score", "Return", "Feasible"]]
    for record in suite.records():
        name = record["task"]
        if record["played"]:
            rows = suite.played[name].rows
            policy = (
                printable(rows[0].name)
                + (f" and {len(rows) - 1} more" if rows[1:] else "")
                + " *" * (not record["causal"])
            )
            table.append(
                [
                    name,
                    policy,
                    f"{record['score']:.1f}",
                    f"{record['return']:.4f}",
                    percent(record["feasible"]),
                ]
            )
        else:
            table.append([name, "not played", "–", "–", "–"])
    return table
