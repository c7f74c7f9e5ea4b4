"""What a wrapper needs to serve single and vector environments alike."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper

from star_env.plumbing.arrays import Array
from star_env.scenario import Scenario

AnyEnv = gym.Env[Any, Any] | VectorEnv[Any, Any, Any]


class EitherWrapper(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """A wrapper of a single environment. Given a vector environment, it makes its `for_vectors`."""

    for_vectors: ClassVar[Callable[..., VectorWrapper]]

    def __new__(cls, env: AnyEnv | None = None, *arguments: Any, **keywords: Any) -> Any:
        if not isinstance(env, VectorEnv):
            return super().__new__(cls)
        if "for_vectors" not in vars(cls):
            raise TypeError(
                f"Your subclass {cls.__name__} wraps single environments. Pass it to gym.make_vec "
                "in wrappers=[...], with vectorization_mode='sync'."
            )
        return cls.for_vectors(env, *arguments, **keywords)

    def __init__(self, env: Any, **keywords: Any) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, **keywords)
        gym.Wrapper.__init__(self, env)


class ForVectors(VectorWrapper):
    """The base of each `for_vectors`. Unlike single wrappers, these record no arguments."""

    def __init__(self, env: Any, **_: Any) -> None:
        super().__init__(env)


def scenarios_of(env: AnyEnv) -> tuple[Scenario, ...]:
    """The scenario that is being played, or each sub-environment's if they may differ."""
    inner: Any = env.unwrapped
    try:
        if not isinstance(env, VectorEnv):
            return (env.get_wrapper_attr("scenario"),)
        return (inner.scenario,) if hasattr(inner, "scenario") else inner.get_attr("scenario")
    except AttributeError:
        raise ValueError(f"This wrapper is for star-airfl's environments, not {env}.") from None


def setting(scenarios: tuple[Scenario, ...], read: Callable[[Scenario], Any]) -> Any:
    """One value for all, or an array with one for each sub-environment."""
    return read(scenarios[0]) if len(scenarios) == 1 else np.array([*map(read, scenarios)])


def where(rows: Array, chosen: Array, others: Array) -> Array:
    """`chosen` in these rows of a batch, and `others` in the rest."""
    return np.where(np.reshape(rows, (-1, *[1] * (np.ndim(chosen) - 1))), chosen, others)


def played_info(info: Mapping[str, Any]) -> Mapping[str, Any]:
    """The `info` of the round that was played, which a same-step autoreset has moved aside."""
    if "final_info" not in info:
        return info
    final = info["final_info"]
    names = final.keys() & info.keys()
    return {name: where(info["_final_info"], final[name], info[name]) for name in names}


def penalty(scenarios: tuple[Scenario, ...], info: Mapping[str, Any]) -> Any:
    """What the reward charges for a round's costs, and for its being infeasible."""
    weight = setting(scenarios, lambda one: one.cost_weight)
    flat = setting(scenarios, lambda one: one.infeasible_penalty)
    return weight * info["cost"] + flat * (1 - info["feasible"])
