"""Playing one episode and measuring it."""

import contextlib
import copy
import os
import pickle
import random
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from agents.saved import Agent
from agents.sb3.foreign import Sb3Policy
from agents.wrapping import Env, Tap, Wrapper, for_agents, wrapped
from baselines import Policy
from baselines.planner import PlanFollower
from star_bench.play.metrics import Measured, measure
from star_bench.play.stand_in import StandIn
from star_bench.play.stopwatch import stopwatch
from star_bench.policies import as_policy
from star_env import Scenario, StarAirFLEnv, noise_free
from star_env.plumbing.arrays import Array
from star_env.plumbing.checks import IgnoredSetting
from star_env.replay import stack

Episode = dict[str, Any]
"""JSON with "metrics" (numbers), "curves" (from before round 1), "rounds" and a few more.

An episode that failed has only "failure", the cause in words.
"""

CURVES = ("bound", "loss", "accuracy", "metric")
_MOST_POINTS = 1000


def curve_rounds(rounds: int) -> list[int]:
    """The rounds at which curves are kept."""
    return sorted({*range(0, rounds, -(-rounds // _MOST_POINTS)), rounds})


def _curves(played: dict[str, Array], rounds: int) -> dict[str, list[float]]:
    """Where a wrapper ends the episode early, a curve stays at its last value."""
    kept = curve_rounds(rounds)
    return {
        name: played[name].take(kept, mode="clip").tolist() for name in CURVES if name in played
    }


def plays_unwrapped(policy: Policy) -> bool:
    """Whether the policy knows the environment's own observations and actions alone."""
    if isinstance(policy, Agent):
        return "wrapper" not in policy.training
    ours = type(policy).__module__.startswith("baselines.")
    return ours or isinstance(policy, PlanFollower | Sb3Policy)


def suited(policy: Policy, scenario: Scenario, wrapper: Wrapper | None) -> Policy:
    """A user's SB3 model goes through the wrapper if it has the wrapper's spaces."""
    if wrapper and isinstance(policy, Sb3Policy):
        return policy.behind(wrapped(scenario, wrapper)[0]) or policy
    return policy


class Played(NamedTuple):
    rounds: dict[str, Array]  # Each `info` and "reward" as [T + 1], from the reset on.
    seconds: float  # The policy's own.
    saw_future: bool


def _beneath(env: Env, tap: Tap, decide: Callable[[Any], Array]) -> Callable[[Any], Any]:
    """Let `decide` play the raw environment, and return what feeds the wrapper meanwhile."""
    decided: list[Array] = []
    same_actions = env.action_space == tap.action_space
    # It is asked again if the wrapper takes several rounds in a step.
    tap.player = lambda seen: decided.pop() if decided else decide(seen)

    def feed(_: Any) -> Any:
        decided[:] = [decide(tap.observation)]
        return decided[0] if same_actions else env.action_space.sample()

    return feed


def _step(env: Env, tap: Tap, action: Any) -> tuple[Any, bool]:
    """The wrapper's reward takes the place of the environment's, in the step's last round."""
    first = len(tap.rounds)
    observation, reward, terminated, truncated, _ = env.step(action)
    for one in tap.rounds[first:]:
        one["reward"] = 0.0
    tap.rounds[-1]["reward"] += float(reward)
    return observation, terminated or truncated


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
    if wrapper and isinstance(policy, Agent) and not unwrapped:
        env = for_agents(env)
    observation, _ = env.reset(seed=seed)
    env.action_space.seed(seed)
    shown = StandIn(inner)
    with stopwatch() as watch:

        def decide(seen: Any) -> Array:
            shown.follow()
            with watch:
                return policy(seen)

        with watch:
            policy.reset(shown)
        act = _beneath(env, tap, decide) if unwrapped else decide
        ended = False
        while not ended:
            observation, ended = _step(env, tap, act(observation))
        return Played(stack(tap.rounds), watch.seconds, shown.saw_future)


def _fresh(policy: Policy) -> Policy:
    """The copy that a worker would get, so that no episode depends on where others were played."""
    try:
        return pickle.loads(cloudpickle.dumps(policy))
    except (TypeError, ValueError, RuntimeError, pickle.PicklingError):
        return copy.copy(policy)  # It cannot be sent to a worker either.


@contextlib.contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed the global generators from which a policy may draw, and put them back afterwards."""
    legacy: Any = np.random
    with contextlib.ExitStack() as restore:
        restore.callback(random.setstate, random.getstate())
        restore.callback(legacy.set_state, legacy.get_state())
        random.seed(seed)
        legacy.seed(seed % 2**32)
        if torch := sys.modules.get("torch"):
            restore.callback(torch.set_rng_state, torch.get_rng_state())
            torch.default_generator.manual_seed(seed)
        yield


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
        with warnings.catch_warnings(), _seeded(seed):
            warnings.filterwarnings("ignore", "Algorithm [12]")  # They are reported as notes.
            warnings.simplefilter("ignore", IgnoredSetting)  # The comparison has warned of them.
            policy = as_policy(source if isinstance(source, str) else _fresh(source), progress)
            with _seeded(seed):  # Making the policy may have imported torch.
                policy = suited(policy, scenario, wrapper)
                env = StarAirFLEnv(**scenario.keywords())
                played = roll_out(env, policy, seed, wrapper=wrapper)
    except (Exception, SystemExit) as error:
        if os.environ.get("STAR_AIRFL_DEBUG"):
            raise
        place = traceback.extract_tb(error.__traceback__)[-1]
        cause = traceback.format_exception_only(error)[0].strip()
        return {"failure": f"{cause} ({Path(place.filename).name}, line {place.lineno})"}
    metrics = measure(Measured(scenario, played.rounds, played.seconds))
    for name, value in metrics.items():
        if not np.isfinite(value):
            return {"failure": f"Its {name} is {value}."}
    return {
        "metrics": metrics,
        "curves": _curves(played.rounds, scenario.rounds),
        "rounds": {name: own[1:].tolist() for name, own in played.rounds.items() if by_round},
        "notes": [f"Seed {seed}: {note}" for note in getattr(policy, "notes", [])],
        "history": list(policy.history) if isinstance(policy, PlanFollower) else [],
        "causal": policy.causal and not played.saw_future,
    }


def play_noise_free(scenario: Scenario, seed: int) -> Episode:
    played = noise_free(scenario, seed)
    earned = np.log(played["loss"][0] / played["loss"][-1]) if scenario.reward == "loss" else 0.0
    metrics = {"return": float(earned), "bound_ratio": 1.0}
    metrics |= measure(Measured(scenario, played), ("loss", "gap", "accuracy", "metric"))
    return {"metrics": metrics, "curves": _curves(played, scenario.rounds), "notes": []}
