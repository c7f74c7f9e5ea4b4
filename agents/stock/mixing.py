"""The phasor mix: the surface control in 2U entries, for learners that cannot take U + 4M.

The learner sees the users' summaries, and gives the power entries and one weight for each user.
The elements follow from the weights as they do in the mix control.
"""

import numpy as np

from baselines.support import Support
from star_env.controls.fields import Fields
from star_env.controls.mix import mix_phasors
from star_env.plumbing.arrays import Floats

PHASOR_MIX_SUPPORT = Support(
    name="phasor_mix",
    control="surface",
    further_controls=("beamformed",),
    several_antennas=False,
    system="refused",
    instead="The control 'mix' does the same for any antennas and system.",
)


def summaries(fields: Fields, observations: Floats) -> Floats:
    """All that follows the phasors."""
    return observations[..., fields.slices["phasors"].stop :]


def _dense(values: Floats) -> Floats:
    return np.array(values, np.float32, order="C")


def mixed_action(fields: Fields, observations: Floats, short: Floats) -> Floats:
    """The surface control's actions [..., U + 4M], from entries [..., 2U]."""
    users, _, elements, _ = fields.shapes["phasors"]
    seen = fields.read(np.atleast_2d(observations))
    power, weights = np.split(np.atleast_2d(short), [users], axis=1)
    phasors = seen["phasors"].reshape(len(power), users, 2 * elements)
    vectors = np.empty((len(power), 4 * elements), np.float32)
    mix_phasors(_dense(phasors), _dense(seen["side"]), _dense(weights), vectors)
    vectors /= np.abs(vectors).max(axis=1, keepdims=True, initial=1e-30)
    return np.hstack([power, vectors], dtype=np.float32).reshape(*short.shape[:-1], -1)
