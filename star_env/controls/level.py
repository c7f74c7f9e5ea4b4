"""The level control: `power`'s search sets the surface, and `surface`'s rule sets the powers.

Whatever the action, the AirFL users arrive alike and the NOMA users get at least their rates. So
exploring costs no penalty, and an agent is left to learn when energy is best spent.
"""

from functools import partial

from star_env.controls.arrival import Arrivals
from star_env.controls.base import ControlKind
from star_env.controls.beam_powers import beamforming
from star_env.controls.pacing import levelling
from star_env.controls.power import POWER, wire_search
from star_env.physics.state import State
from star_env.plumbing.arrays import Floats
from star_env.plumbing.jit import Stage
from star_env.scenario import Scenario


def _powers(scenario: Scenario, state: State, action: Floats, now: Arrivals) -> Stage:
    if scenario.antenna_pairs > 1:
        return beamforming(scenario, state, action)
    return levelling(scenario, state, action, now.snr)


LEVEL = ControlKind(POWER.sees, POWER.sets, partial(wire_search, powers=_powers))
