"""Playing the suite: with one policy, with one for each task, or with agents that it trains."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from agents.saved import AGENT_FILE
from agents.training.folder import UNTRAINED
from star_bench.comparison import Comparison, failure_summary, prepare
from star_bench.play.compiling import announced_compiling
from star_bench.play.entrants import Misfit, enter
from star_bench.policies import Source, as_spec
from star_bench.results import NOISE_FREE, Results, compact
from star_bench.run.folders import claimed, keep_finished
from star_bench.run.jobs import Runner
from star_bench.run.training import Training, Trial, agents_of, planned_runs, train_and_score
from star_bench.suites.references import REFERENCE, pinned_returns
from star_bench.suites.results import (
    SUITE_FILE,
    UNTRAINED_FILE,
    UNTRAINED_SUFFIX,
    Suite,
    load_suite,
)
from star_bench.suites.tasks import SCALES, SUITE, SUITE_VERSION
from star_env import EVALUATION_SEEDS
from star_env.plumbing import checks
from star_env.plumbing.files import PathLike, stamp, write_json
from star_env.plumbing.folders import Config
from star_env.scenario import CONFIG_FORMAT

FAILED = "It failed: "

Runs = Source | Sequence[Source]
Entry = Runs | Mapping[str, Runs]
_Rows = dict[str, dict[str, Source]]  # For each task, a policy for each run.


def _rows(runs: Any) -> dict[str, Source]:
    listed = list(runs) if checks.is_list(runs) else [runs]
    sources = [as_spec(one) for one in listed]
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
        self.sources: dict[tuple[str, str], list[str]] = {}  # Likewise.
        self.refused: dict[str, str] = {}

    def _prepare(self, name: str, policies: Mapping[str, Source]) -> Comparison:
        task = SUITE[name]
        episodes = self.episodes or task.episodes
        comparison = prepare(policies, task.env, episodes, self.seed, {}, with_matched=True)
        if pinned_returns(name, comparison.seeds) is not None:
            return comparison
        solver = enter(REFERENCE, task.reference_solver, comparison.scenario)
        return replace(comparison, references=[*comparison.references, solver])

    def add_policies(self, task: str, policies: Mapping[str, Source]) -> None:
        try:
            comparison = self._prepare(task, policies)
        except Misfit as error:
            self.refused[task] = str(error)
        else:
            self.trials[SUITE_FILE, task] = Trial({}, lambda _: comparison)
            if all(isinstance(source, str) for source in policies.values()):
                self.sources[SUITE_FILE, task] = [*map(str, policies.values())]

    def add_training(self, task: str, training: Training, out: Path) -> None:
        try:
            runs = planned_runs(training, SUITE[task].env, {}, None, out / "agents" / task)
        except ValueError as error:
            self.refused[task] = str(error)
            return
        for file, weights in ((SUITE_FILE, AGENT_FILE), (UNTRAINED_FILE, UNTRAINED)):
            if agents := agents_of(runs, training.name + ", seed {seed}", weights):
                self.trials[file, task] = Trial(agents, partial(self._prepare, task))
                self.sources[file, task] = [
                    one._replace(folder=one.folder.relative_to(out)).spec for one in agents.values()
                ]

    def run(
        self, name: str, version: int, runner: Runner, store: Path | None, overwrite: bool = False
    ) -> dict[str, Suite]:
        """The entry, and any untrained self of it, by their files."""
        trials = list(self.trials.values())
        with announced_compiling(runner.progress):
            results = train_and_score("Episodes", trials, runner, store, overwrite=overwrite)
        by_file: dict[str, dict[str, Results]] = {}
        for (file, task), own in zip(self.trials, results, strict=True):
            by_file.setdefault(file, {})[task] = own
        names = {SUITE_FILE: name, UNTRAINED_FILE: name + UNTRAINED_SUFFIX}
        return {file: self._entry(file, names[file], own, version) for file, own in by_file.items()}

    def _entry(self, file: str, name: str, results: Mapping[str, Results], version: int) -> Suite:
        reasons = dict.fromkeys(SUITE, "It was left out.") | self.refused
        played = {}
        for task, own in results.items():
            if all(row.failures for row in own.rows if row.name != NOISE_FREE):
                reasons[task] = FAILED + failure_summary(own.failures())
            else:
                played[task] = compact(own)
                del reasons[task]
        sources = {
            task: self.sources[file, task] for task in played if (file, task) in self.sources
        }
        return Suite(name, played, reasons, version, sources)


def failures(entry: Suite) -> list[str]:
    """A sentence for each task on which some run failed."""
    whole = [
        f"{task} is not played. {reason}"
        for task, reason in entry.not_played.items()
        if reason.startswith(FAILED)
    ]
    return whole + [
        f"A run failed on {task}. {failure_summary(results.failures())}"
        for task, results in entry.played.items()
        if results.failures()
    ]


def _same_play(old: Config, new: Config) -> bool:
    """A version only scores the same returns on another scale, so changing it loses nothing."""
    return old | {"suite_version": None} == new | {"suite_version": None}


def _run_into(
    out: Path, plan: _Plan, name: str, config: Config, runner: Runner, overwrite: bool
) -> Suite:
    files = SUITE_FILE, UNTRAINED_FILE
    with claimed(out, "suite", files, config, overwrite, _same_play) as earlier:
        kept = earlier["suite_version"] if earlier and not overwrite else SUITE_VERSION
        version = _checked_version(config["suite_version"] or kept)
        entries = plan.run(name, version, runner, out / "episodes", overwrite)
        scored = entries[SUITE_FILE]
        if not overwrite:
            cause = " ".join([*failures(scored), *plan.refused.values()][:1])
            keep_finished(out, lambda: load_suite(out).played, scored.played, cause)
        write_json(out / "config.json", config | {"suite_version": version})
        for file, entry in entries.items():
            entry.save(out / file)
        if UNTRAINED_FILE not in entries:
            (out / UNTRAINED_FILE).unlink(missing_ok=True)
    return scored


def _checked_version(version: object) -> int:
    return checks.whole("The suite's version", version, min(SCALES), max(SCALES))


def suite(
    policy: Entry | None = None,
    *,
    train: str | Callable[..., Any] | Training | None = None,
    name: str | None = None,
    tasks: Sequence[str] | None = None,
    episodes: int | None = None,
    seed: int = EVALUATION_SEEDS[0],
    version: int | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    resume: bool = False,
    workers: int = 1,
    scheduler: str | None = None,
    progress: bool = True,
) -> Suite:
    """Score a policy on the suite. A task that it refuses, or fails on, is shown as not played.

    Args:
        policy: One for all tasks, as `compare` takes it, or a list with one for each training
            seed. Or a dict from tasks to either, in which "*" stands for all the others.
        train: In its place, a `Training` for each task, or just its algorithm. It needs `out`,
            where `suite-untrained.json` then scores our algorithms' agents before training.
        name: What the leaderboard calls the entry.
        tasks: Only these.
        episodes: So many for each task, from `seed` on, for a trial. The leaderboard takes neither.
            The reference solver then plays those episodes too.
        version: The scale of `scores`; by default the latest, or that of a run that `out` holds.
        out: A folder for `suite.json`, agents and finished episodes. A repeated run goes on there.
        resume: Also go on with work that ran your own code, which must not have changed.
    """
    runner = Runner(workers, scheduler, progress, resume)
    version = None if version is None else _checked_version(version)
    plan = _Plan(tasks, episodes, seed)
    training = train if train is None or isinstance(train, Training) else Training(train)
    if (policy is None) == (training is None):
        raise ValueError("Give either a policy or an algorithm to train.")
    rows = {} if policy is None else _by_task(policy, plan.names)
    for task, policies in rows.items():
        plan.add_policies(task, policies)
    if training:
        if out is None:
            raise ValueError("train needs a folder for its agents. Pass out.")
        for task in plan.names:
            plan.add_training(task, training, Path(out))
    if not plan.trials:
        raise ValueError(" ".join(["No task can be played.", *list(plan.refused.values())[:1]]))
    specs = dict.fromkeys(row for own in rows.values() for row in own)
    name = str(name or "") or (training.name if training else ", ".join(specs))
    if out is None:
        scored = plan.run(name, version or SUITE_VERSION, runner, None)[SUITE_FILE]
    else:
        config = stamp("config", CONFIG_FORMAT) | {
            "suite_version": version,
            "tasks": plan.names,
            "policy": {task: list(own) for task, own in rows.items()},
            "train": training and training.config(),
            "episodes": plan.episodes,
            "seed": plan.seed,
        }
        scored = _run_into(Path(out), plan, name, config, runner, overwrite)
    for failure in failures(scored):
        warnings.warn(failure, RuntimeWarning, stacklevel=2)
    return scored
