"""The policy that a user's algorithm returned, stored as a pickle within an agent's file."""

import pickle
import platform
import sys
import sysconfig
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np

from agents.saved import Agent, Saved
from baselines import Policy
from star_env import Scenario
from star_env.plumbing.arrays import Array

_OURS = ("star_env", "baselines", "agents", "star_bench")


def _own_modules(home: Path) -> list[ModuleType]:
    """The modules in and below the folder of a user's file, other than installed ones."""
    installed = [Path(sysconfig.get_path(kind)) for kind in ("stdlib", "purelib", "platlib")]
    modules = []
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__")
        if not file or name.partition(".")[0] in _OURS or module.__name__ != name:
            continue
        folders = Path(file).parents
        if home in folders and not any(folder in folders for folder in installed):
            modules.append(module)
    return modules


def packed(policy: Policy, home: Path | None) -> Array:
    """The policy with the user's code in it, so that it plays the same after they edit or move."""
    already = cloudpickle.list_registry_pickle_by_value()
    modules = [one for one in _own_modules(home) if one.__name__ not in already] if home else []
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return np.frombuffer(cloudpickle.dumps(policy), np.uint8)
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def python_release() -> str:
    return ".".join(platform.python_version_tuple()[:2])


class StoredPolicy(Agent):
    """Making one unpickles, which can run any code."""

    runs_code = True

    def __init__(self, saved: Saved) -> None:
        super().__init__(saved)
        if saved.network["python"] != python_release():  # Its bytecode could crash this one.
            raise ValueError(
                f"The policy of {self.solver} holds code for Python {saved.network['python']}. "
                f"Play it with that, or train it again with {python_release()}."
            )
        try:
            self.policy: Policy = pickle.loads(saved.weights["pickle"].tobytes())
        except Exception as error:
            raise ValueError(
                f"The policy of {self.solver} cannot be loaded here: {error!r}. Install the "
                "packages that it was trained with."
            ) from error
        self.causal = self.policy.causal

    def check(self, scenario: Scenario) -> None:
        super().check(scenario)
        self.policy.check(scenario)

    def reset(self, env: gym.Env[Any, Any]) -> None:
        super().reset(env)
        self.policy.reset(env)

    def __call__(self, observation: Array) -> Array:
        return self.policy(observation)
