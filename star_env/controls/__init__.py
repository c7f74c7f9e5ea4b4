"""Controls: what an agent sees and sets. All share the channels and the reward."""

from collections.abc import Callable

from star_env.controls.base import Control
from star_env.controls.discrete import discrete_control
from star_env.controls.full import full_control
from star_env.controls.power import power_control
from star_env.controls.steering import steering_control
from star_env.controls.surface import surface_control
from star_env.physics.state import State
from star_env.scenario import Scenario

CONTROLS: dict[str, Callable[[Scenario, State], Control]] = {
    "full": full_control,
    "steering": steering_control,
    "power": power_control,
    "discrete": discrete_control,
    "surface": surface_control,
}
