"""A user's Gymnasium wrapper around the environment, for training and for playing."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces, wrappers

from star_env import Scenario, StarAirFLEnv
from star_env.controls import CONTROLS
from star_env.integrations.gymnasium_form import gymnasium_form
from star_env.physics.state import State
from star_env.plumbing.arrays import Array
from star_env.plumbing.user_code import function_of, names_code

Env = gym.Env[Any, Any]
Wrapper = str | Callable[[Any], Any]
"""A function of an environment, such as a wrapper class, or its `FILE.py:name`."""


class Tap(gym.Wrapper[Any, Any, Any, Any]):
    """Lies beneath a user's wrapper, and keeps each round as the environment itself gave it.

    While it has a `player`, that one acts on the raw observations, whatever the wrapper asks for.
    """

    player: Callable[[Array], Array] | None = None
    with_steps = False

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(**arguments)
        self.rounds: list[dict[str, Any]] = []
        self._keep(np.zeros(self.action_space.shape or ()), observation, 0.0, info)
        return observation, info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        action = self.player(self.observation) if self.player else action
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._keep(action, observation, float(reward), info)
        return observation, reward, terminated, truncated, info

    def _keep(self, action: Any, observation: Array, reward: float, info: dict[str, Any]) -> None:
        self.observation = observation.copy()
        if self.with_steps:
            info = info | {"observation": observation.copy(), "action": np.array(action)}
        self.rounds.append(info | {"reward": reward})


def name_of(wrapper: Wrapper | None) -> str | None:
    if wrapper is None or isinstance(wrapper, str):
        return wrapper
    named = wrapper if hasattr(wrapper, "__qualname__") else getattr(wrapper, "func", type(wrapper))
    return f"{named.__module__}:{named.__qualname__}"


def checked_wrapper(wrapper: object) -> Any:
    if wrapper is None or callable(wrapper) or names_code(wrapper):
        return wrapper
    raise ValueError(
        f"wrapper must be a function of an environment, or FILE.py:NAME, not {wrapper!r}."
    )


def wrapped(inner: StarAirFLEnv | Scenario, wrapper: Wrapper | None) -> tuple[Env, Tap]:
    """The wrapped environment, and the tap beneath the wrapper."""
    tap = Tap(StarAirFLEnv(**inner.keywords()) if isinstance(inner, Scenario) else inner)
    if wrapper is None:
        return tap, tap
    env = (function_of(wrapper) if isinstance(wrapper, str) else wrapper)(tap)
    if not isinstance(env, gym.Env) or env.unwrapped is not tap.unwrapped:
        raise ValueError(
            f"The wrapper {name_of(wrapper)} must return a wrapper of the environment that it is "
            f"given, not {env!r}."
        )
    return gymnasium_form(env), tap


def spaces_of(scenario: Scenario) -> tuple[Any, Any]:
    """The unwrapped observation and action spaces, without making an environment."""
    control = CONTROLS[scenario.control](scenario, State.allocate(scenario, 1))
    return control.observation_space, control.action_space


def _finite_ends(space: spaces.Box) -> tuple[Array, Array]:
    """An open end is put at ±1. If that leaves no room, it is put 2 beyond the other end."""
    low, high = space.low.ravel(), space.high.ravel()
    open_low = np.where(high > -1, -1, high - 2)
    open_high = np.where(low < 1, 1, low + 2)
    return np.where(np.isfinite(low), low, open_low), np.where(np.isfinite(high), high, open_high)


def for_agents(env: Env) -> Env:
    """The same with a flat observation, and with actions in [-1, 1] or as `MultiDiscrete`."""
    if not isinstance(env.observation_space, spaces.Box) or len(env.observation_space.shape) != 1:
        env = wrappers.FlattenObservation(env)
    space = env.action_space
    if isinstance(space, spaces.Dict) and all(
        isinstance(one, spaces.Box) for one in space.values()
    ):
        unflatten = partial(spaces.unflatten, space)
        return for_agents(wrappers.TransformAction(env, unflatten, spaces.flatten_space(space)))
    if isinstance(space, spaces.Discrete):
        one = spaces.MultiDiscrete([space.n])
        return wrappers.TransformAction(env, lambda action: action[0] + space.start, one)
    if isinstance(space, spaces.MultiDiscrete):
        return env
    if not isinstance(space, spaces.Box):
        raise ValueError(f"An agent needs Box, Discrete or MultiDiscrete actions, not {space}.")
    low, high = _finite_ends(space)
    middle, half = (high + low) / 2, (high - low) / 2
    return wrappers.TransformAction(
        env,
        lambda action: (middle + half * action).reshape(space.shape).astype(space.dtype),
        spaces.Box(-1, 1, low.shape, np.float32),
    )


def changes_the_view(scenario: Scenario, wrapper: Wrapper | None) -> bool:
    """Whether the wrapper changes what an agent sees or sets. A first step finds its faults too."""
    if wrapper is None:
        return False
    env, tap = wrapped(scenario, wrapper)
    tap.player = lambda _: np.zeros(tap.action_space.shape or ())
    env.reset(seed=0)
    env.action_space.seed(0)
    outcome = env.step(env.action_space.sample())
    if len(outcome) != 5 or not np.isfinite(float(outcome[1])):
        raise ValueError(
            f"The wrapper {name_of(wrapper)} must give Gymnasium's five values from step, with a "
            "finite reward."
        )
    same_actions = env.action_space == tap.action_space
    same_spaces = same_actions and env.observation_space == tap.observation_space
    return not (same_spaces and np.array_equal(outcome[0], tap.observation))


def changes_the_actions(scenario: Scenario, wrapper: Wrapper | None) -> bool:
    """Whether the environment gets other actions than the wrapper, even in the same space."""
    env, tap = wrapped(scenario, wrapper)
    if env.action_space != tap.action_space:
        return True
    tap.with_steps = True
    env.reset(seed=0)
    env.action_space.seed(0)
    action = env.action_space.sample()
    env.step(copy.deepcopy(action))
    return not np.array_equal(action, tap.rounds[-1]["action"])
