"""The phasor mix: the surface control in 2U entries, for learners that cannot take U + 4M.

The learner sees the users' summaries, and gives the power entries and one weight for each user. An
element's vector for a side is that mix of the phasors of the users on the side.
"""

import numpy as np

from star_env import Scenario
from star_env.controls.base import supply_size
from star_env.controls.surface import SIDE, summary_size
from star_env.plumbing.arrays import Floats


def summaries(scenario: Scenario, observations: Floats) -> Floats:
    """All that follows the phasors."""
    return observations[..., -summary_size(scenario.users) - supply_size(scenario) :]


def mixed_action(scenario: Scenario, observations: Floats, short: Floats) -> Floats:
    """The surface control's actions [..., U + 4M], from entries [..., 2U]."""
    lead, users, summary = short.shape[:-1], scenario.users, summaries(scenario, observations)
    phasors = observations[..., : -summary.shape[-1]].reshape(*lead, users, -1)
    sides = summary[..., None, SIDE * users : (SIDE + 1) * users]
    weights = short[..., None, users:] * (sides == [[-1], [1]])
    vectors = (weights @ phasors).reshape(*lead, -1)
    largest = np.abs(vectors).max(axis=-1, keepdims=True, initial=1e-30)
    return np.concatenate([short[..., :users], vectors / largest], axis=-1, dtype=np.float32)
