"""Safety-Gymnasium's convention, without depending on that package."""

from typing import Any

import numpy as np

from star_env.integrations.either import (
    AnyEnv,
    EitherWrapper,
    ForVectors,
    penalty,
    played_info,
    scenarios_of,
    setting,
)
from star_env.plumbing import checks
from star_env.systems import interface


class _Safety:
    env: Any

    def __init__(self, env: AnyEnv, separate: bool = False) -> None:
        scenario, *_ = scenarios_of(env)
        if hasattr(env.unwrapped, "reward_space"):
            raise ValueError(
                "SafetyWrapper takes the penalties out of the environment's own reward. A vector "
                "reward has them apart already, and its costs are in info."
            )
        super().__init__(env, separate=separate)  # type: ignore[call-arg]
        self._separate = checks.flag("separate", separate)
        self._system = scenario.system
        limits = interface(scenario).limits if scenario.system else []
        self.cost_names = ("qos", "mse", "order", *limits)

    def step(self, action: Any) -> Any:
        scenarios = scenarios_of(self.env)  # An autoreset may bring in the next ones.
        if self._separate and any(one.system != self._system for one in scenarios):
            raise ValueError("Another system has other costs. Give it a SafetyWrapper of its own.")
        observation, reward, terminated, truncated, info = self.env.step(action)
        played = played_info(info)
        value = setting(scenarios, lambda one: one.objective_weight) * played.get("objective", 0.0)
        withheld = value * (value > 0) * (1 - played["feasible"])
        reward = reward + penalty(scenarios, played) + withheld
        cost = played["cost"]
        if self._separate:
            cost = np.array([played[f"{name}_cost"] for name in self.cost_names]).T
        return observation, reward, cost, terminated, truncated, info


class _VectorSafety(_Safety, ForVectors):
    pass


class SafetyWrapper(_Safety, EitherWrapper):
    """`step` returns (observation, reward, cost, terminated, truncated, info).

    The reward has no penalties, and has an objective's value in infeasible rounds too. It wraps a
    single or a vector environment. Apply it last, since other wrappers expect five values.

    Args:
        separate: Whether the cost has a last axis with an entry for each constraint. Else it is
            their sum, `info["cost"]`.

    Attributes:
        cost_names: "qos", "mse", "order", and then the limits of the scenario's system.
    """

    for_vectors = _VectorSafety
