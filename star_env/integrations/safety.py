"""Safety-Gymnasium's convention, without depending on that package."""

from typing import Any

import gymnasium as gym

from star_env.plumbing.arrays import Array, Floats


class SafetyWrapper(gym.Wrapper[Floats, Array, Floats, Array], gym.utils.RecordConstructorArgs):
    """`step` returns (observation, reward, cost, terminated, truncated, info).

    The reward has no penalties, and has an objective's value in infeasible rounds too. The cost is
    `info["cost"]`. Apply it last, since other wrappers expect five values.
    """

    def __init__(self, env: gym.Env[Floats, Array]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)

    def step(self, action: Array) -> tuple[Floats, float, float, bool, bool, dict[str, Any]]:  # type: ignore[override]
        observation, reward, terminated, truncated, info = self.env.step(action)
        scenario = self.env.get_wrapper_attr("scenario")
        penalty = scenario.cost_weight * info["cost"]
        if not info["feasible"]:
            withheld = max(scenario.objective_weight * info.get("objective", 0.0), 0.0)
            penalty += scenario.infeasible_penalty + withheld
        return observation, float(reward) + penalty, info["cost"], terminated, truncated, info
