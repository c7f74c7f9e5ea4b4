"""The agent file: weights in safetensors, with a JSON header. Reading one runs no code."""

import json
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NoReturn

import gymnasium as gym
import numpy as np
import safetensors.numpy
from safetensors import SafetensorError, safe_open

from agents.training.code_digests import code_digests, edited
from agents.training.held_out import file_use
from agents.wrapper_state import memory_of, restore
from agents.wrapping import Env, Wrapper, changes_the_actions, changes_the_view, for_agents
from baselines.policy import Policy, unwrap
from star_env import Scenario, __version__
from star_env.channels.episodes import episodes_of_seeds
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array
from star_env.plumbing.files import PathLike, atomic, parse_stamped, stamp

AGENT_FORMAT = 1
AGENT_FILE = "agent.safetensors"
UPGRADE = "If a newer release wrote it, upgrade star-airfl."
_MARKS = "training/marks"
_DAMAGED = f"{UPGRADE} Else copy it again, or train it again."


class _Entries(dict[str, Any]):
    """A part of an agent's file, which names that file when an entry is missing."""

    def __init__(self, entries: Mapping[str, Any], path: Path, kind: str) -> None:
        super().__init__(entries)
        self._lacks = f"{path} lacks the {kind}"

    def __missing__(self, name: str) -> NoReturn:
        raise ValueError(f"{self._lacks} {name!r}. {_DAMAGED}")

    def require(self, names: Iterable[str]) -> None:
        for name in sorted({*names} - self.keys()):
            self.__missing__(name)


@dataclass(frozen=True)
class Saved:
    """`network` says how to read `weights`, and `training` how they came about.

    `marks` tell the episodes of a channel file on which it trained.
    """

    scenario: Scenario
    network: dict[str, Any]
    weights: dict[str, Array]
    training: dict[str, Any]
    marks: Array | None = None

    def write(self, path: PathLike) -> None:
        weights = {name: np.ascontiguousarray(array) for name, array in self.weights.items()}
        if self.marks is not None:
            weights[_MARKS] = self.marks.view(np.float32)
        about = stamp("agent", AGENT_FORMAT) | {
            "package_version": __version__,
            "scenario": self.scenario.keywords(),
            "network": self.network,
            "training": self.training,
            "tensors": list(weights),
        }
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
        about = _Entries(parse_stamped(header, path, "agent", AGENT_FORMAT), path, "entry")
        weights = _Entries(weights, path, "tensor")
        weights.require(about.get("tensors", []))
        marks = weights.pop(_MARKS).view(np.complex64) if _MARKS in weights else None
        keywords = about["scenario"]
        try:
            scenario = Scenario.from_stored(keywords)
        except ValueError as error:
            written = f"{path} is from star-airfl {about.get('package_version')}"
            raise ValueError(f"{written}, and its scenario is refused: {error} {UPGRADE}") from None
        network = _Entries(about["network"], path, "network setting")
        return cls(scenario, network, weights, about["training"], marks)


def checked_observations(observation: Array, size: int) -> Array:
    """One observation of this size, or a batch of them, as an array of finite numbers."""
    return checks.finite_array("observation", observation, (*np.shape(observation)[:-1], size))


class Agent(Policy):
    """A trained network.

    Attributes:
        scenario: The scenario in which it was trained.
        training: Its algorithm, seed, hyperparameters and steps.
        built_in_aids: What helps every agent of its kind, for `aids`.
        runs_code: Whether it holds a user's code, so that loading it needs `trust`.
    """

    built_in_aids: tuple[str, ...] = ()
    runs_code = False

    def __init__(self, saved: Saved) -> None:
        self.saved = saved
        self.scenario = saved.scenario
        self.training = saved.training
        self.control = saved.scenario.control
        self.solver = str(saved.training["algorithm"])
        if not saved.scenario.objective and self.scenario_support.objective == "played":
            self.scenario_support = replace(self.scenario_support, objective="ignored")

    @property
    def aids(self) -> list[str]:
        """What helps it, or did in training, besides the environment as it is."""
        tuned = {} if self.runs_code else self.training.get("hyperparameters", {})
        same_view = not self.saved.network.get("own_view")
        had = {
            "phasor mix": self.saved.network["kind"] == "mixing-mlp",
            "energy price": tuned.get("energy_price") and same_view,
            "MSE reward": tuned.get("mse_reward") and "wrapper" not in self.training,
            "shaped reward": self.training.get("shaping"),
            "other scenarios": self.training.get("scenarios"),
            "tried actions": self.training.get("tried_actions"),
            "several controls": self.training.get("controls"),
        }
        return [*self.built_in_aids, *(aid for aid, used in had.items() if used)]

    def remarks(self, scenario: Scenario) -> list[str]:
        """For its row in a comparison on this scenario."""
        if not (before := self.training.get("code")):
            return []
        changed = edited(before, code_digests(scenario))
        return [f"The code of the {name} is not that of its training." for name in changed]

    def trained_on(self, scenario: Scenario, seeds: Sequence[int]) -> list[int]:
        """Those seeds whose episodes in the scenario's channel file it has trained on."""
        trained = file_use(scenario, self.scenario, self.saved.marks, self.training).trained
        played = zip(seeds, episodes_of_seeds(scenario, seeds), strict=False)
        return [seed for seed, episode in played if episode in trained]

    def check_wrapper(self, scenario: Scenario, wrapper: Wrapper | None) -> None:
        """Raise ValueError unless it can play behind this wrapper as it was trained."""
        if "wrapper" not in self.training:
            return
        network = self.saved.network
        subject = f"It was trained behind the wrapper {self.training['wrapper']}"
        lost_actions = network.get("own_actions") and not changes_the_actions(scenario, wrapper)
        if lost_actions or network.get("own_view", False) != changes_the_view(scenario, wrapper):
            raise ValueError(
                f"{subject}, and would see or set something else here. Pass that wrapper."
            )
        forgotten = self.training.get("steps") and not network.get("wrapper_state")
        if wrapper and forgotten and memory_of(scenario, wrapper).layers:
            raise ValueError(
                f"{subject}. This one learns as it goes, and the agent holds nothing of what it "
                "learned. Train the agent again behind it."
            )

    def behind(self, env: Env) -> Env:
        """A fresh wrapped environment as it was in training, with what the wrapper had learned."""
        restore(env, self.saved.network.get("wrapper_state", {}))
        return env if self.runs_code else for_agents(env)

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
