"""The phasor mix as an SB3 wrapper."""

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvStepReturn, VecEnvWrapper

from agents.stock.mixing import PHASOR_MIX_SUPPORT, mixed_action, summaries
from star_env.controls import observation_fields
from star_env.plumbing.arrays import Floats


class PhasorMix(VecEnvWrapper):
    def __init__(self, venv: VecEnv) -> None:
        scenario = venv.get_attr("scenario", 0)[0]
        whole = venv.observation_space
        PHASOR_MIX_SUPPORT.check(scenario)
        assert isinstance(whole, spaces.Box)
        self._fields = fields = observation_fields(scenario)
        observed = spaces.Box(summaries(fields, whole.low), summaries(fields, whole.high))
        super().__init__(venv, observed, spaces.Box(-1, 1, (2 * scenario.users,), np.float32))

    def reset(self) -> Floats:
        self._whole = np.asarray(self.venv.reset())
        return summaries(self._fields, self._whole)

    def step_async(self, actions: Floats) -> None:
        self.venv.step_async(mixed_action(self._fields, self._whole, actions))

    def step_wait(self) -> VecEnvStepReturn:
        whole, rewards, ended, infos = self.venv.step_wait()
        self._whole = np.asarray(whole)
        for index in np.flatnonzero(ended):
            last = infos[index]["terminal_observation"]
            infos[index]["terminal_observation"] = summaries(self._fields, last)
        return summaries(self._fields, self._whole), rewards, ended, infos
