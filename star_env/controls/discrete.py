"""The full control with a MultiDiscrete action."""

from dataclasses import replace

import numpy as np
from gymnasium import spaces

from star_env.controls.base import Control
from star_env.controls.full import beam_entries, full_control
from star_env.physics.protocols import surface_protocol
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


def discrete_control(scenario: Scenario, state: State) -> Control:
    """Index i of n is the full action's entry 2i/(n - 1) - 1, or for a phase 2i/n - 1."""
    box = full_control(scenario, state)
    choices = surface_protocol(scenario).choices()
    lengths = [scenario.users, *[scenario.elements] * len(choices), beam_entries(scenario)]
    counts = np.repeat([POWER_LEVELS, *choices, BEAM_LEVELS], lengths)
    is_phase = [False, False, True, scenario.protocol == "split"][: 1 + len(choices)]
    steps = 2 / (counts - 1 + np.repeat([*is_phase, False], lengths))
    indices = np.zeros_like(box.action)
    return replace(
        box,
        action_space=spaces.MultiDiscrete(counts),
        action=indices,
        act=[bind(_to_box, indices, counts, steps, box.action), *box.act],
    )
