"""What every policy offers, and the two that compute nothing."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from baselines.support import Support
from star_env import Scenario, StarAirFLEnv
from star_env.controls import CONTROLS
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array

_begun: ContextVar[set[type] | None] = ContextVar("begun", default=None)


@contextmanager
def policies_begun() -> Iterator[set[type]]:
    """Collect the class of each policy that begins an episode within the block."""
    begun: set[type] = set()
    token = _begun.set(begun)
    try:
        yield begun
    finally:
        _begun.reset(token)


def unwrap(env: gym.Env[Any, Any]) -> StarAirFLEnv:
    inner = getattr(env, "unwrapped", None)
    if not isinstance(inner, StarAirFLEnv):
        raise ValueError(f"A policy plays one StarAirFL environment from gym.make, not {env!r}.")
    return inner


class Policy(ABC):
    """Call `reset(env)` after each `env.reset`, then call the policy with each observation.

    Attributes:
        causal: Whether it acts from observations alone, and takes only the scenario from `env`.
        control: The control that it acts through, or None for any.
        solver: What computes its actions, for reports.
        scenario_support: The scenarios that `check` lets it play.
    """

    causal: bool = True
    control: str | None = "full"
    solver: str = ""
    scenario_support: Support = Support()

    def adapt(self, scenario: Scenario) -> Scenario:
        """The scenario in which a comparison plays this policy. Raises ValueError if none fits."""
        adapted = scenario.replace(control=self.control or scenario.control)
        self.check(adapted)
        return adapted

    def check(self, scenario: Scenario) -> None:
        """Raise ValueError if the policy cannot play this scenario."""
        further = self.scenario_support.further_controls
        if self.control and scenario.control not in (self.control, *further):
            raise ValueError(
                f"This policy acts through control={self.control!r}, and the environment has "
                f"{scenario.control!r}. Pass control={self.control!r} to gym.make: the channels "
                "and the reward stay the same."
            )
        self.scenario_support.check(scenario)

    def reset(self, env: gym.Env[Any, Any]) -> None:
        """Begin an episode."""
        self.check(unwrap(env).scenario)
        if (begun := _begun.get()) is not None:
            begun.add(type(self))

    @abstractmethod
    def __call__(self, observation: Array) -> Array:
        """The action for this round."""


def not_reset() -> RuntimeError:
    return RuntimeError(
        "This policy has no episode under way. Call policy.reset(env) after env.reset()."
    )


def generator_for(observation: Array, seed: int) -> np.random.Generator:
    """Random numbers that are the same whenever this observation is seen."""
    return np.random.default_rng([seed, zlib.crc32(np.asarray(observation).tobytes())])


class _Blind(Policy):
    def __init__(self, control: str | None = None) -> None:
        self.control = None if control is None else checks.choice("control", control, CONTROLS)
        self._space: spaces.Space[Any] | None = None

    def reset(self, env: gym.Env[Any, Any]) -> None:
        super().reset(env)
        self._space = unwrap(env).action_space


class Zero(_Blind):
    """The all-zero action, which shows what a control gives away."""

    def __call__(self, observation: Array) -> Array:
        if self._space is None:
            raise not_reset()
        return np.zeros(self._space.shape or (), self._space.dtype)


class Random(_Blind):
    """Uniform actions, seeded by the observation so that an episode can be repeated."""

    def __init__(self, control: str | None = None, seed: int = 0) -> None:
        super().__init__(control)
        self._seed = checks.whole("seed", seed, 0, 2**64)

    def __call__(self, observation: Array) -> Array:
        if self._space is None:
            raise not_reset()
        generator = generator_for(observation, self._seed)
        if isinstance(self._space, spaces.MultiDiscrete):
            return generator.integers(self._space.nvec)
        return generator.uniform(-1, 1, self._space.shape or ()).astype(np.float32)
