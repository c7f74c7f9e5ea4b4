"""The policy that a user's algorithm returned, stored as a pickle within an agent's file."""

import platform
from typing import Any

import gymnasium as gym

from agents.legacy.pickles import loads_of_other_release
from agents.own.pickling import dumps, loads
from agents.saved import Agent, Saved
from agents.sb3.foreign import BehindWrapper, Sb3Policy
from agents.wrapping import Env
from baselines import Policy
from star_env import Scenario, __version__
from star_env.plumbing.arrays import Array
from star_env.plumbing.causes import cause_of

PYTHON = ".".join(platform.python_version_tuple()[:2])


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
        pickled = saved.weights["pickle"].tobytes()
        try:
            if saved.network.get("release") == __version__:
                self.policy: Policy = loads(pickled)
            else:
                self.policy = loads_of_other_release(pickled, saved.scenario)
        except Exception as error:
            raise ValueError(
                f"The policy of {self.solver} cannot be loaded here: {cause_of(error)}. Install "
                "the packages that it was trained with."
            ) from error
        self.causal = self.policy.causal
        if isinstance(self.policy, Agent):
            self.built_in_aids = tuple(self.policy.aids)

    def remarks(self, scenario: Scenario) -> list[str]:
        remarks = super().remarks(scenario)
        if isinstance(self.policy, Sb3Policy | BehindWrapper):
            remarks += self.policy.remarks(scenario)
        return remarks

    def behind(self, env: Env) -> Env:
        if isinstance(self.policy, BehindWrapper):
            self.policy.behind(env)
        return super().behind(env)

    def __getstate__(self) -> dict[str, Any]:
        """A copy gets classes and globals of its own, as the original has."""
        return vars(self) | {"policy": dumps(self.policy)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(self.policy, bytes):  # Earlier releases pickled the object itself.
            self.policy = loads(self.policy)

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
