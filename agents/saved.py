"""The agent file: weights in safetensors, with a JSON header. Reading one runs no code."""

import json
from abc import abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import safetensors.numpy
from safetensors import SafetensorError, safe_open

from baselines.policy import Policy, unwrap
from star_env import Scenario, __version__
from star_env.plumbing.arrays import Array
from star_env.plumbing.files import PathLike, atomic, parse_stamped, stamp

AGENT_FORMAT = 1
AGENT_FILE = "agent.safetensors"


@dataclass(frozen=True)
class Saved:
    """`network` says how to read `weights`, and `training` how they came about."""

    scenario: Scenario
    network: dict[str, Any]
    weights: dict[str, Array]
    training: dict[str, Any]

    def write(self, path: PathLike) -> None:
        about = stamp("agent", AGENT_FORMAT) | {
            "package_version": __version__,
            "scenario": self.scenario.keywords(),
            "network": self.network,
            "training": self.training,
        }
        weights = {name: np.ascontiguousarray(array) for name, array in self.weights.items()}
        with atomic(path) as scratch:
            scratch.write_bytes(safetensors.numpy.save(weights, {"about": json.dumps(about)}))

    @classmethod
    def read(cls, path: Path) -> "Saved":
        try:
            with safe_open(path, "numpy") as file:
                header = (file.metadata() or {}).get("about", "null")
                weights = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        except SafetensorError as error:
            raise ValueError(f"{path} is damaged or is no saved agent: {error}") from None
        about = parse_stamped(header, path, "agent", AGENT_FORMAT)
        return cls(
            Scenario.from_stored(about["scenario"]), about["network"], weights, about["training"]
        )


class Agent(Policy):
    """A trained network.

    Attributes:
        scenario: The scenario in which it was trained.
        training: Its algorithm, seed, hyperparameters and steps.
    """

    def __init__(self, saved: Saved) -> None:
        self.saved = saved
        self.scenario = saved.scenario
        self.training = saved.training
        self.control = saved.scenario.control
        self.solver = str(saved.training["algorithm"])

    def for_scenario(self, scenario: Scenario) -> "Agent":
        """The agent that really plays there, where one name stands for several."""
        return self

    def reset(self, env: gym.Env[Any, Any]) -> None:
        super().reset(env)
        self.prepare(unwrap(env).scenario)

    def prepare(self, scenario: Scenario) -> None:
        """Get ready for a scenario that has passed `check`."""

    @abstractmethod
    def __call__(self, observation: Array) -> Array:
        """The action for one observation, or actions for a batch of them."""
