"""The environment for PettingZoo: a team of users and one surface."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv

from star_env.controls import action_fields
from star_env.env import StarAirFLEnv
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array, Floats, Ints
from star_env.registry import scenario_of
from star_env.scenario import Scenario


class StarAirFLParallelEnv(ParallelEnv):
    """Agents "noma_0", …, "airfl_0", … set their own power and beam, and "surface" the elements.

    Each sees the single agent's observation and gets its reward. There is no "surface" where the
    control leaves it nothing to set.
    """

    metadata = StarAirFLEnv.metadata | {"name": "star_airfl_v0"}

    def __init__(self, env_id: str, render_mode: str | None, **keywords: Any) -> None:
        scenario = scenario_of(env_id, **keywords)
        self._env = env = StarAirFLEnv(render_mode, **scenario.keywords())
        self.render_mode = env.render_mode
        names = [f"noma_{n}" for n in range(scenario.noma_users)]
        names += [f"airfl_{k}" for k in range(scenario.airfl_users)]
        fields = action_fields(scenario)
        self._size = fields.size
        index = fields.read(np.arange(fields.size))
        own = [index.pop(name) for name in ("power", "beams") if name in index]
        self._entries: dict[str, Ints] = {
            name: np.concatenate([part[u].ravel() for part in own]) for u, name in enumerate(names)
        }
        if surface := [entry for part in index.values() for entry in part.ravel()]:
            self._entries["surface"] = np.array(surface)

        self.possible_agents = list(self._entries)
        self.agents: list[str] = []
        self.state_space = env.observation_space
        self.observation_spaces = dict.fromkeys(self._entries, env.observation_space)
        self.action_spaces = {name: self._part(entries) for name, entries in self._entries.items()}

    @property
    def scenario(self) -> Scenario:
        return self._env.scenario

    @scenario.setter
    def scenario(self, scenario: Scenario) -> None:
        self._env.scenario = scenario

    def _part(self, entries: Ints) -> spaces.Space[Any]:
        if isinstance(self._env.action_space, spaces.MultiDiscrete):
            return spaces.MultiDiscrete(self._env.action_space.nvec[entries])
        return spaces.Box(-1, 1, entries.shape, np.float32)

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        return self.action_spaces[agent]

    def split_action(self, action: Array) -> dict[str, Array]:
        """The agents' parts of a single agent's action."""
        action = checks.finite_array("action", action, (self._size,))
        return {name: action[entries] for name, entries in self._entries.items()}

    def _for_all(self, value: Any) -> dict[str, Any]:
        return {name: copy.deepcopy(value) for name in self.possible_agents}

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Any], ...]:
        self._observation, info = self._env.reset(seed=seed, options=options)
        self.agents = list(self.possible_agents)
        return self._for_all(self._observation), self._for_all(info)

    def step(self, actions: Mapping[str, Array]) -> tuple[dict[str, Any], ...]:
        for name in actions.keys() - self._entries.keys():
            raise checks.unknown("agent", name, self._entries)
        joint = np.zeros(self._size)
        for name in self.agents:
            if name not in actions:
                raise ValueError(
                    f"Each agent acts in each round, but there is no action for {name!r}."
                )
            entries = self._entries[name]
            joint[entries] = checks.finite_array(
                f"The action of {name}", actions[name], entries.shape
            )
        outcome = self._env.step(joint)
        self._observation = outcome[0]
        self.agents = [] if outcome[2] else self.agents
        return tuple(map(self._for_all, outcome))

    def state(self) -> Floats:
        return self._observation.copy()

    def render(self) -> Any:
        return self._env.render()

    def close(self) -> None:
        self._env.close()
