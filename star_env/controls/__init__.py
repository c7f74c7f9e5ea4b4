"""Controls: what an agent sees and sets. All share the channels and the reward."""

from star_env.controls.base import ControlKind
from star_env.controls.beamformed import BEAMFORMED
from star_env.controls.discrete import DISCRETE
from star_env.controls.fields import Fields
from star_env.controls.full import FULL
from star_env.controls.level import LEVEL
from star_env.controls.mix import MIX
from star_env.controls.power import POWER
from star_env.controls.steering import STEERING
from star_env.controls.surface import SURFACE
from star_env.scenario import Scenario

CONTROLS: dict[str, ControlKind] = {
    "full": FULL,
    "steering": STEERING,
    "power": POWER,
    "discrete": DISCRETE,
    "surface": SURFACE,
    "mix": MIX,
    "level": LEVEL,
    "beamformed": BEAMFORMED,
}


def _kind(scenario: Scenario) -> ControlKind:
    if not isinstance(scenario, Scenario):
        raise ValueError(f"Give a Scenario, such as env.unwrapped.scenario, not {scenario!r}.")
    return CONTROLS[scenario.control]


def observation_fields(scenario: Scenario) -> Fields:
    """The named parts of the scenario's observation, under its control.

    `observation_fields(scenario).read(observation)["energy"]` is each user's share of energy
    left. It reads numpy arrays and torch tensors, with any leading batch axes.
    """
    return _kind(scenario).observation_fields(scenario)


def action_fields(scenario: Scenario) -> Fields:
    """The named parts of the scenario's action. Writing to what `read` gives fills in an action."""
    return _kind(scenario).action_fields(scenario)
