"""The full control with a MultiDiscrete action.

It has 32 powers, 2 modes or signs, 9 shares, 2ᵇ phases and 9 values for each part of a beam.
"""

from dataclasses import replace

import numpy as np
from gymnasium import spaces

from star_env.controls.base import Control
from star_env.controls.full import FULL
from star_env.physics.protocols import Choices, surface_protocol
from star_env.physics.state import State
from star_env.plumbing.arrays import Floats, Ints
from star_env.plumbing.jit import bind, kernel
from star_env.scenario import Scenario

POWER_LEVELS = 32
BEAM_LEVELS = 9


@kernel
def _to_box(indices: Floats, counts: Ints, steps: Floats, action: Floats) -> None:
    for b, i in np.ndindex(indices.shape):
        if not 0 <= indices[b, i] < counts[i] or indices[b, i] % 1:
            raise ValueError("action must hold indices")
        action[b, i] = indices[b, i] * steps[i] - 1


def _wire(scenario: Scenario, state: State, control: Control) -> None:
    """Index i of n is the full action's entry 2i/(n - 1) - 1, or for a phase 2i/n - 1."""
    FULL.wire(scenario, state, control)
    choices = {"power": Choices(POWER_LEVELS), "beams": Choices(BEAM_LEVELS)}
    choices |= surface_protocol(scenario).choices()
    counts = np.zeros(control.action.shape[1], np.int64)
    steps = np.zeros(len(counts))
    for name, where in FULL.action_fields(scenario).slices.items():
        counts[where] = choices[name].values
        steps[where] = 2 / (choices[name].values - 1 + choices[name].circular)
    entries, indices = control.action, np.zeros_like(control.action)
    control.action_space, control.action = spaces.MultiDiscrete(counts), indices
    control.act.insert(0, control.check)  # It still clips the entries.
    control.check = bind(_to_box, indices, counts, steps, entries)


DISCRETE = replace(FULL, wire=_wire)
