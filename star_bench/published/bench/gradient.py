"""The gradient solver beside `fast`, `alternating` and exhaustive search, and its schemes."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

import baselines
from star_bench.comparison import compare
from star_bench.published.bench.environment import SYSTEMS
from star_bench.report.tables import Cells, duration, percent
from star_bench.results import Row
from star_env import EVALUATION_SEEDS, Scenario, StarAirFLEnv
from star_env.plumbing.arrays import Floats

_EPISODES = {
    "StarAirFL-v0": 10,
    "StarAirFL-Surface-v0": 5,
    "StarAirFL-Large-v0": 5,
    "StarAirFL-MIMO-v0": 10,
    "StarAirFL-Split-v0": 3,
    "StarAirFL-Discrete-v0": 3,
}
_SHORT: dict[str, Any] = {"rounds": 20, "order": "adaptive"}
_SHORT_TITLE = "Loss (feasible) in {} episode(s) of 20 rounds"
SMALL = {"rounds": 1, "noma_users": 2, "airfl_users": 2, "order": "adaptive", "noise_dbm": -90}
_SMALL_SURFACES = {"M = 2": {"elements": 2}, "M = 3, 2 bits": {"elements": 3, "phase_bits": 2}}


def parts(quick: bool) -> dict[str, Callable[[], Cells]]:
    episodes, rounds = (dict.fromkeys(_EPISODES, 1), 4) if quick else (_EPISODES, 200)
    return {
        "gradient": lambda: beside_fast(episodes, rounds),
        "gradient-speed": lambda: beside_alternating(rounds),
        "gradient-exhaustive": lambda: beside_exhaustive(1 if quick else 5),
        "gradient-schemes": lambda: schemes(1 if quick else 2),
        "gradient-selection": lambda: selections(1 if quick else 2),
    }


def _loss(row: Row) -> str:
    return f"{-row.mean('return'):.4g} ({percent(row.mean('feasible'))})"


def beside_fast(episodes: Mapping[str, int], rounds: int) -> Cells:
    lines = [["Loss (feasible)", "Episodes", "gradient", "fast", "Ratio", "Worst episode"]]
    for env, count in episodes.items():
        results = compare(["gradient", "fast"], env=env, episodes=count, rounds=rounds)
        own, fast = results["gradient"], results["fast"]
        ratio = own.mean("return") / fast.mean("return")
        worst = np.divide(own.metrics["return"], fast.metrics["return"]).max()
        lines.append([env, str(count), _loss(own), _loss(fast), f"{ratio:.3f}", f"{worst:.3f}"])
    return lines


def beside_alternating(rounds: int) -> Cells:
    results = compare(["alternating", "gradient"], episodes=1, rounds=rounds)
    slowest = results["alternating"].mean("decision_seconds")
    lines = [[f"An episode of {rounds} rounds, one core", "Time", "Speed-up", "Loss (feasible)"]]
    for name in ("alternating", "gradient"):
        each = results[name].mean("decision_seconds")
        lines.append([name, duration(each * rounds), f"{slowest / each:.1f}", _loss(results[name])])
    return lines


def small_rewards(scenario: Scenario, seeds: range) -> tuple[Floats, Floats]:
    """The rewards of exhaustive search and of `gradient`, in the cases that can be feasible."""
    from star_bench.published.bench.system_grid import exhaustive_reward  # It loads torch.

    env, policy = StarAirFLEnv(**scenario.keywords()), baselines.make_policy("gradient")
    bests, rewards = [], []
    for seed in seeds:
        observation, _ = env.reset(seed=seed)
        best = exhaustive_reward(scenario, env.episode_channels())
        if np.isfinite(best):
            policy.reset(env)
            bests.append(best)
            rewards.append(env.step(policy(observation))[1])
    return np.array(bests), np.array(rewards)


def beside_exhaustive(count: int) -> Cells:
    """One case's shortfall is a share of the mean reward, since a secrecy rate can be 0."""
    lines = [["Short of exhaustive search, U = 4", "Cases", "Mean", "Least", "Most"]]
    for system, keywords in SYSTEMS.items():
        for index, (about, surface) in enumerate(_SMALL_SURFACES.items()):
            scenario = Scenario.from_keywords(SMALL | surface | keywords | {"system": system})
            first = EVALUATION_SEEDS[index * count]
            bests, rewards = small_rewards(scenario, range(first, first + count))
            shares = (bests - rewards) / np.abs(bests).mean()
            cells = [f"{share:.2%}" for share in (shares.mean(), shares.min(), shares.max())]
            lines.append([f"{system}, {about}", str(len(shares)), *cells])
    return lines


def schemes(episodes: int) -> Cells:
    names = ["gradient", "conventional-ris", "random-ris"]
    lines = [[_SHORT_TITLE.format(episodes), *names, "Episodes in order"]]
    for system, keywords in SYSTEMS.items():
        results = compare(names, episodes=episodes, system=system, **_SHORT, **keywords)
        returns = np.array([results[name].metrics["return"] for name in names])
        ordered = (np.diff(returns, axis=0) < 0).all(axis=0).sum()
        lines.append([system, *(_loss(results[name]) for name in names), str(ordered)])
    return lines


def selections(episodes: int) -> Cells:
    """Two of the weak users stand 60 m from the surface, where they hold the level down."""
    rules = ["optimised", "all", "strongest", "random"]
    policies = {rule: f"gradient:selection={rule}" for rule in rules}
    near = [(-2, 47), (2, 53), (3, 48), (-3, 52), (1, 46), (-1, 54)]
    uneven = {"noma_users": 2, "airfl_users": 6, "user_positions": [*near, (60, 55), (-60, 45)]}
    cases: dict[str, dict[str, Any]] = {"K = 3": {}, "K = 6, two of them far": uneven}
    lines = [[_SHORT_TITLE.format(episodes), *rules, "Worst over all"]]
    for about, keywords in cases.items():
        results = compare(policies, episodes=episodes, system="selection", **_SHORT, **keywords)
        ratios = np.divide(results["optimised"].metrics["return"], results["all"].metrics["return"])
        lines.append([about, *(_loss(results[rule]) for rule in rules), f"{ratios.max():.3f}"])
    return lines
