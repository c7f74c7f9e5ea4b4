"""Playing several policies on the same episodes."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gymnasium as gym

from agents.wrapping import Wrapper, checked_wrapper, name_of, wrapped
from baselines.matched import Matched
from star_bench.play.compiling import announced_compiling
from star_bench.play.entrants import Entrant, Misfit, enter
from star_bench.play.episodes import (
    Episode,
    curve_rounds,
    info_names,
    play,
    play_noise_free,
    plays_unwrapped,
)
from star_bench.play.held_out import chosen_episodes
from star_bench.play.metrics import ENV_RETURN, METRICS, checked_metric
from star_bench.play.rows import (
    about_paying_breaches,
    about_renamed_metrics,
    noise_free_row,
    policy_row,
)
from star_bench.policies import Source, named
from star_bench.results import DIVERGED, NOISE_FREE, Results
from star_bench.run.fingerprints import of_code, of_surroundings
from star_bench.run.jobs import Job, Runner
from star_env import EVALUATION_SEEDS, Scenario, StarAirFLEnv, scenario_of
from star_env.plumbing import checks
from star_env.plumbing.causes import cause_of
from star_env.plumbing.files import PathLike
from star_env.plumbing.user_code import names_code
from star_env.registry import known_id
from star_env.scenario import own_code

MAX_EPISODES = 100_000
MAX_KEPT_ROUNDS = 5_000_000
MATCHED = "matched"

_HELD_EPISODES = 5000  # With their curves, until they are pooled into rows.
_RESCALED = (
    "NormalizeReward gives each episode a scale of its own, so these returns cannot be compared. "
    "Score without it."
)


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
    references: Sequence[Entrant] = ()

    def checked_metric(self, name: str) -> str:
        """Raise now unless the rows will have it."""
        name = checked_metric(name, self.scenario)
        if name in METRICS:
            return name
        known = info_names(self.entrants[0].scenario, self.seeds[0], self.wrapper, wanted=name)
        return name if name in known else checks.choice("metric", name, [*METRICS, *known])

    def jobs(self, progress: bool = False) -> list[Job]:
        surroundings = of_surroundings(self.scenario)
        known = not own_code(self.scenario)
        wrapper = of_code(name_of(self.wrapper))
        jobs = []
        for one in (*self.entrants, *self.references):
            what = [one.identity, one.scenario.keywords(), surroundings, wrapper, self.by_round]
            certain = known and one.certain and not self.wrapper
            for seed in self.seeds:
                arguments = one.source, one.scenario, seed, progress, self.wrapper, self.by_round
                jobs.append(Job(play, arguments, [*what, seed], certain, seed == self.seeds[0]))
        what = [NOISE_FREE, self.scenario.keywords(), surroundings]
        for seed in self.seeds if self.scenario.airfl_users else ():
            jobs.append(Job(play_noise_free, (self.scenario, seed), [*what, seed], known))
        return jobs

    def results(self, episodes: Sequence[Episode]) -> Results:
        count = len(self.seeds)
        groups = (episodes[start : start + count] for start in range(0, len(episodes), count))
        rows = [policy_row(one, next(groups), self.seeds) for one in self.entrants]
        unasked = [policy_row(one, next(groups), self.seeds) for one in self.references]
        rows += [noise_free_row(group, self.seeds) for group in groups]
        references = [row for row in unasked if not row.failures]
        notes = [
            *self.notes,
            *(f"{row.name} is left out. {row.failures[0]}" for row in unasked if row.failures),
            *about_renamed_metrics(rows),
            *about_paying_breaches(rows + references, self.scenario, bool(self.wrapper)),
        ]
        return Results(
            self.env,
            self.scenario.keywords(),
            list(self.seeds),
            curve_rounds(self.scenario.rounds),
            rows,
            notes=notes,
            wrapper=name_of(self.wrapper),
            references=references,
        )


def try_out(scenario: Scenario, seed: int) -> None:
    """Raise now for missing data, a bad channel file, or a faulty channel model or objective."""
    env = StarAirFLEnv(**scenario.keywords())
    if scenario.channel_model:
        env.reset(seed=seed)


def prepare(
    policies: Sequence[str] | Mapping[str, Source],
    env: str,
    episodes: int,
    seed: int,
    keywords: Mapping[str, Any],
    wrapper: Wrapper | None = None,
    by_round: bool = False,
    with_matched: bool = False,
) -> Comparison:
    """Check everything that can be checked before any episode is played.

    `with_matched` adds `matched` as a reference, if any of the policies may have learned.
    """
    scenario = scenario_of(env, **keywords)
    episodes = checks.whole("episodes", episodes, 1, MAX_EPISODES)
    seed = checks.whole("seed", seed, 0, 2**62)
    by_round = checks.flag("by_round", by_round)
    wrapper = checked_wrapper(wrapper)
    policies = named(policies)
    if not policies or NOISE_FREE in policies:
        raise ValueError(f"Name at least one policy, such as 'fast'. {NOISE_FREE} is always added.")
    if wrapper:  # Entering then plays a round, and a fault of the scenario is not the policy's.
        try_out(scenario, seed)
    entrants = [enter(name, source, scenario, wrapper) for name, source in policies.items()]
    if not wrapper:
        try_out(scenario, seed)
    scenario, entrants, seeds, notes = chosen_episodes(
        scenario, entrants, seed, episodes, hold_out="channel_episodes" not in keywords
    )
    references, why_not = _matched(entrants, scenario, wrapper) if with_matched else ([], [])
    if wrapper:
        notes += _about_wrapper(wrapper, entrants + references)
    comparison = Comparison(
        known_id(env), scenario, entrants, seeds, notes + why_not, wrapper, by_round, references
    )
    if by_round:
        check_kept_rounds([comparison])
    return comparison


def check_kept_rounds(comparisons: Sequence[Comparison], further_rows: int = 0) -> None:
    total = sum(
        (len(one.entrants) + further_rows) * len(one.seeds) * one.scenario.rounds
        for one in comparisons
    )
    if total > MAX_KEPT_ROUNDS:
        raise ValueError(
            f"Results by round would hold {total:,} rounds, and the limit is "
            f"{MAX_KEPT_ROUNDS:,}. Use fewer episodes or policies."
        )


def _matched(
    entrants: Sequence[Entrant], scenario: Scenario, wrapper: Wrapper | None
) -> tuple[list[Entrant], list[str]]:
    """`matched` if it is wanted; or a note on why it cannot play, which must stop nothing else."""
    present = any(one.name == MATCHED or isinstance(one.policy, Matched) for one in entrants)
    if present or not any(one.may_have_learned for one in entrants):
        return [], []
    try:
        return [enter(MATCHED, MATCHED, scenario, wrapper)], []
    except Exception as error:  # A wrapper that is written for one control can raise anything.
        cause = str(error) if isinstance(error, Misfit) else f"{cause_of(error)}."
        return [], [f"{MATCHED} is left out, since it cannot play here. {cause}"]


def _about_wrapper(wrapper: Wrapper, entrants: Sequence[Entrant]) -> list[str]:
    note = (
        f"Returns are those of the wrapper {name_of(wrapper)}, except that of {NOISE_FREE}. "
        f"Feasibility, rates and {ENV_RETURN} are those of the environment beneath it, and know "
        "nothing of the wrapper's model. A wrapper can report its own in info."
    )
    if others := [one.name for one in entrants if plays_unwrapped(one.policy)]:
        note += (
            " These still play the unwrapped environment, and optimise its reward and not the "
            f"wrapper's: {', '.join(others)}."
        )
    env, _ = wrapped(entrants[0].scenario, wrapper)
    while isinstance(env, gym.Wrapper):
        if isinstance(env, gym.wrappers.NormalizeReward) and env.update_running_mean:
            warnings.warn(_RESCALED, stacklevel=2)
            return [note, _RESCALED]
        env = env.env
    return [note]


def check_portable(scenario: Scenario, runner: Runner) -> None:
    """A registration holds in its own process alone."""
    for keyword, name in own_code(scenario).items():
        if not names_code(name) and (runner.scheduler or runner.processes(2) > 1):
            raise ValueError(
                f"{keyword}={name!r} is registered in this process, where workers cannot see it. "
                f"Name it as FILE.py:{name}, or use one worker."
            )


def _batches(
    comparisons: Sequence[Comparison], progress: bool
) -> Iterator[list[tuple[Comparison, list[Job]]]]:
    batch = []
    for count, comparison in enumerate(comparisons, start=1):
        batch.append((comparison, comparison.jobs(progress)))
        if count == len(comparisons) or sum(len(jobs) for _, jobs in batch) >= _HELD_EPISODES:
            yield batch
            batch = []


def run_all(
    label: str,
    comparisons: Sequence[Comparison],
    runner: Runner,
    store: Path | None,
    tolerant: bool = False,
) -> list[Results]:
    """Run comparisons in large pools of jobs, so that no core waits between them.

    Once all are played, a failed episode raises, unless `tolerant`.
    """
    for comparison in comparisons:
        check_portable(comparison.scenario, runner)
    serial = runner.progress and not runner.scheduler and runner.processes(2) == 1
    played = []
    for batch in _batches(comparisons, progress=serial):
        episodes = iter(runner.run(label, [job for _, jobs in batch for job in jobs], store))
        played += [one.results([next(episodes) for _ in jobs]) for one, jobs in batch]
    for results in played:
        if not tolerant and (failed := failure_summary(results.failures())):
            raise RuntimeError(failed)
    return played


def failure_summary(failures: Sequence[str]) -> str:
    """Empty if there are none."""
    first, *others = failures or [""]
    more = f" {len(others)} more failed too." if others else ""
    raised = any(DIVERGED not in failure for failure in failures)
    return first + more + " Set STAR_AIRFL_DEBUG=1 to see the traceback." * raised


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
    resume: bool = False,
    **keywords: Any,
) -> Results:
    """Play each policy, through its own control, on the episodes of `seed`, `seed + 1`, …

    An episode that fails gets a warning, NaN in its row's metrics, and a line in its `failures`.
    Beside a policy that may have learned, `matched` is played too, as `results["matched"]`.
    On a channel file that an agent trained on, all play the episodes that were held out, unless
    `channel_episodes` chooses others.

    Args:
        policies: Specs as on the command line; or a dict from names to specs, policies,
            functions or SB3 models.
        store: A folder that keeps finished episodes of reference policies, agents and plans.
        resume: Whether to reuse those that ran your own code too, on your word that it is the same.
        workers: Local processes; -1 for all cores.
        scheduler: The address of a Dask scheduler to use instead.
        wrapper: A function of an environment, or its `FILE.py:name`. Its reward is what counts.
        by_round: Whether to keep each round's `info`, for `Results.records`.
        keywords: Scenario keywords.
    """
    runner = Runner(workers, scheduler, progress, resume)
    folder = Path(store) if store else None
    with announced_compiling(progress):
        comparison = prepare(
            policies, env, episodes, seed, keywords, wrapper, by_round, with_matched=True
        )
        (results,) = run_all("Episodes", [comparison], runner, folder, tolerant=True)
    if failed := failure_summary(results.failures()):
        warnings.warn(failed, RuntimeWarning, stacklevel=2)
    return results
