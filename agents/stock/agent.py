"""The actor of a stock SB3 agent, played with numpy."""

from functools import cached_property

import numpy as np

from agents.saved import Agent, checked_observations
from agents.stock.mixing import PHASOR_MIX_SUPPORT, mixed_action, summaries
from star_env import Scenario
from star_env.controls import action_fields, observation_fields
from star_env.controls.fields import Field, Fields
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array
from star_env.plumbing.files import differences

_USERS = ("noma_users", "airfl_users")
_CHANNELS = (*_USERS, "elements", "bs_antennas", "user_antennas")
_SUPPLY = ("battery_rounds", "buffer")
_BY_CONTROL = {
    "full": (*_CHANNELS, "protocol"),
    "discrete": (*_CHANNELS, "protocol", "phase_bits"),
    "surface": _CHANNELS,
    "beamformed": _CHANNELS,
}


class MlpAgent(Agent):
    """Normalises the observation, applies the layers, and squashes as its algorithm does."""

    def check(self, scenario: Scenario) -> None:
        super().check(scenario)
        if changed := differences(self._sizes(self.scenario), self._sizes(scenario)):
            raise ValueError(
                f"This agent does not fit the scenario: {changed} in training. Use those values, "
                "or train an agent on this scenario."
            )
        if scenario.system or self.scenario.system:
            self._check_system(scenario)

    def _sizes(self, scenario: Scenario) -> dict[str, object]:
        sizes = {name: getattr(scenario, name) for name in self._sizing_keywords()}
        return sizes | {f"having {name}": bool(getattr(scenario, name)) for name in _SUPPLY}

    def _check_system(self, scenario: Scenario) -> None:
        """A system's links and variables add entries. The training one's code is not run here."""
        if self.saved.network.get("own_view"):
            return
        weights = self.saved.weights
        trained = len(weights["mean"]), len(weights[f"bias{self.saved.network['layers'] - 1}"])
        if trained != (observation_fields(scenario).size, action_fields(scenario).size):
            raise ValueError(
                f"This agent was trained with system={self.scenario.system!r}, and the variables "
                f"or links of system={scenario.system!r} differ. Train an agent on this scenario."
            )

    def _sizing_keywords(self) -> tuple[str, ...]:
        """Those on which the network's sizes depend."""
        return _BY_CONTROL.get(self.scenario.control, _USERS)

    def __call__(self, observation: Array) -> Array:
        network = self.saved.network
        weights = self.saved.weights
        seen = checked_observations(observation, len(weights["mean"]))
        scaled = (seen - weights["mean"]) / weights["spread"]
        x = np.clip(scaled, -network["clip"], network["clip"]).astype(np.float32)
        for layer in range(network["layers"]):
            if layer:
                x = np.tanh(x) if network["activation"] == "tanh" else np.maximum(x, 0)
            x = x @ weights[f"weight{layer}"].T + weights[f"bias{layer}"]
        if network["output"] == "argmax":
            groups = np.split(x, np.cumsum(weights["choices"])[:-1], axis=-1)
            return np.stack([group.argmax(axis=-1) for group in groups], axis=-1)
        return np.tanh(x) if network["output"] == "tanh" else np.clip(x, -1, 1)


class MixingAgent(MlpAgent):
    """An actor that was trained through the phasor mix. It serves any number of elements."""

    def _sizing_keywords(self) -> tuple[str, ...]:
        return *_USERS, "bs_antennas", "user_antennas"

    def _check_system(self, scenario: Scenario) -> None:
        PHASOR_MIX_SUPPORT.check(scenario)

    def __call__(self, observation: Array) -> Array:
        whole = checks.numeric_array("observation", observation)
        fields = self._fields(whole.shape[-1])
        return mixed_action(fields, whole, super().__call__(summaries(fields, whole)))

    def _fields(self, size: int) -> Fields:
        """An observation's size tells M, so that no reset is needed."""
        users = self.scenario.users
        elements = max(size - len(self.saved.weights["mean"]), 0) // (2 * users)
        return Fields(**self._parts | {"phasors": Field((users, 1, elements, 2))})

    @cached_property
    def _parts(self) -> dict[str, Field]:
        return observation_fields(self.scenario).parts
