"""Playing one episode and measuring it."""

import contextlib
import copy
import os
import pickle
import random
import sys
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from baselines import Policy
from baselines.planner import PlanFollower
from star_bench.specs import resolve
from star_bench.stand_in import StandIn
from star_bench.stopwatch import stopwatch
from star_env import Scenario, StarAirFLEnv, noise_free
from star_env.physics.constraints import TOLERANCE
from star_env.plumbing.arrays import Array
from star_env.plumbing.checks import IgnoredSetting
from star_env.replay import stack
from star_env.tasks.linear import least_test_loss

Episode = dict[str, Any]
"""JSON with "metrics" (numbers), "curves" (from before round 1), "notes", "history" and "causal".

An episode that failed has only "failure", the cause in words.
"""

CURVES = ("bound", "loss", "accuracy")
_MOST_POINTS = 1000


def curve_rounds(rounds: int) -> list[int]:
    """The rounds at which curves are kept."""
    return sorted({*range(0, rounds, -(-rounds // _MOST_POINTS)), rounds})


def _curves(played: dict[str, Array], rounds: int) -> dict[str, list[float]]:
    return {name: played[name][curve_rounds(rounds)].tolist() for name in CURVES if name in played}


def _learning(played: dict[str, Array], scenario: Scenario) -> dict[str, float]:
    measured = [] if scenario.task == "none" else ["loss", "accuracy"]
    metrics = {name: float(played[name][-1]) for name in measured if name in played}
    return metrics | (
        {"gap": metrics["loss"] - least_test_loss()} if scenario.task == "linear" else {}
    )


class Played(NamedTuple):
    rounds: dict[str, Array]  # Each `info` and "reward" as [T + 1], from the reset on.
    seconds: float  # The policy's own.
    saw_future: bool


def roll_out(env: StarAirFLEnv, policy: Policy, seed: int, with_steps: bool = False) -> Played:
    """`with_steps` adds each "observation", and the "action" that led to it."""
    observation, info = env.reset(seed=seed)
    action, reward, rounds = np.zeros(env.action_space.shape or ()), 0.0, []
    shown = StandIn(env)
    with stopwatch() as watch:
        with watch:
            policy.reset(shown)
        while True:
            steps = (
                {"observation": observation.copy(), "action": np.array(action)}
                if with_steps
                else {}
            )
            rounds.append(info | steps | {"reward": reward})
            if len(rounds) > env.scenario.rounds:
                return Played(stack(rounds), watch.seconds, shown.saw_future)
            shown.follow()
            with watch:
                action = policy(observation)
            observation, reward, _, _, info = env.step(action)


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


def play(source: str | Policy, scenario: Scenario, seed: int, progress: bool = False) -> Episode:
    """Play a policy, or the one that a spec names, in a scenario that it has adapted."""
    try:
        with warnings.catch_warnings(), _seeded(seed):
            warnings.filterwarnings("ignore", "Algorithm [12]")  # They are reported as notes.
            warnings.simplefilter("ignore", IgnoredSetting)  # The comparison has warned of them.
            policy = resolve(source, progress) if isinstance(source, str) else _fresh(source)
            with _seeded(seed):  # Making the policy may have imported torch.
                played = roll_out(StarAirFLEnv(**scenario.keywords()), policy, seed)
    except (Exception, SystemExit) as error:
        if os.environ.get("STAR_AIRFL_DEBUG"):
            raise
        place = traceback.extract_tb(error.__traceback__)[-1]
        cause = traceback.format_exception_only(error)[0].strip()
        return {"failure": f"{cause} ({Path(place.filename).name}, line {place.lineno})"}
    episode = _measured(played.rounds, scenario, played.seconds)
    for name, value in episode["metrics"].items():
        if not np.isfinite(value):
            return {"failure": f"Its {name} is {value}."}
    return episode | {
        "notes": [f"Seed {seed}: {note}" for note in getattr(policy, "notes", [])],
        "history": list(policy.history) if isinstance(policy, PlanFollower) else [],
        "causal": policy.causal and not played.saw_future,
    }


def _measured(played: dict[str, Array], scenario: Scenario, seconds: float) -> Episode:
    metrics = {
        "return": played["reward"].sum(),
        "bound_ratio": played["bound"][-1] / played["ideal_bound"][-1],
        "feasible": played["feasible"][1:].mean(),
        **{
            f"{kind}_violated": (played[f"{kind}_cost"][1:] > TOLERANCE).mean()
            for kind in ("qos", "mse", "order")
        },
        "cost": played["cost"][1:].mean(),
        "sum_rate": played["rates"][1:].sum(axis=1).mean(),
        "energy_used": np.mean(played["power"][1:].mean(axis=0) / scenario.average_power),
        "decision_seconds": seconds / scenario.rounds,
    }
    return {
        "metrics": {name: float(value) for name, value in metrics.items()}
        | _learning(played, scenario),
        "curves": _curves(played, scenario.rounds),
    }


def play_noise_free(scenario: Scenario, seed: int) -> Episode:
    played = noise_free(scenario, seed)
    earned = np.log(played["loss"][0] / played["loss"][-1]) if scenario.reward == "loss" else 0.0
    metrics = {"return": float(earned), "bound_ratio": 1.0} | _learning(played, scenario)
    return {"metrics": metrics, "curves": _curves(played, scenario.rounds), "notes": []}
