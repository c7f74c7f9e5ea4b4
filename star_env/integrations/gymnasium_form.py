"""Other libraries' conventions in Gymnasium's own form again, for comparisons and training."""

from typing import Any

import gymnasium as gym

from star_env.integrations.safety import SafetyWrapper
from star_env.integrations.vector_reward import VectorRewardWrapper


class _FiveValues(gym.Wrapper[Any, Any, Any, Any]):
    def step(self, action: Any) -> Any:
        observation, reward, _, terminated, truncated, info = self.env.step(action)  # type: ignore[misc]
        return observation, reward, terminated, truncated, info


class _ScalarReward(gym.Wrapper[Any, Any, Any, Any]):
    env: Any

    def step(self, action: Any) -> Any:
        observation, vector, terminated, truncated, info = self.env.step(action)
        names = (f"{name}_reward" for name in self.env.objectives)
        info = info | dict(zip(names, vector.tolist(), strict=True))
        return observation, self.env.scalar_reward, terminated, truncated, info


def gymnasium_form(env: gym.Env[Any, Any]) -> gym.Env[Any, Any]:
    """The environment with five values from `step`, and one number as its reward.

    Costs are left to `info`. A vector reward moves there, and the usual reward takes its place.
    """
    if isinstance(env, SafetyWrapper):
        return _FiveValues(env)
    return _ScalarReward(env) if isinstance(env, VectorRewardWrapper) else env
