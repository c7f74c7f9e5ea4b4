"""The beamformed control: `surface` for several antennas. With one at each end they are equal."""

import math

import numpy as np

from star_env.controls.base import Control, ControlKind
from star_env.controls.beam_powers import beamforming
from star_env.controls.fields import Field
from star_env.controls.surface import SURFACE, wire_elements
from star_env.physics.receiver import ordering
from star_env.physics.state import State
from star_env.physics.surface import combination, squared
from star_env.plumbing.arrays import Complexes, Floats
from star_env.plumbing.jit import bind, kernel
from star_env.scenario import Scenario


@kernel
def _observe_direct(links: Complexes, start: int, observation: Floats) -> None:
    batch, count, pairs, columns = links.shape
    for b, u in np.ndindex(batch, count):
        gain = 0.0
        for link in links[b, u].flat:
            gain += squared(link) / (pairs * columns)
        inverse = 1 / math.sqrt(gain) if gain > 1e-300 else 0.0
        entries = observation[b, start + 2 * u * pairs :]
        for a in range(pairs):
            entries[2 * a] = links[b, u, a, columns - 1].real * inverse
            entries[2 * a + 1] = links[b, u, a, columns - 1].imag * inverse


def _sees(scenario: Scenario) -> dict[str, Field]:
    """Each antenna pair's direct link joins the phasors, in their unit. Together they give h̄."""
    fields = SURFACE.sees(scenario)
    pairs = scenario.antenna_pairs if scenario.antenna_pairs > 1 else 0
    axes = "users", "antenna_pairs", "complex"
    direct = fields["phasors"]._replace(shape=(scenario.users, pairs, 2), axes=axes)
    return fields | {"direct": direct}


def _wire(scenario: Scenario, state: State, control: Control) -> None:
    if scenario.antenna_pairs == 1:
        return SURFACE.wire(scenario, state, control)
    wire_elements(scenario, state, control)
    powers = beamforming(scenario, state, control.action)
    control.act += [combination(state), *ordering(scenario, state), powers]
    start = BEAMFORMED.observation_fields(scenario).slices["direct"].start
    control.observe += [bind(_observe_direct, state.links, start, control.observation)]


BEAMFORMED = ControlKind(_sees, SURFACE.sets, _wire)
