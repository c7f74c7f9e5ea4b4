"""Playing several policies on the same episodes."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import agents
from agents.saved import Agent
from baselines import Policy
from star_bench.episodes import Episode, curve_rounds, play, play_noise_free
from star_bench.fingerprints import of_policy, of_surroundings
from star_bench.jobs import Job, Runner
from star_bench.results import NOISE_FREE, Results, Row
from star_bench.specs import resolve
from star_env import EVALUATION_SEEDS, Scenario, StarAirFLEnv, scenario_of
from star_env.plumbing import checks
from star_env.plumbing.files import PathLike, differences
from star_env.registry import known_id
from star_env.replay import distinct_seeds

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
        name, source, policy, adapted, of_policy(source) if isinstance(source, str) else None
    )


@dataclass(frozen=True)
class Comparison:
    """Checked and ready to run. It gives its jobs, and makes results of what they return."""

    env: str
    scenario: Scenario
    entrants: list[Entrant]
    seeds: Sequence[int]
    notes: list[str]

    def jobs(self, progress: bool = False) -> list[Job]:
        surroundings, jobs = of_surroundings(self.scenario), []
        for entrant in self.entrants:
            what = [entrant.source, entrant.fingerprint, entrant.scenario.keywords(), surroundings]
            jobs += [
                Job(
                    play,
                    (entrant.source, entrant.scenario, seed, progress),
                    surroundings and entrant.fingerprint and [*what, seed],
                )
                for seed in self.seeds
            ]
        what = [NOISE_FREE, self.scenario.keywords(), surroundings]
        jobs += [
            Job(play_noise_free, (self.scenario, seed), surroundings and [*what, seed])
            for seed in self.seeds
        ]
        return jobs

    def results(self, episodes: Sequence[Episode]) -> Results:
        count = len(self.seeds)
        groups = [episodes[start : start + count] for start in range(0, len(episodes), count)]
        rows = [
            _row(entrant, group, self.seeds)
            for entrant, group in zip(self.entrants, groups[:-1], strict=True)
        ]
        rows.append(Row(NOISE_FREE, "", "", None, *_pooled(groups[-1])))
        return Results(
            self.env,
            self.scenario.keywords(),
            list(self.seeds),
            curve_rounds(self.scenario.rounds),
            rows,
            notes=self.notes,
        )


def _pooled(episodes: Sequence[Episode]) -> tuple[dict[str, list[float]], dict[str, list[float]]]:
    """A row with a failed episode has no curves: the mean of the others would flatter it."""
    whole = [episode for episode in episodes if "failure" not in episode]
    names = whole[0]["metrics"] if whole else ("return", "bound_ratio", "feasible")
    curves = whole[0]["curves"] if len(whole) == len(episodes) else ()
    return (
        {name: [one.get("metrics", {}).get(name, np.nan) for one in episodes] for name in names},
        {
            name: np.mean([one["curves"][name] for one in episodes], axis=0).tolist()
            for name in curves
        },
    )


def _row(entrant: Entrant, episodes: Sequence[Episode], seeds: Sequence[int]) -> Row:
    policy, training = entrant.policy, {}
    notes = [note for episode in episodes for note in episode.get("notes", [])]
    if isinstance(policy, Agent):
        training = policy.training
        if changed := differences(policy.scenario.keywords(), entrant.scenario.keywords()):
            notes.append(f"Not the scenario of its training: {changed}.")
    return Row(
        entrant.name,
        entrant.scenario.control,
        policy.solver,
        all(episode.get("causal", policy.causal) for episode in episodes),
        *_pooled(episodes),
        notes,
        training,
        [
            f"Seed {seed} failed: {one['failure']}"
            for seed, one in zip(seeds, episodes, strict=True)
            if "failure" in one
        ],
        [episode["history"] for episode in episodes if episode.get("history")],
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
        policies = list(policies)
        if repeated := {name for name in policies if policies.count(name) > 1}:
            raise ValueError(f"{repeated.pop()!r} is listed twice. Name each policy once.")
        policies = {name: name for name in policies}
    if not policies or NOISE_FREE in policies:
        raise ValueError(f"Name at least one policy, such as 'fast'. {NOISE_FREE} is always added.")
    StarAirFLEnv(**scenario.keywords())  # Finds missing data and bad channel files now.
    entrants = [enter(name, source, scenario) for name, source in policies.items()]
    seeds, notes = distinct_seeds(scenario, seed, episodes), []
    if len(seeds) < episodes:
        notes.append(
            f"{scenario.channel_file} holds {len(seeds)} of the {episodes} episodes that were "
            "asked for. Each is played once."
        )
        checks.ignored(notes[-1])
    return Comparison(known_id(env), scenario, entrants, seeds, notes)


def run_all(
    label: str,
    comparisons: Sequence[Comparison],
    runner: Runner,
    store: Path | None,
    tolerant: bool = False,
) -> list[Results]:
    """Run comparisons as one pool of jobs, so that no core waits between them.

    Once all are played, a failed episode raises, unless `tolerant`.
    """
    serial = runner.progress and not runner.scheduler and runner.processes(2) == 1
    jobs = [comparison.jobs(progress=serial) for comparison in comparisons]
    episodes = iter(runner.run(label, [job for own in jobs for job in own], store))
    played = [
        one.results([next(episodes) for _ in own])
        for one, own in zip(comparisons, jobs, strict=True)
    ]
    for results in played:
        if results.failures() and not tolerant:
            raise RuntimeError(failure_summary(results))
    return played


def failure_summary(results: Results) -> str:
    first, *others = results.failures()
    more = f" {len(others)} more failed too." if others else ""
    return f"{first}{more} Set STAR_AIRFL_DEBUG=1 to see the traceback."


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

    An episode that fails gets a warning, NaN in its row's metrics, and a line in its `failures`.

    Args:
        policies: Specs as on the command line; or a dict from names to specs, policies,
            functions or SB3 models.
        store: A folder that keeps finished episodes of reference policies, agents and plans.
        workers: Local processes; -1 for all cores.
        scheduler: The address of a Dask scheduler to use instead.
        keywords: Scenario keywords.
    """
    runner = Runner(workers, scheduler, progress)
    comparison = prepare(policies, env, episodes, seed, keywords)
    (results,) = run_all("Episodes", [comparison], runner, Path(store) if store else None, True)
    if results.failures():
        warnings.warn(failure_summary(results), RuntimeWarning, stacklevel=2)
    return results
