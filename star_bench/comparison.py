"""Playing several policies on the same episodes."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from agents.saved import Agent
from agents.wrapping import Wrapper, changes_the_view, checked_wrapper, name_of
from baselines import Policy
from star_bench.play.episodes import (
    Episode,
    curve_rounds,
    play,
    play_noise_free,
    plays_unwrapped,
    suited,
)
from star_bench.policies import Source as Source
from star_bench.policies import as_policy
from star_bench.results import NOISE_FREE, Results, Row
from star_bench.run.fingerprints import of_policy, of_surroundings
from star_bench.run.jobs import Job, Runner
from star_env import EVALUATION_SEEDS, Scenario, StarAirFLEnv, scenario_of
from star_env.plumbing import checks
from star_env.plumbing.files import PathLike, differences
from star_env.plumbing.user_code import names_code
from star_env.registry import known_id
from star_env.replay import distinct_seeds
from star_env.scenario import own_code

MAX_EPISODES = 100_000


class Misfit(ValueError):
    """The policy exists, and refuses the scenario."""


@dataclass(frozen=True)
class Entrant:
    """A policy that is known to fit, and the scenario in which it plays."""

    name: str
    source: str | Policy
    policy: Policy
    scenario: Scenario
    fingerprint: str | None


def _check_view(policy: Policy, scenario: Scenario, wrapper: Wrapper | None) -> None:
    if isinstance(policy, Agent) and not plays_unwrapped(policy):
        own_view = policy.saved.network.get("own_view", False)
        if own_view != changes_the_view(scenario, wrapper):
            raise ValueError(
                f"It was trained behind the wrapper {policy.training['wrapper']}, and would see or "
                "set something else here. Pass that wrapper."
            )


def enter(name: str, source: Source, scenario: Scenario, wrapper: Wrapper | None = None) -> Entrant:
    policy = as_policy(source)
    sent = source if isinstance(source, str) else policy
    try:
        policy = suited(policy, scenario, wrapper)
        adapted = policy.adapt(scenario)
        _check_view(policy, adapted, wrapper)
        changes_the_view(adapted, wrapper)  # The wrapper must also work on this policy's control.
    except ValueError as error:
        raise Misfit(f"{name}: {error}") from None
    return Entrant(name, sent, policy, adapted, of_policy(sent) if isinstance(sent, str) else None)


@dataclass(frozen=True)
class Comparison:
    """Checked and ready to run. It gives its jobs, and makes results of what they return."""

    env: str
    scenario: Scenario
    entrants: list[Entrant]
    seeds: Sequence[int]
    notes: list[str]
    wrapper: Wrapper | None = None
    by_round: bool = False

    def jobs(self, progress: bool = False) -> list[Job]:
        surroundings, jobs = of_surroundings(self.scenario), []
        known = surroundings and not self.wrapper
        for entrant in self.entrants:
            what = [entrant.source, entrant.fingerprint, entrant.scenario.keywords(), surroundings]
            jobs += [
                Job(
                    play,
                    (entrant.source, entrant.scenario, seed, progress, self.wrapper, self.by_round),
                    [*what, self.by_round, seed] if known and entrant.fingerprint else None,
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
            _row(entrant, group, self.seeds, self.by_round)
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
            wrapper=name_of(self.wrapper),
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


def _row(
    entrant: Entrant, episodes: Sequence[Episode], seeds: Sequence[int], by_round: bool
) -> Row:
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
        [episode.get("rounds", {}) for episode in episodes] if by_round else [],
    )


def try_out(scenario: Scenario, seed: int) -> None:
    """Raise now for missing data, a bad channel file, or a faulty channel model."""
    env = StarAirFLEnv(**scenario.keywords())
    if scenario.channel_model:
        env.reset(seed=seed)


def named(policies: Sequence[str] | Mapping[str, Source]) -> dict[str, Source]:
    if isinstance(policies, Mapping):
        return dict(policies)
    if isinstance(policies, str) or not all(isinstance(name, str) for name in policies):
        raise ValueError("policies must be a list of names, or a dict from names to policies.")
    names = list(policies)
    if repeated := {name for name in names if names.count(name) > 1}:
        raise ValueError(f"{repeated.pop()!r} is listed twice. Name each policy once.")
    return {name: name for name in names}


def prepare(
    policies: Sequence[str] | Mapping[str, Source],
    env: str,
    episodes: int,
    seed: int,
    keywords: Mapping[str, Any],
    wrapper: Wrapper | None = None,
    by_round: bool = False,
) -> Comparison:
    """Check everything that can be checked before any episode is played."""
    scenario = scenario_of(env, **keywords)
    episodes, seed = (
        checks.whole("episodes", episodes, 1, MAX_EPISODES),
        checks.whole("seed", seed, 0, 2**62),
    )
    policies = named(policies)
    if not policies or NOISE_FREE in policies:
        raise ValueError(f"Name at least one policy, such as 'fast'. {NOISE_FREE} is always added.")
    try_out(scenario, seed)
    wrapper, by_round = checked_wrapper(wrapper), checks.flag("by_round", by_round)
    entrants = [enter(name, source, scenario, wrapper) for name, source in policies.items()]
    seeds, notes = distinct_seeds(scenario, seed, episodes), []
    if len(seeds) < episodes:
        notes.append(
            f"{scenario.channel_file} holds {len(seeds)} of the {episodes} episodes that were "
            "asked for. Each is played once."
        )
        checks.ignored(notes[-1])
    if wrapper:
        notes.append(_about_wrapper(wrapper, entrants))
    return Comparison(known_id(env), scenario, entrants, seeds, notes, wrapper, by_round)


def _about_wrapper(wrapper: Wrapper, entrants: Sequence[Entrant]) -> str:
    note = f"Returns are those of the wrapper {name_of(wrapper)}, except that of {NOISE_FREE}."
    if others := [one.name for one in entrants if plays_unwrapped(one.policy)]:
        note += (
            " These still play the unwrapped environment, and optimise its reward and not the "
            f"wrapper's: {', '.join(others)}."
        )
    return note


def check_portable(scenario: Scenario, runner: Runner) -> None:
    """A registration holds in its own process alone."""
    for keyword, name in own_code(scenario).items():
        if not names_code(name) and (runner.scheduler or runner.processes(2) > 1):
            raise ValueError(
                f"{keyword}={name!r} is registered in this process, where workers cannot see it. "
                f"Name it as FILE.py:{name}, or use one worker."
            )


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
    for comparison in comparisons:
        check_portable(comparison.scenario, runner)
    serial = runner.progress and not runner.scheduler and runner.processes(2) == 1
    jobs = [comparison.jobs(progress=serial) for comparison in comparisons]
    episodes = iter(runner.run(label, [job for own in jobs for job in own], store))
    played = [
        one.results([next(episodes) for _ in own])
        for one, own in zip(comparisons, jobs, strict=True)
    ]
    for results in played:
        if results.failures() and not tolerant:
            raise RuntimeError(failure_summary(results.failures()))
    return played


def failure_summary(failures: Sequence[str]) -> str:
    first, *others = failures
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
    wrapper: Wrapper | None = None,
    by_round: bool = False,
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
        wrapper: A function of an environment, or its `FILE.py:name`. Its reward is what counts.
        by_round: Whether to keep each round's `info`, for `Results.records`.
        keywords: Scenario keywords.
    """
    runner = Runner(workers, scheduler, progress)
    comparison = prepare(policies, env, episodes, seed, keywords, wrapper, by_round)
    (results,) = run_all("Episodes", [comparison], runner, Path(store) if store else None, True)
    if results.failures():
        warnings.warn(failure_summary(results.failures()), RuntimeWarning, stacklevel=2)
    return results
