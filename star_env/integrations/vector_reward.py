"""MO-Gymnasium's convention, without depending on that package."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode

from star_env.integrations.either import (
    AnyEnv,
    EitherWrapper,
    ForVectors,
    penalty,
    played_info,
    scenarios_of,
    setting,
    where,
)
from star_env.plumbing import checks
from star_env.scenario import Scenario
from star_env.simulator import LEAST_LOSS

_RANGES = {
    "learning": (-np.inf, np.inf),
    "rate": (0, np.inf),
    "energy": (-np.inf, 0),
    "penalty": (-np.inf, 0),
}
_Info = Mapping[str, Any]


def _log_gap(scenarios: tuple[Scenario, ...], info: _Info) -> Any:
    """The logarithm whose fall is a round's learning."""
    by_loss = setting(scenarios, lambda one: one.reward == "loss")
    loss = np.maximum(info["loss"], LEAST_LOSS)
    return np.log(np.where(by_loss, loss, info["bound"] / info["ideal_bound"]))


def _entries(scenarios: tuple[Scenario, ...], before: _Info, now: _Info) -> dict[str, Any]:
    """Each possible entry of the reward, from the `info` before and after a round."""
    rates = now["rates"]
    if "queue" in before:
        rates = np.minimum(rates, before["queue"] + now["arrivals"])
    circuits = setting(scenarios, lambda one: one.circuit_power.sum())
    return {
        "learning": _log_gap(scenarios, before) - _log_gap(scenarios, now),
        "rate": rates.sum(axis=-1),
        "energy": -(now["power"].sum(axis=-1) + circuits + now.get("hardware_power", 0.0)),
        "penalty": -penalty(scenarios, now),
    }


def _kept(info: _Info) -> dict[str, Any]:
    """A copy of what the next round's reward is measured from."""
    names = info.keys() & {"bound", "ideal_bound", "loss", "queue"}
    return {name: np.array(info[name]) for name in names}


class _VectorReward:
    env: Any

    def __init__(
        self, env: AnyEnv, objectives: Sequence[str] = ("learning", "rate", "energy")
    ) -> None:
        scenarios_of(env)
        if not (checks.is_list(objectives) and len(objectives)):
            raise ValueError(f"objectives must be a list of some of {', '.join(_RANGES)}.")
        super().__init__(env, objectives=objectives)  # type: ignore[call-arg]
        self.objectives = tuple(checks.choice("objective", name, _RANGES) for name in objectives)
        low, high = np.array([_RANGES[name] for name in self.objectives], np.float32).T
        self.reward_space = spaces.Box(low, high)
        self.reward_dim = len(self.objectives)
        inner: Any = env.unwrapped  # MO-Gymnasium's wrappers and agents look there.
        inner.reward_space = self.reward_space
        inner.reward_dim = self.reward_dim
        self._before: dict[str, Any] = {}

    def reset(self, *, seed: Any = None, options: Any = None) -> Any:
        observation, info = self.env.reset(seed=seed, options=options)
        self._before = _kept(info)
        return observation, info

    def step(self, action: Any) -> Any:
        if not self._before:
            raise ResetNeeded("Call reset() after applying VectorRewardWrapper.")
        scenarios = scenarios_of(self.env)  # An autoreset may bring in the next ones.
        observation, self.scalar_reward, terminated, truncated, info = self.env.step(action)
        entries = _entries(scenarios, self._before, played_info(info))
        reward = np.stack([entries[name] for name in self.objectives], axis=-1, dtype=np.float32)
        self._before = _kept(info)
        return observation, reward, terminated, truncated, info


class _BatchedVectorReward(_VectorReward, ForVectors):
    """A step that only resets a sub-environment earns it nothing."""

    _resetting: Any = False

    def reset(self, *, seed: Any = None, options: Any = None) -> Any:
        before = self._before
        observations, infos = super().reset(seed=seed, options=options)
        was_reset = infos["_bound"]  # A reset_mask may have spared some.
        for name in before.keys() & self._before.keys():
            self._before[name] = where(was_reset, self._before[name], before[name])
        self._resetting = self._resetting & ~was_reset
        return observations, infos

    def step(self, action: Any) -> Any:
        observations, rewards, terminated, truncated, infos = super().step(action)
        rewards[self._resetting] = 0
        next_step = self.env.unwrapped.autoreset_mode == AutoresetMode.NEXT_STEP
        self._resetting = (terminated | truncated) & next_step
        return observations, rewards, terminated, truncated, infos


class VectorRewardWrapper(_VectorReward, EitherWrapper):
    """The reward is a vector, in which more of each entry is better.

    It wraps a single or a vector environment, and gives it MO-Gymnasium's `reward_space`.

    Args:
        objectives: The entries. "learning" is the fall of log(Υ / Υ*), or of the log loss under
            `reward="loss"`. "rate" is the NOMA users' delivered sum rate in bit/s/Hz. "energy" is
            minus the watts that the users, their circuits and a system's hardware draw. None of
            these knows the constraints. "penalty" is minus what the usual reward charges for them.

    Attributes:
        scalar_reward: The usual reward of the latest step.
    """

    for_vectors = _BatchedVectorReward
