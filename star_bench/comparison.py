"""Playing several policies on the same episodes."""

import hashlib
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import agents
from agents.saved import Agent
from baselines import Policy
from star_bench.episodes import Episode, curve_rounds, play, play_noise_free
from star_bench.jobs import Job, Runner
from star_bench.results import NOISE_FREE, Results, Row
from star_bench.specs import fingerprint, resolve
from star_env import EVALUATION_SEEDS, Scenario, StarAirFLEnv, scenario_of
from star_env.plumbing import checks
from star_env.plumbing.files import PathLike, differences
from star_env.registry import known_id
from star_env.tasks.catalogue import BUILT_IN, TASKS

Source = str | Policy | Callable[..., Any]
MAX_EPISODES = 100_000


@dataclass(frozen=True)
class Entrant:
    """A policy that is known to fit, and the scenario in which it plays."""

    name: str
    source: str | Policy
    policy: Policy
    scenario: Scenario
    fingerprint: str | None


def enter(name: str, source: Source | Any, scenario: Scenario) -> Entrant:
    if hasattr(source, "predict"):
        source = agents.from_sb3(source)
    elif not isinstance(source, str | Policy):
        if not callable(source):
            raise ValueError(
                f"{name} must be a name, a path, a Policy, a function or an SB3 model."
            )
        source = agents.from_function(source)
    policy = resolve(source) if isinstance(source, str) else source
    try:
        adapted = policy.adapt(scenario)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    return Entrant(
        name, source, policy, adapted, fingerprint(source) if isinstance(source, str) else None
    )


def _channel_fingerprint(scenario: Scenario) -> str:
    if scenario.channel_file is None:
        return ""
    with Path(scenario.channel_file).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _with_data(job: Job, scenario: Scenario) -> Job:
    """The keywords do not say which images a task reads, or what a registered task is."""
    if not job.identity or not TASKS[scenario.task].classifies:
        return job
    folder = os.environ.get("STAR_AIRFL_DATA")
    return replace(job, identity=[job.identity, folder] if scenario.task in BUILT_IN else None)


@dataclass(frozen=True)
class Comparison:
    """Checked and ready to run. It gives its jobs, and makes results of what they return."""

    env: str
    scenario: Scenario
    entrants: list[Entrant]
    seeds: Sequence[int]

    def jobs(self, progress: bool = False) -> list[Job]:
        channels, jobs = _channel_fingerprint(self.scenario), []
        for entrant in self.entrants:
            what = [entrant.source, entrant.fingerprint, entrant.scenario.keywords(), channels]
            jobs += [
                Job(
                    play,
                    (entrant.source, entrant.scenario, seed, progress),
                    entrant.fingerprint and [*what, seed],
                )
                for seed in self.seeds
            ]
        what = [NOISE_FREE, self.scenario.keywords()]
        jobs += [Job(play_noise_free, (self.scenario, seed), [*what, seed]) for seed in self.seeds]
        return [_with_data(job, self.scenario) for job in jobs]

    def results(self, episodes: Sequence[Episode]) -> Results:
        count = len(self.seeds)
        groups = [episodes[start : start + count] for start in range(0, len(episodes), count)]
        rows = [
            _row(entrant, group) for entrant, group in zip(self.entrants, groups[:-1], strict=True)
        ]
        rows.append(Row(NOISE_FREE, "", "", None, *_pooled(groups[-1])))
        return Results(
            self.env,
            self.scenario.keywords(),
            list(self.seeds),
            curve_rounds(self.scenario.rounds),
            rows,
        )


def _pooled(episodes: Sequence[Episode]) -> tuple[dict[str, list[float]], dict[str, list[float]]]:
    first = episodes[0]
    return (
        {name: [episode["metrics"][name] for episode in episodes] for name in first["metrics"]},
        {
            name: np.mean([one["curves"][name] for one in episodes], axis=0).tolist()
            for name in first["curves"]
        },
    )


def _row(entrant: Entrant, episodes: Sequence[Episode]) -> Row:
    policy, training = entrant.policy, {}
    notes = [note for episode in episodes for note in episode["notes"]]
    if isinstance(policy, Agent):
        training = policy.training
        if changed := differences(policy.scenario.keywords(), entrant.scenario.keywords()):
            notes.append(f"Not the scenario of its training: {changed}.")
    return Row(
        entrant.name,
        entrant.scenario.control,
        policy.solver,
        policy.causal,
        *_pooled(episodes),
        notes,
        training,
    )


def prepare(
    policies: Sequence[str] | Mapping[str, Source],
    env: str,
    episodes: int,
    seed: int,
    keywords: Mapping[str, Any],
) -> Comparison:
    """Check everything that can be checked before any episode is played."""
    scenario = scenario_of(env, **keywords)
    episodes, seed = (
        checks.whole("episodes", episodes, 1, MAX_EPISODES),
        checks.whole("seed", seed, 0, 2**62),
    )
    if not isinstance(policies, Mapping):
        if isinstance(policies, str) or not all(isinstance(name, str) for name in policies):
            raise ValueError("policies must be a list of names, or a dict from names to policies.")
        if repeated := {name for name in policies if policies.count(name) > 1}:
            raise ValueError(f"{repeated.pop()!r} is listed twice. Name each policy once.")
        policies = {name: name for name in policies}
    if not policies or NOISE_FREE in policies:
        raise ValueError(f"Name at least one policy, such as 'fast'. {NOISE_FREE} is always added.")
    StarAirFLEnv(**scenario.keywords())  # Finds missing data and bad channel files now.
    entrants = [enter(name, source, scenario) for name, source in policies.items()]
    return Comparison(known_id(env), scenario, entrants, range(seed, seed + episodes))


def run_all(
    label: str, comparisons: Sequence[Comparison], runner: Runner, store: Path | None
) -> list[Results]:
    """Run comparisons as one pool of jobs, so that no core waits between them."""
    serial = runner.progress and not runner.scheduler and runner.processes(2) == 1
    jobs = [comparison.jobs(progress=serial) for comparison in comparisons]
    episodes = iter(runner.run(label, [job for own in jobs for job in own], store))
    return [
        one.results([next(episodes) for _ in own])
        for one, own in zip(comparisons, jobs, strict=True)
    ]


def compare(
    policies: Sequence[str] | Mapping[str, Source],
    env: str = "StarAirFL-v0",
    *,
    episodes: int = 10,
    seed: int = EVALUATION_SEEDS[0],
    store: PathLike | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    progress: bool = True,
    **keywords: Any,
) -> Results:
    """Play each policy, through its own control, on the episodes of `seed`, `seed + 1`, …

    Args:
        policies: Specs as on the command line; or a dict from names to specs, policies,
            functions or SB3 models.
        store: A folder that keeps finished episodes of specs, so that none is played twice.
        workers: Local processes; -1 for all cores.
        scheduler: The address of a Dask scheduler to use instead.
        keywords: Scenario keywords.
    """
    runner = Runner(workers, scheduler, progress)
    comparison = prepare(policies, env, episodes, seed, keywords)
    return run_all("Episodes", [comparison], runner, Path(store) if store else None)[0]
