"""What a wrapper learns in training, such as the statistics of `NormalizeObservation`.

We keep the numbers and arrays in its attributes, and try out whether those are all that it keeps.
"""

import copy
import random
from collections.abc import Collection, Iterator
from types import ModuleType
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from agents.training.isolation import seeded
from agents.wrapping import Env, Tap, Wrapper, for_agents, name_of, wrapped
from star_env import Scenario
from star_env.plumbing import checks

State = dict[str, dict[str, Any]]
"""As JSON: for each layer of the wrapper, its values by their dotted names."""

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_NOT_STATE = (gym.Env, gym.Space, ModuleType, Scenario, *_GENERATORS)
_DEPTH = 3
_TRIAL_ROUNDS = 8


def layers_of(env: Env) -> dict[str, Env]:
    """The wrappers above the tap, by their height and class."""
    layers = []
    while isinstance(env, gym.Wrapper) and not isinstance(env, Tap):
        layers.append(env)
        env = env.env
    return {f"{i}:{type(layer).__name__}": layer for i, layer in enumerate(reversed(layers))}


def _contents(holder: Any) -> dict[str, Any]:
    return holder if isinstance(holder, dict) else getattr(holder, "__dict__", {})


def _values(holder: Any, depth: int = _DEPTH) -> Iterator[tuple[str, Any]]:
    for name, value in _contents(holder).items():
        if isinstance(name, str) and name.isidentifier():
            yield name, value
            if depth and not (callable(value) or isinstance(value, _NOT_STATE)):
                yield from ((f"{name}.{inner}", own) for inner, own in _values(value, depth - 1))


def _numbers(layer: Env) -> dict[str, Any]:
    numbers: dict[str, Any] = {}
    for name, value in _values(layer):
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
            numbers[name] = [value.dtype.name, value.tolist()]
        elif isinstance(value, int | float):
            numbers[name] = value
    return numbers


def _assign(layer: Env, dotted: str, value: Any) -> None:
    *path, last = dotted.split(".")
    holder: Any = layer
    for name in path:
        holder = _contents(holder).get(name)  # What a reset makes anew is not there yet.
    _contents(holder)[last] = value


def learned(env: Env, fresh: Env, layers: Collection[str] | None = None) -> State:
    """The numbers in which a wrapper has come to differ from a fresh one."""
    state = {}
    used = layers_of(env)
    for key, layer in layers_of(fresh).items():
        first = _numbers(layer)
        changed = {name: now for name, now in _numbers(used[key]).items() if now != first.get(name)}
        if changed and (layers is None or key in layers):
            state[key] = changed
    return state


def restore(env: Env, state: State) -> None:
    layers = layers_of(env)
    for key, values in state.items():
        if key not in layers:
            raise ValueError(
                f"It was trained behind a {key.partition(':')[2]} that learned as it went, which "
                "this wrapper does not have in the same place. Pass the wrapper of its training."
            )
        for name, value in values.items():
            stored = np.array(value[1], value[0])[()] if isinstance(value, list) else value
            _assign(layers[key], name, stored)


class _Trace(NamedTuple):
    view: bytes  # What an agent sees, and what its actions do.
    rewards: list[float]


def _trace(env: Env, tap: Tap, seed: int) -> _Trace:
    flat = for_agents(env)
    flat.action_space.seed(seed)
    with seeded(seed):
        seen = [np.array(flat.reset(seed=seed)[0])]
        rewards = []
        for _ in range(_TRIAL_ROUNDS):
            observation, reward, terminated, truncated, _ = flat.step(flat.action_space.sample())
            seen += [np.array(observation), tap.observation]
            rewards.append(float(reward))
            if terminated or truncated:
                break
    return _Trace(np.concatenate(seen).tobytes(), rewards)


class Memory(NamedTuple):
    """What a wrapper carries from one episode to the next."""

    layers: list[str]  # Those whose state changes what an agent sees or sets.
    whole: bool  # Whether `learned` also holds all that changes the reward.


def memory_of(scenario: Scenario, wrapper: Wrapper) -> Memory:
    """Raises ValueError if an agent could not be played behind the wrapper as it was trained."""
    short = scenario if scenario.channel_file else scenario.replace(rounds=_TRIAL_ROUNDS)
    used, tap = wrapped(short, wrapper)
    _trace(used, tap, seed=0)
    state = learned(used, wrapped(short, wrapper)[0])

    def replayed(without: str = "") -> _Trace:
        env, tap = wrapped(short, wrapper)
        restore(env, {key: values for key, values in state.items() if key != without})
        for layer, original in zip(layers_of(env).values(), layers_of(used).values(), strict=True):
            for name, value in _values(original):
                if isinstance(value, _GENERATORS):  # Chance is nothing learned.
                    _assign(layer, name, copy.deepcopy(value))
        return _trace(env, tap, seed=1)

    restored = replayed()
    again = replayed()
    layers = [key for key in state if replayed(without=key).view != restored.view]
    continued = _trace(used, tap, seed=1)
    if restored.view != again.view:
        checks.ignored(
            f"The wrapper {name_of(wrapper)} gives other observations each time for one seed. If "
            "it learns into a global variable, that is not stored with the agent."
        )
    elif restored.view != continued.view:
        raise ValueError(
            f"The wrapper {name_of(wrapper)} remembers earlier episodes in a way that cannot be "
            "stored with an agent. Keep its state in attributes that are numbers or numpy arrays, "
            "or clear it in reset."
        )
    return Memory(layers, whole=restored == continued)
