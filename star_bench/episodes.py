"""Playing one episode and measuring it."""

import copy
import time
import warnings
from functools import cache
from typing import Any

import numpy as np

import baselines
from baselines import Policy
from star_bench.specs import resolve
from star_env import Scenario, StarAirFLEnv, noise_free
from star_env.physics.constraints import TOLERANCE
from star_env.plumbing.arrays import Array
from star_env.replay import stack

Episode = dict[str, Any]
"""JSON with "metrics" (numbers), "curves" (lists from before round 1) and "notes"."""

CURVES = ("bound", "loss", "accuracy")
_MOST_POINTS = 1000


def curve_rounds(rounds: int) -> list[int]:
    """The rounds at which curves are kept."""
    return sorted({*range(0, rounds, -(-rounds // _MOST_POINTS)), rounds})


def _curves(played: dict[str, Array], rounds: int) -> dict[str, list[float]]:
    return {name: played[name][curve_rounds(rounds)].tolist() for name in CURVES if name in played}


def _learning(played: dict[str, Array], scenario: Scenario) -> dict[str, float]:
    measured = [] if scenario.task == "none" else ["loss", "accuracy"]
    return {name: float(played[name][-1]) for name in measured if name in played}


@cache
def _load_kernels(antennas: bool) -> None:
    """Compiling and loading kernels is no part of a policy's time per decision."""
    env = StarAirFLEnv(rounds=1, elements=2, task="none", bs_antennas=1 + antennas)
    for name in ("fast", "online"):
        observation, _ = env.reset(seed=0)
        policy = baselines.make_policy(name)
        policy.reset(env)
        policy(observation)


def roll_out(
    env: StarAirFLEnv, policy: Policy, seed: int, with_steps: bool = False
) -> tuple[dict[str, Array], float]:
    """Each `info` and "reward" as [T + 1] from the reset on, and the policy's CPU seconds.

    `with_steps` adds "observation", and the "action" that led to it.
    """
    observation, info = env.reset(seed=seed)
    action, reward, rounds = np.zeros(env.action_space.shape or ()), 0.0, []
    started = time.thread_time()
    policy.reset(env)
    seconds = time.thread_time() - started
    while True:
        steps = (
            {"observation": observation.copy(), "action": np.array(action)} if with_steps else {}
        )
        rounds.append(info | steps | {"reward": reward})
        if len(rounds) > env.scenario.rounds:
            return stack(rounds), seconds
        started = time.thread_time()
        action = policy(observation)
        seconds += time.thread_time() - started
        observation, reward, _, _, info = env.step(action)


def play(source: str | Policy, scenario: Scenario, seed: int, progress: bool = False) -> Episode:
    """Play a policy, or the one that a spec names, in a scenario that it has adapted."""
    policy = resolve(source, progress) if isinstance(source, str) else copy.copy(source)
    if policy.solver.endswith("fast"):
        _load_kernels(scenario.antenna_pairs > 1)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Algorithm [12]")  # They are reported as notes.
        played, seconds = roll_out(StarAirFLEnv(**scenario.keywords()), policy, seed)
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
        "notes": [f"Seed {seed}: {note}" for note in getattr(policy, "notes", [])],
    }


def play_noise_free(scenario: Scenario, seed: int) -> Episode:
    played = noise_free(scenario, seed)
    earned = np.log(played["loss"][0] / played["loss"][-1]) if scenario.reward == "loss" else 0.0
    metrics = {"return": float(earned), "bound_ratio": 1.0} | _learning(played, scenario)
    return {"metrics": metrics, "curves": _curves(played, scenario.rounds), "notes": []}
