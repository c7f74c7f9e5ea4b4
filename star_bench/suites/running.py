"""Playing the suite: with one policy, with one for each task, or with agents that it trains."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from agents.training.folder import UNTRAINED
from agents.training.settings import TrainSettings
from star_bench.comparison import Comparison, Misfit, Source, failure_summary, prepare, run_all
from star_bench.results import compact
from star_bench.run.folders import claimed
from star_bench.run.jobs import Runner
from star_bench.run.training import Training, planned_runs, train_all
from star_bench.suites.results import SUITE_FILE, Suite
from star_bench.suites.tasks import SUITE, SUITE_VERSION
from star_env import EVALUATION_SEEDS
from star_env.plumbing import checks
from star_env.plumbing.files import PathLike, stamp, write_json
from star_env.scenario import CONFIG_FORMAT

UNTRAINED_FILE = "suite-untrained.json"
FAILED = "It failed: "

Runs = Source | Sequence[Source]
Entry = Runs | Mapping[str, Runs]
_Rows = dict[str, dict[str, Source]]  # For each task, a policy for each run.


def _rows(runs: Any) -> dict[str, Source]:
    listed = list(runs) if checks.is_list(runs) else [runs]
    sources = [str(one) if isinstance(one, Path) else one for one in listed]
    names = [one if isinstance(one, str) else f"run {i + 1}" for i, one in enumerate(sources)]
    if not names or len({*names}) < len(names):
        raise ValueError("A task takes one policy, or a list with one for each training seed.")
    return dict(zip(names, sources, strict=True))


def _by_task(policy: Entry, tasks: Sequence[str]) -> _Rows:
    if not isinstance(policy, Mapping):
        return {task: _rows(policy) for task in tasks}
    given = {
        checks.choice("suite task", task, [*SUITE, "*"]): runs for task, runs in policy.items()
    }
    for task in given.keys() - {*tasks, "*"}:
        checks.ignored(f"The policy for {task} has no effect, since that task is left out.")
    rows = {
        task: _rows(given.get(task, given.get("*"))) for task in tasks if {task, "*"} & given.keys()
    }
    if len({len(own) for own in rows.values()} - {1}) > 1:
        raise ValueError("Give each task the same number of runs, or one.")
    return rows


class _Tasks:
    """The chosen tasks, and why any is not played."""

    def __init__(self, names: Sequence[str] | None, episodes: int | None, seed: int) -> None:
        if isinstance(names, str):
            names = [names]
        chosen = {
            checks.choice("suite task", name, SUITE) for name in (SUITE if names is None else names)
        }
        self.names = [name for name in SUITE if name in chosen]
        self._episodes = (
            None if episodes is None else checks.whole("episodes", episodes, 1, 100_000)
        )
        self._seed = checks.whole("seed", seed, 0, 2**62)
        self.refused: dict[str, str] = {}

    def prepare(self, rows: _Rows) -> dict[str, Comparison]:
        comparisons = {}
        for name, policies in rows.items():
            task = SUITE[name]
            try:
                comparisons[name] = prepare(
                    policies, task.env, self._episodes or task.episodes, self._seed, {}
                )
            except Misfit as error:
                self.refused[name] = str(error)
        return self._some(comparisons)

    def plan_training(self, training: Training, home: Path) -> dict[str, dict[Path, TrainSettings]]:
        runs = {}
        for name in self.names:
            try:
                runs[name] = planned_runs(training, SUITE[name].env, {}, None, home / name)
            except ValueError as error:
                self.refused[name] = str(error)
        return self._some(runs)

    def _some(self, playable: dict[str, Any]) -> dict[str, Any]:
        if not playable:
            raise ValueError(" ".join(["No task can be played.", *list(self.refused.values())[:1]]))
        return playable

    def play(
        self, name: str, comparisons: dict[str, Comparison], runner: Runner, store: Path | None
    ) -> Suite:
        results = run_all("Episodes", list(comparisons.values()), runner, store, tolerant=True)
        played, reasons = {}, dict(self.refused)
        for task, own in zip(comparisons, results, strict=True):
            if own.failures():
                reasons[task] = FAILED + failure_summary(own.failures())
            else:
                played[task] = compact(own)
        left_out = {
            task: reasons.get(task, "It was left out.") for task in SUITE if task not in played
        }
        return Suite(name, played, left_out)


def _agents(runs: Mapping[str, Mapping[Path, TrainSettings]], file: str) -> _Rows:
    return {
        task: {
            f"{one.algorithm}, seed {one.seed}": str(folder / file) for folder, one in own.items()
        }
        for task, own in runs.items()
    }


def suite(
    policy: Entry | None = None,
    *,
    train: str | Training | None = None,
    name: str | None = None,
    tasks: Sequence[str] | None = None,
    episodes: int | None = None,
    seed: int = EVALUATION_SEEDS[0],
    out: PathLike | None = None,
    overwrite: bool = False,
    workers: int = 1,
    scheduler: str | None = None,
    progress: bool = True,
) -> Suite:
    """Score a policy on the suite. A task that it refuses, or fails on, is shown as not played.

    Args:
        policy: One for all tasks, as `compare` takes it, or a list with one for each training
            seed. Or a dict from tasks to either, in which "*" stands for all the others.
        train: In its place, an algorithm's name or a `Training` to train on each task. It needs
            `out`, where `suite-untrained.json` then scores the agents before training.
        name: What the leaderboard calls the entry.
        tasks: Only these.
        episodes: So many for each task, from `seed` on, for a trial. The leaderboard takes neither.
        out: A folder for `suite.json`, agents and finished episodes. A repeated run goes on there.
    """
    runner, chosen = Runner(workers, scheduler, progress), _Tasks(tasks, episodes, seed)
    training = Training(train) if isinstance(train, str) else train
    if (policy is None) == (training is None):
        raise ValueError("Give either a policy or an algorithm to train.")
    if training and out is None:
        raise ValueError("train needs a folder for its agents. Pass out.")
    folder, rows = Path(out or ""), {} if policy is None else _by_task(policy, chosen.names)
    runs = chosen.plan_training(training, folder / "agents") if training else {}
    comparisons = {} if training else chosen.prepare(rows)
    specs = dict.fromkeys(row for own in rows.values() for row in own)
    name = name or (training.algorithm if training else ", ".join(specs))
    if out is None:
        scored = chosen.play(name, comparisons, runner, None)
    else:
        config = stamp("config", CONFIG_FORMAT) | {
            "suite_version": SUITE_VERSION,
            "tasks": chosen.names,
        }
        config |= {
            "policy": {task: list(own) for task, own in rows.items()},
            "train": training and asdict(training),
        }
        config |= {"episodes": episodes, "seed": seed}
        with claimed(folder, "suite", (SUITE_FILE, UNTRAINED_FILE), config, overwrite):
            if training:
                train_all(
                    {path: one for own in runs.values() for path, one in own.items()}, runner, True
                )
                comparisons, before = (
                    chosen.prepare(_agents(runs, file)) for file in ("", UNTRAINED)
                )
                untrained = chosen.play(f"{name}, untrained", before, runner, folder / "episodes")
            scored = chosen.play(name, comparisons, runner, folder / "episodes")
            write_json(folder / "config.json", config)
            scored.save(folder / SUITE_FILE)
            if training:
                untrained.save(folder / UNTRAINED_FILE)
            else:
                (folder / UNTRAINED_FILE).unlink(missing_ok=True)
    for task, reason in scored.not_played.items():
        if reason.startswith(FAILED):
            warnings.warn(f"{task} is not played. {reason}", RuntimeWarning, stacklevel=2)
    return scored
