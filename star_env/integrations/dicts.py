"""Observations and actions as dictionaries of named fields."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import batch_space

from star_env.controls import action_fields, observation_fields
from star_env.controls.fields import Fields
from star_env.integrations.either import AnyEnv, EitherWrapper, ForVectors, scenarios_of
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array


def _present(fields: Fields) -> Fields:
    """Without the fields that the scenario lacks, which no network can take."""
    return Fields(**{name: part for name, part in fields.parts.items() if 0 not in part.shape})


def _dict_space(fields: Fields, flat: Any) -> spaces.Dict:
    """The fields stay in their order, which a plain dict's keys would not."""
    if flat.shape != (fields.size,):
        raise ValueError(
            f"DictWrapper needs the environment's own {fields.size} entries, not {flat}. Apply it "
            "before any wrapper that reshapes them."
        )
    if isinstance(flat, spaces.MultiDiscrete):
        counts = fields.read(flat.nvec)
        return spaces.Dict([(name, spaces.MultiDiscrete(own)) for name, own in counts.items()])
    low, high = fields.read(flat.low), fields.read(flat.high)
    return spaces.Dict(
        [(name, spaces.Box(low[name], high[name], dtype=flat.dtype)) for name in low]
    )


class _Dicts:
    env: Any

    def __init__(self, env: AnyEnv, observations: bool = True, actions: bool = True) -> None:
        scenario, *_ = scenarios_of(env)
        super().__init__(env, observations=observations, actions=actions)  # type: ignore[call-arg]
        self._batch = (env.num_envs,) if isinstance(env, VectorEnv) else ()
        self._observed = self._acted = None
        self.observation_axes: dict[str, tuple[str | None, ...]] = {}
        self.action_axes: dict[str, tuple[str | None, ...]] = {}
        if checks.flag("observations", observations):
            self._observed = _present(observation_fields(scenario))
            self.observation_axes = self._observed.axes
            self._replace("observation_space", self._observed)
        if checks.flag("actions", actions):
            self._acted = _present(action_fields(scenario))
            self.action_axes = self._acted.axes
            self._replace("action_space", self._acted)

    def _replace(self, name: str, fields: Fields) -> None:
        single = f"single_{name}" if self._batch else name
        space = _dict_space(fields, getattr(self.env, single))
        setattr(self, single, space)
        if self._batch:
            batched = [(field, batch_space(own, self.env.num_envs)) for field, own in space.items()]
            setattr(self, name, spaces.Dict(batched))

    def _named(self, observation: Array) -> Any:
        return self._observed.read(observation) if self._observed else observation

    def _flat(self, action: Any) -> Any:
        if not self._acted:
            return action
        shapes = self._acted.shapes
        if not isinstance(action, Mapping) or action.keys() != shapes.keys():
            given = [*action] if isinstance(action, Mapping) else type(action).__name__
            raise ValueError(f"The action must be a dict with the keys {[*shapes]}, not {given}.")
        parts = [
            checks.finite_array(f"action[{name!r}]", action[name], self._batch + shape)
            for name, shape in shapes.items()
        ]
        return np.concatenate([part.reshape(*self._batch, -1) for part in parts], axis=-1)

    def reset(self, *, seed: Any = None, options: Any = None) -> Any:
        observation, info = self.env.reset(seed=seed, options=options)
        return self._named(observation), info

    def step(self, action: Any) -> Any:
        observation, *outcome, info = self.env.step(self._flat(action))
        for row in np.flatnonzero(info.get("_final_obs", ())):  # After a same-step autoreset.
            info["final_obs"][row] = self._named(info["final_obs"][row])
        return self._named(observation), *outcome, info


class _VectorDicts(_Dicts, ForVectors):
    pass


class DictWrapper(_Dicts, EitherWrapper):
    """Observations and actions are dictionaries of the control's fields, each in its own shape.

    It wraps a single or a vector environment. Fields that the scenario lacks are left out.

    Args:
        observations: Whether observations are dictionaries. Else they stay flat.
        actions: The same for actions. Stable-Baselines3 needs False.

    Attributes:
        observation_axes: For each field, a name for each axis but the batch's. "users",
            "noma_users", "airfl_users" and "elements" run over those, and "elements_and_direct"
            has the direct link after the elements. An axis without a name has None.
        action_axes: The same for actions.
    """

    for_vectors = _VectorDicts
