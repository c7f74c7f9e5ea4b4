"""A few actions at chosen rounds, joined by straight lines."""

import numpy as np

from agents.saved import Agent, Saved, checked_observations
from baselines.policy import not_reset
from baselines.support import Support
from star_env import Scenario
from star_env.controls import action_fields, observation_fields
from star_env.controls.fields import Fields
from star_env.plumbing.arrays import Array, Floats


def knot_weights(knots: Floats, progress: Floats | float) -> Floats:
    """[..., knots] each knot's part in the action, once this share of the rounds is played."""
    return np.stack([np.interp(progress, knots, own) for own in np.eye(len(knots))], axis=-1)


class ScheduleAgent(Agent):
    """It reads `time_left` alone, so it plays any number of rounds, elements and antennas."""

    scenario_support = Support(
        name="schedule",
        control="level",
        further_controls=("power", "steering", "mix"),
        instead="It also plays power, steering and mix, whose actions set no single element.",
    )

    def __init__(self, saved: Saved) -> None:
        super().__init__(saved)
        self._knots = saved.weights["knots"]
        self._actions = saved.weights["actions"]
        self._observed: Fields | None = None

    def check(self, scenario: Scenario) -> None:
        super().check(scenario)
        for name in ("control", "noma_users", "airfl_users"):
            if (trained := getattr(self.scenario, name)) != getattr(scenario, name):
                raise ValueError(
                    f"This schedule needs {name}={trained!r}, not {getattr(scenario, name)!r}. "
                    "Use that value, or train a schedule on this scenario."
                )
        if action_fields(scenario).size != self._actions.shape[1]:
            raise ValueError(
                f"This schedule sets the variables of system={self.scenario.system!r}, and "
                f"system={scenario.system!r} has others. Train a schedule on this scenario."
            )

    def prepare(self, scenario: Scenario) -> None:
        self._observed = observation_fields(scenario)

    def __call__(self, observation: Array) -> Array:
        if self._observed is None:
            raise not_reset()
        seen = checked_observations(observation, self._observed.size)
        progress = 1 - seen[..., self._observed.slices["time_left"].start]
        action = knot_weights(self._knots, progress) @ self._actions
        return action.clip(-1, 1).astype(np.float32)
