"""What SB3's algorithms learn through mix and level, with nothing set and no wrapper.

A run takes all its steps, and is judged by its last network, on validation episodes.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

import baselines
from star_bench.report.tables import Cells
from star_env import VALIDATION_SEEDS
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array

_EPISODES = 32
_ENV_IDS = {"mix": "StarAirFL-Surface-v0", "level": "StarAirFL-v0"}  # Whose rewards judge a run.


class Performance(NamedTuple):
    """Means on validation episodes."""

    mean_return: float
    feasible: float
    bound_ratio: float

    def __str__(self) -> str:
        return f"{self.mean_return:.3f}, {self.feasible:.1%}, {self.bound_ratio:.2f}"


class Target(NamedTuple):
    steps: int
    check_every: int
    feasible: float
    bound_ratio: float

    def met_by(self, performance: Performance) -> bool:
        return performance.feasible >= self.feasible and performance.bound_ratio <= self.bound_ratio


TARGETS = {
    "PPO": Target(steps=200_000, check_every=4096, feasible=0.99, bound_ratio=1.15),
    "TD3": Target(steps=20_000, check_every=500, feasible=0.97, bound_ratio=1.3),
    "DDPG": Target(steps=20_000, check_every=500, feasible=0.97, bound_ratio=1.3),
    "SAC": Target(steps=40_000, check_every=1000, feasible=0.97, bound_ratio=1.3),
}


def performance(act: Callable[[Array], Array], control: str = "mix") -> Performance:
    """How a function from a batch of the control's observations to actions does."""
    envs: Any = gym.make_vec(_ENV_IDS[control], _EPISODES, control=control, task="none")
    observations, _ = envs.reset(seed=list(VALIDATION_SEEDS[:_EPISODES]))
    rewards, feasible = [], []
    ended: Any = np.zeros(_EPISODES, bool)
    while not ended.any():
        observations, reward, ended, _, info = envs.step(act(observations))
        rewards.append(reward)
        feasible.append(info["feasible"])
    return Performance(
        mean_return=float(np.sum(rewards)) / _EPISODES,
        feasible=float(np.mean(feasible)),
        bound_ratio=float(np.mean(info["bound"] / info["ideal_bound"])),
    )


def learning_curve(
    algorithm: str, seed: int, target: Target, control: str = "mix"
) -> Iterator[tuple[int, Performance]]:
    """The steps taken and the performance, from the untrained network on."""
    checks.require("agents", "stable_baselines3")
    import stable_baselines3

    env = "StarAirFL-Mix-v0" if control == "mix" else gym.make(_ENV_IDS[control], control=control)
    model = getattr(stable_baselines3, algorithm)("MlpPolicy", env, seed=seed)
    while True:
        now = performance(lambda seen: model.predict(seen, deterministic=True)[0], control)
        yield model.num_timesteps, now
        if model.num_timesteps + target.check_every > target.steps:
            return
        model.learn(target.check_every, reset_num_timesteps=False)


def _matched() -> Performance:
    env = gym.make("StarAirFL-Mix-v0")
    policy = baselines.make_policy("matched")
    observation, _ = env.reset(seed=0)
    policy.reset(env)
    return performance(lambda seen: np.tile(policy(observation), (len(seen), 1)))


def table(curves: Mapping[tuple[str, int], Mapping[int, Performance]]) -> Cells:
    """From each algorithm's and seed's performance by steps."""
    title = "SB3's defaults on mix: return, feasible rounds, bound ratio"
    lines = [
        [title, "Target", "Untrained", "Steps", "Trained", "Met", "First met", "Later checks met"],
        ["matched", "", "", "0", str(_matched()), "", "", ""],
    ]
    for (algorithm, seed), curve in curves.items():
        target = TARGETS[algorithm]
        last = max(curve)
        met = [steps for steps, then in curve.items() if target.met_by(then)]
        later = [steps for steps in curve if met and steps > met[0]]
        lines.append(
            [
                f"{algorithm}, seed {seed}",
                f"{target.feasible:.0%}, {target.bound_ratio}",
                str(curve[0]),
                f"{last:,}",
                str(curve[last]),
                "yes" if last in met else "no",
                f"{met[0]:,}" if met else "never",
                f"{len(met[1:])} of {len(later)}",
            ]
        )
    return lines


def defaults(quick: bool) -> Cells:
    """Three seeds of each algorithm; or if `quick`, one up to its first check."""
    curves = {}
    for algorithm, target in TARGETS.items():
        allowed = target._replace(steps=target.check_every) if quick else target
        for seed in range(1 if quick else 3):
            curves[algorithm, seed] = dict(learning_curve(algorithm, seed, allowed))
    return table(curves)


def defaults_on_level(quick: bool) -> Cells:
    """PPO on the paper's problem: three seeds, or if `quick` one, for one rollout."""
    target = TARGETS["PPO"]._replace(check_every=24_576)
    if quick:
        target = target._replace(steps=2048, check_every=2048)
    title = "SB3's defaults on level: return, feasible rounds, bound ratio"
    lines = [[title, "Untrained", "Steps", "Trained", "Best check"]]
    for seed in range(1 if quick else 3):
        curve = dict(learning_curve("PPO", seed, target, "level"))
        last, best = max(curve), max(curve.values())
        lines.append([f"PPO, seed {seed}", str(curve[0]), f"{last:,}", str(curve[last]), str(best)])
    return lines
