"""The policy that a user's algorithm returned, stored as a pickle within an agent's file."""

import pickle
import platform
import sys
from collections.abc import Callable
from contextlib import ExitStack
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
from star_env.plumbing.causes import is_the_users

PYTHON = ".".join(platform.python_version_tuple()[:2])


def _modules_beside(function: Callable[..., Any]) -> list[ModuleType]:
    """The user's modules in and below the folder of the file that defines the function."""
    function = getattr(function, "func", function)
    # On a worker, a script's function has its globals but not its module.
    names = getattr(function, "__globals__", None) or vars(sys.modules[function.__module__])
    if "__file__" not in names:
        return []
    home = Path(names["__file__"]).resolve().parent
    modules = []
    for name, module in sys.modules.copy().items():
        file = str(getattr(module, "__dict__", {}).get("__file__"))
        theirs = file.endswith(".py") and module.__name__ == name and is_the_users(file)
        if theirs and home in Path(file).resolve().parents:
            modules.append(module)
    return modules


def packed(policy: Policy, algorithm: Callable[..., Any]) -> tuple[Array, str | None]:
    """The policy with the user's code in it, so that it plays the same after they edit or move.

    Also the Python that it needs, if it holds any code.
    """
    already = cloudpickle.list_registry_pickle_by_value()
    with ExitStack() as registered:
        for module in _modules_beside(algorithm):
            if module.__name__ not in already:
                cloudpickle.register_pickle_by_value(module)
                registered.callback(cloudpickle.unregister_pickle_by_value, module)
        pickled = cloudpickle.dumps(policy)
    return np.frombuffer(pickled, np.uint8), PYTHON if b"CodeType" in pickled else None


class StoredPolicy(Agent):
    """Making one unpickles, which can run any code."""

    runs_code = True

    def __init__(self, saved: Saved) -> None:
        super().__init__(saved)
        if saved.network["python"] not in (None, PYTHON):  # Its bytecode could crash this one.
            raise ValueError(
                f"The policy of {self.solver} holds code for Python {saved.network['python']}. "
                f"Play it with that, or train it again with {PYTHON}."
            )
        try:
            self.policy: Policy = pickle.loads(saved.weights["pickle"].tobytes())
        except Exception as error:
            raise ValueError(
                f"The policy of {self.solver} cannot be loaded here: {error!r}. Install the "
                "packages that it was trained with."
            ) from error
        self.causal = self.policy.causal

    def adapt(self, scenario: Scenario) -> Scenario:
        return super().adapt(self.policy.adapt(scenario))

    def check(self, scenario: Scenario) -> None:
        super().check(scenario)
        self.policy.check(scenario)

    def reset(self, env: gym.Env[Any, Any]) -> None:
        super().reset(env)
        self.policy.reset(env)

    def __call__(self, observation: Array) -> Array:
        return self.policy(observation)
