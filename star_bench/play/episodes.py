"""Playing one episode and measuring it."""

import copy
import os
import pickle
import warnings
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from agents.own.pickling import copied
from agents.saved import Agent
from agents.sb3.foreign import BehindWrapper, Sb3Policy
from agents.training.isolation import seeded
from agents.wrapping import Env, Tap, Wrapper, wrapped
from baselines import Policy
from baselines.planner import PlanFollower
from baselines.policy import policies_begun
from star_bench.play.metrics import (
    ENV_RETURN,
    ENV_REWARD,
    METRICS,
    SYSTEMS_OWN,
    WRAPPERS_OWN,
    Measured,
    info_means,
    measure,
    numbers_in,
)
from star_bench.play.stand_in import Conduct, StandIn
from star_bench.play.stopwatch import Stopwatch, control_stopwatch, stopwatch
from star_bench.policies import as_policy
from star_bench.results import DIVERGED, RECORD_COLUMNS, SOLVERS, without_nan
from star_env import Scenario, StarAirFLEnv, noise_free
from star_env.plumbing.arrays import Array
from star_env.plumbing.causes import cause_of
from star_env.plumbing.checks import IgnoredSetting
from star_env.replay import stack
from star_env.systems import interface

Episode = dict[str, Any]
"""JSON with "metrics" (numbers), "curves" (from before round 1), "rounds" and a few more.

An episode that failed has only "failure", the cause in words.
"""

CURVES = ("bound", "loss", "accuracy", "metric")
_OF_LEARNING = ("loss", "gap", "accuracy", "metric")
_RESERVED = (*RECORD_COLUMNS, ENV_REWARD, ENV_RETURN, "delivered")
_MOST_POINTS = 1000
_LARGEST = 1e100  # Beyond it, the squares in an interval could overflow.

_Decide = Callable[[Any], Any]


def curve_rounds(rounds: int) -> list[int]:
    """The rounds at which curves are kept."""
    return sorted({*range(0, rounds, -(-rounds // _MOST_POINTS)), rounds})


def _curves(played: dict[str, Array], rounds: int) -> dict[str, list[float]]:
    """Where a wrapper ends the episode early, a curve stays at its last value."""
    kept = curve_rounds(rounds)
    return {
        name: played[name].take(kept, mode="clip").tolist() for name in CURVES if name in played
    }


def _is_taken(name: str) -> bool:
    return name.lower() in METRICS or name in _RESERVED


def _with_systems_names(scenario: Scenario, rounds: dict[str, Array]) -> dict[str, Array]:
    """Rename a system's metrics where one of ours would hide them."""
    hidden = {*filter(_is_taken, interface(scenario).metrics if scenario.system else ())}
    return {SYSTEMS_OWN * (name in hidden) + name: column for name, column in rounds.items()}


def _is_reference_class(kind: type) -> bool:
    return kind.__module__.startswith("baselines.")


def is_reference(policy: Policy) -> bool:
    return _is_reference_class(type(policy))


def plays_unwrapped(policy: Policy) -> bool:
    """Whether the policy knows the environment's own observations and actions alone."""
    if isinstance(policy, Agent):
        return "wrapper" not in policy.training
    return is_reference(policy) or isinstance(policy, PlanFollower | Sb3Policy)


def through_wrapper(policy: Policy, scenario: Scenario, wrapper: Wrapper | None) -> Policy:
    """A user's SB3 model goes through the wrapper if it has the wrapper's spaces."""
    if wrapper and isinstance(policy, Sb3Policy):
        return policy.behind(wrapped(scenario, wrapper)[0]) or policy
    return policy


class Played(NamedTuple):
    rounds: dict[str, Array]  # Each `info` and "reward" as [T + 1], from the reset on; else NaN.
    seconds: float  # The policy's own.
    control_seconds: float
    conduct: Conduct


class _Stepper:
    """Steps one episode through any wrapper, and records what the wrapper returns."""

    def __init__(self, env: Env, tap: Tap, seed: int) -> None:
        self._env = env
        self._tap = tap
        self._wrapper_info: dict[str, dict[int, float]] = {}  # By name and round.
        self._wrapper_rewards = defaultdict[int, float](float)  # By round.
        self._observation, _ = env.reset(seed=seed)
        env.action_space.seed(seed)
        self.ended = False

    def step(self, decide: _Decide) -> None:
        """A wrapper's step may take several rounds. Its reward and `info` count for the last."""
        rounds = self._tap.rounds
        self._observation, reward, *ends, info = self._env.step(decide(self._observation))
        self.ended = any(ends)
        if self._env is not self._tap:
            self._wrapper_rewards[len(rounds) - 1] += float(reward)
            for name, value in numbers_in(info):
                self._wrapper_info.setdefault(name, {})[len(rounds) - 1] = value

    def bypassing_wrapper(self, decide: _Decide) -> _Decide:
        """Let `decide` act on the raw environment. The result gives the wrapper a valid action."""
        pending: list[Array] = []
        same_actions = self._env.action_space == self._tap.action_space
        # It is asked again if the wrapper takes several rounds in a step.
        self._tap.player = lambda seen: pending.pop() if pending else decide(seen)

        def action_for_wrapper(_: Any) -> Any:
            pending[:] = [decide(self._tap.observation)]
            return pending[0] if same_actions else self._env.action_space.sample()

        return action_for_wrapper

    def rounds(self) -> dict[str, Array]:
        """The environment's `info` by round, and each number that the wrapper added or changed."""
        columns = stack(self._tap.rounds)
        count = len(self._tap.rounds)
        ours = _scalar_columns(columns) if self._wrapper_info else {}
        for name, by_round in self._wrapper_info.items():
            rounds, values = list(by_round), list(by_round.values())
            if name in ours and np.allclose(ours[name][rounds], values, 1e-12, 0, equal_nan=True):
                continue  # The wrapper only passed it on.
            taken = name in ours or _is_taken(name)
            columns[WRAPPERS_OWN * taken + name] = column = np.full(count, np.nan)
            column[rounds] = values
        if self._env is not self._tap:
            columns[ENV_REWARD] = columns["reward"]
            columns["reward"] = np.array([self._wrapper_rewards[t] for t in range(count)])
        return columns


def _scalar_columns(columns: dict[str, Array]) -> dict[str, Array]:
    """A column with an entry for each user becomes its mean, and one column for each user."""
    by_user = {key: own for key, own in columns.items() if own.ndim == 2 and own.size}
    entries = {f"{key}_{u}": one for key, own in by_user.items() for u, one in enumerate(own.T)}
    return columns | entries | {key: own.mean(axis=1) for key, own in by_user.items()}


def _timed_decisions(policy: Policy, shown: StandIn, watch: Stopwatch) -> _Decide:
    """Reset the policy, and return its decisions. The watch runs while it works."""

    def decide(observation: Any) -> Array:
        shown.follow()
        with watch:
            return policy(observation)

    with watch:
        policy.reset(shown)
    return decide


def roll_out(
    inner: StarAirFLEnv,
    policy: Policy,
    seed: int,
    with_steps: bool = False,
    wrapper: Wrapper | None = None,
) -> Played:
    """`with_steps` adds each "observation", and the "action" that led to it."""
    env, tap = wrapped(inner, wrapper)
    tap.with_steps = with_steps
    unwrapped = wrapper is not None and plays_unwrapped(policy)
    if wrapper and isinstance(policy, Agent | BehindWrapper) and not unwrapped:
        env = policy.behind(env)
    stepper = _Stepper(env, tap, seed)
    shown = StandIn(inner)
    with stopwatch() as watch, control_stopwatch(inner) as control_watch:
        decide = _timed_decisions(policy, shown, watch)
        if unwrapped:
            decide = stepper.bypassing_wrapper(decide)
        while not stepper.ended:
            stepper.step(decide)
        seconds, control_seconds = watch.seconds, control_watch.seconds
    return Played(stepper.rounds(), seconds, control_seconds, shown.conduct)


def info_names(scenario: Scenario, seed: int, wrapper: Wrapper | None, wanted: str) -> list[str]:
    """The metrics that `info` gives. A wrapper may add one late, as at the episode's end."""
    env, tap = wrapped(scenario, wrapper)
    stepper = _Stepper(env, tap, seed)
    zero = np.zeros(tap.action_space.shape or (), tap.action_space.dtype)
    idle = stepper.bypassing_wrapper(lambda _: zero.copy())
    stepper.step(idle)
    if wrapper and wanted not in stepper.rounds():
        while not stepper.ended:
            stepper.step(idle)
    return list(info_means(Measured(scenario, _with_systems_names(scenario, stepper.rounds()))))


def _fresh(policy: Policy) -> Policy:
    """The copy that a worker would get, so that no episode depends on where others were played."""
    try:
        return copied(policy)
    except (TypeError, ValueError, RuntimeError, pickle.PicklingError):
        return copy.copy(policy)  # It cannot be sent to a worker either.


def play(
    source: str | Policy,
    scenario: Scenario,
    seed: int,
    progress: bool = False,
    wrapper: Wrapper | None = None,
    by_round: bool = False,
) -> Episode:
    """Play a policy, or the one that a spec names, in a scenario that it has adapted."""
    try:
        with warnings.catch_warnings(), seeded(seed):
            warnings.filterwarnings("ignore", "Algorithm [12]")  # They are reported as notes.
            warnings.simplefilter("ignore", IgnoredSetting)  # The comparison has warned of them.
            policy = as_policy(source if isinstance(source, str) else _fresh(source), progress)
            # Making the policy may have imported torch, which must be seeded too.
            with seeded(seed), policies_begun() as begun:
                policy = through_wrapper(policy, scenario, wrapper)
                env = StarAirFLEnv(**scenario.keywords())
                played = roll_out(env, policy, seed, wrapper=wrapper)
    except (Exception, SystemExit) as error:
        if os.environ.get("STAR_AIRFL_DEBUG"):
            raise
        return {"failure": cause_of(error)}
    rounds = _with_systems_names(scenario, played.rounds)
    measured = Measured(scenario, rounds, played.seconds, played.control_seconds)
    values = measure(measured)
    if failure := _divergence(values):
        return failure
    history = policy.history if isinstance(policy, PlanFollower) else []
    solvers = [] if is_reference(policy) else _solvers_among(begun)
    return {
        "metrics": without_nan(_means(values) | info_means(measured)),
        "curves": _curves(played.rounds, scenario.rounds),
        "rounds": _by_round(measured, values) if by_round else {},
        "notes": [f"Seed {seed}: {note}" for note in getattr(policy, "notes", [])],
        "aids": ["search"] * played.conduct.searched + solvers,
        "length": len(measured["reward"]),
        "history": [float(loss) for loss in history if np.isfinite(loss)],
        "causal": policy.causal and not played.conduct.saw_future,
    }


def _solvers_among(kinds: set[type]) -> list[str]:
    """A user's class counts if it extends a solver of ours."""
    ours = (base for kind in kinds for base in kind.__mro__ if _is_reference_class(base))
    names = {getattr(base, "solver", "") for base in ours}
    return [f"{name} solver" for name in SOLVERS if name in names]


def _means(values: dict[str, Any]) -> dict[str, float]:
    return {name: float(np.mean(own)) for name, own in values.items()}


def _divergence(values: dict[str, Any]) -> Episode | None:
    for name, value in _means(values).items():
        if not abs(value) < _LARGEST:
            advice = " Lower the learning_rate." * (name in _OF_LEARNING)
            return {"failure": f"{DIVERGED} Its {name} is {value:g}.{advice}"}
    return None


def _by_round(measured: Measured, values: dict[str, Any]) -> dict[str, Any]:
    """`info` and the reward, and then the metrics that have a value in each round."""
    columns = {key: measured[key] for key in measured.from_reset}
    if measured.scenario.buffer:
        columns["delivered"] = measured.delivered
    columns |= {name: own for name, own in values.items() if np.ndim(own)}
    return {name: without_nan(own.tolist()) for name, own in columns.items()}


def play_noise_free(scenario: Scenario, seed: int) -> Episode:
    """It has no rates or powers, so under an objective it has no return."""
    played = noise_free(scenario, seed)
    values = measure(Measured(scenario, played), _OF_LEARNING)
    if failure := _divergence(values):
        return failure
    earned = np.log(played["loss"][0] / played["loss"][-1]) if scenario.reward == "loss" else 0.0
    values = ({} if scenario.objective else {"return": earned}) | {"bound_ratio": 1.0} | values
    return {"metrics": without_nan(_means(values)), "curves": _curves(played, scenario.rounds)}
