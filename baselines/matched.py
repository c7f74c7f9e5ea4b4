"""The reference policy that neither learns nor searches."""

from typing import Any

import gymnasium as gym
import numpy as np

from baselines.policy import Policy, not_reset, unwrap
from baselines.support import Support
from star_env.controls import action_fields
from star_env.controls.system import default_entries
from star_env.plumbing.arrays import Array


class Matched(Policy):
    """Each element follows the plain sum of the phasors on its side.

    The powers are those of the top level and the least rates. A queue has no least rate, and is
    served as fast as the energy affords, which loses far fewer bits than waiting until it is full.
    All this is one constant action of the mix control, so an agent has learned something only as
    far as it does better.
    """

    control = "mix"
    solver = "rule"
    scenario_support = Support(name="matched", objective="ignored", system="ignored")

    def __init__(self) -> None:
        self._action: Array | None = None

    def reset(self, env: gym.Env[Any, Any]) -> None:
        super().reset(env)
        scenario = unwrap(env).scenario
        fields = action_fields(scenario)
        self._action = np.ones(fields.size, np.float32)
        fields.read(self._action)["power"][: scenario.noma_users] = 1 if scenario.buffer else 0
        for name, entry in default_entries(scenario).items():
            fields.read(self._action)[name][...] = entry

    def __call__(self, observation: Array) -> Array:
        if self._action is None:
            raise not_reset()
        return self._action.copy()
