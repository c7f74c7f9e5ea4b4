"""The phasor mix: the surface control in 2U entries, for learners that cannot take U + 4M.

The learner sees the users' summaries, and gives the power entries and one weight for each user. An
element's vector for a side is that mix of the phasors of the users on the side.
"""

import numpy as np

from star_env.controls.surface import SIDE, summary_size
from star_env.plumbing.arrays import Floats


def summaries(observations: Floats, users: int) -> Floats:
    return observations[..., -summary_size(users) :]


def mixed_action(observations: Floats, short: Floats) -> Floats:
    """The surface control's actions [..., U + 4M], from entries [..., 2U]."""
    lead, users = short.shape[:-1], short.shape[-1] // 2
    phasors = observations[..., : -summary_size(users)].reshape(*lead, users, -1)
    sides = summaries(observations, users)[..., None, SIDE * users : (SIDE + 1) * users]
    weights = short[..., None, users:] * (sides == [[-1], [1]])
    vectors = (weights @ phasors).reshape(*lead, -1)
    largest = np.abs(vectors).max(axis=-1, keepdims=True, initial=1e-30)
    return np.concatenate([short[..., :users], vectors / largest], axis=-1, dtype=np.float32)
