"""An SB3 VecEnv on the native vector environment."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from star_env import StarAirFLVectorEnv, scenario_of
from star_env.plumbing.arrays import Array


class StarVecEnv(VecEnv):
    """Resets in the step that ends an episode, and sets `terminal_observation`, as SB3 expects.

    Takes the arguments of `gym.make_vec`. Wrap it in VecMonitor for episode statistics.
    """

    def __init__(
        self,
        env_id: str = "StarAirFL-v0",
        num_envs: int = 16,
        threads: int = 1,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        **keywords: Any,
    ) -> None:
        scenario = scenario_of(env_id, **keywords)
        self._envs = envs = StarAirFLVectorEnv(
            num_envs,
            threads,
            AutoresetMode.DISABLED,
            render_mode,
            max_episode_steps,
            **scenario.keywords(),
        )
        super().__init__(num_envs, envs.single_observation_space, envs.single_action_space)
        self.metadata["render_fps"] = envs.metadata["render_fps"]

    def _by_env(self, infos: dict[str, Array]) -> list[dict[str, Any]]:
        names = [name for name in infos if not name.startswith("_")]
        columns = (infos[name].tolist() if infos[name].ndim == 1 else infos[name] for name in names)
        return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]

    def reset(self) -> Array:
        observations, infos = self._envs.reset(seed=self._seeds, options=self._options[0])
        self._reset_seeds()
        self._reset_options()
        self.reset_infos = self._by_env(infos)
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, columns = self._envs.step(self._actions)
        ended = terminated | truncated
        infos = self._by_env(columns)
        for info in infos:
            info["TimeLimit.truncated"] = bool(truncated[0] and not terminated[0])
        if ended[0]:
            for info, last in zip(infos, observations, strict=True):
                info["terminal_observation"] = last
            observations, columns = self._envs.reset()
            self.reset_infos = self._by_env(columns)
        return observations, rewards.astype("float32"), ended, infos

    def close(self) -> None:
        self._envs.close()

    def get_images(self) -> Sequence[Array | None]:
        return self._envs.render() or [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        try:
            values = self._envs.get_attr(attr_name)
        except AttributeError:
            values = (getattr(self._envs, attr_name),) * self.num_envs
        return [values[index] for index in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Assign the scenario of all environments, for their next episodes."""
        if attr_name != "scenario" or len({*self._get_indices(indices)}) < self.num_envs:
            raise NotImplementedError(
                "Only one scenario for all can be set. Use SB3's make_vec_env."
            )
        self._envs.scenario = value

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        raise NotImplementedError("There are no single environments here. Use SB3's make_vec_env.")

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
