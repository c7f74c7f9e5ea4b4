"""Playing the suite: with one policy, with one for each task, or with agents that it trains."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from agents.saved import AGENT_FILE
from agents.training.folder import UNTRAINED
from star_bench.comparison import Comparison, Misfit, Source, failure_summary, prepare
from star_bench.results import Results, compact
from star_bench.run.folders import claimed
from star_bench.run.jobs import Runner
from star_bench.run.training import Training, Trial, agents_of, planned_runs, train_and_score
from star_bench.suites.results import SUITE_FILE, Suite
from star_bench.suites.tasks import SUITE, SUITE_VERSION
from star_env import EVALUATION_SEEDS
from star_env.plumbing import checks
from star_env.plumbing.files import PathLike, stamp, write_json
from star_env.plumbing.folders import Config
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


class _Plan:
    """The trials of the chosen tasks, and why any other is not played."""

    def __init__(self, names: Sequence[str] | None, episodes: int | None, seed: int) -> None:
        listed = SUITE if names is None else [names] if isinstance(names, str) else names
        chosen = {checks.choice("suite task", name, SUITE) for name in listed}
        self.names = [name for name in SUITE if name in chosen]
        self.episodes = None if episodes is None else checks.whole("episodes", episodes, 1, 100_000)
        self.seed = checks.whole("seed", seed, 0, 2**62)
        self.trials: dict[tuple[str, str], Trial] = {}  # By the suite's file and the task.
        self.refused: dict[str, str] = {}

    def _prepare(self, name: str, policies: Mapping[str, Source]) -> Comparison:
        task = SUITE[name]
        return prepare(policies, task.env, self.episodes or task.episodes, self.seed, {})

    def add_policies(self, task: str, policies: Mapping[str, Source]) -> None:
        try:
            comparison = self._prepare(task, policies)
        except Misfit as error:
            self.refused[task] = str(error)
        else:
            self.trials[SUITE_FILE, task] = Trial({}, lambda _: comparison)

    def add_training(self, task: str, training: Training, home: Path) -> None:
        try:
            runs = planned_runs(training, SUITE[task].env, {}, None, home / task)
        except ValueError as error:
            self.refused[task] = str(error)
            return
        for file, weights in ((SUITE_FILE, AGENT_FILE), (UNTRAINED_FILE, UNTRAINED)):
            if agents := agents_of(runs, training.name + ", seed {seed}", weights):
                self.trials[file, task] = Trial(agents, partial(self._prepare, task))

    def run(self, name: str, runner: Runner, store: Path | None) -> dict[str, Suite]:
        """The entry, and any untrained self of it, by their files."""
        results = train_and_score("Episodes", list(self.trials.values()), runner, store)
        by_file: dict[str, dict[str, Results]] = {}
        for (file, task), own in zip(self.trials, results, strict=True):
            by_file.setdefault(file, {})[task] = own
        names = {SUITE_FILE: name, UNTRAINED_FILE: f"{name}, untrained"}
        return {file: self._entry(names[file], own) for file, own in by_file.items()}

    def _entry(self, name: str, results: Mapping[str, Results]) -> Suite:
        reasons = dict.fromkeys(SUITE, "It was left out.") | self.refused
        played = {}
        for task, own in results.items():
            if own.failures():
                reasons[task] = FAILED + failure_summary(own.failures())
            else:
                played[task] = compact(own)
                del reasons[task]
        return Suite(name, played, reasons)


def _run_into(
    out: Path, plan: _Plan, name: str, config: Config, runner: Runner, overwrite: bool
) -> Suite:
    with claimed(out, "suite", (SUITE_FILE, UNTRAINED_FILE), config, overwrite):
        entries = plan.run(name, runner, out / "episodes")
        write_json(out / "config.json", config)
        for file, entry in entries.items():
            entry.save(out / file)
        if UNTRAINED_FILE not in entries:
            (out / UNTRAINED_FILE).unlink(missing_ok=True)
    return entries[SUITE_FILE]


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
    runner = Runner(workers, scheduler, progress)
    plan = _Plan(tasks, episodes, seed)
    training = Training(train) if isinstance(train, str) else train
    if (policy is None) == (training is None):
        raise ValueError("Give either a policy or an algorithm to train.")
    rows = {} if policy is None else _by_task(policy, plan.names)
    for task, policies in rows.items():
        plan.add_policies(task, policies)
    if training:
        if out is None:
            raise ValueError("train needs a folder for its agents. Pass out.")
        for task in plan.names:
            plan.add_training(task, training, Path(out, "agents"))
    if not plan.trials:
        raise ValueError(" ".join(["No task can be played.", *list(plan.refused.values())[:1]]))
    specs = dict.fromkeys(row for own in rows.values() for row in own)
    name = name or (training.name if training else ", ".join(specs))
    if out is None:
        scored = plan.run(name, runner, None)[SUITE_FILE]
    else:
        config = stamp("config", CONFIG_FORMAT) | {
            "suite_version": SUITE_VERSION,
            "tasks": plan.names,
            "policy": {task: list(own) for task, own in rows.items()},
            "train": training and training.config(),
            "episodes": plan.episodes,
            "seed": plan.seed,
        }
        scored = _run_into(Path(out), plan, name, config, runner, overwrite)
    for task, reason in scored.not_played.items():
        if reason.startswith(FAILED):
            warnings.warn(f"{task} is not played. {reason}", RuntimeWarning, stacklevel=2)
    return scored
