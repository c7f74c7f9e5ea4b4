"""What the critic's two forms share: torch trains it, and a kernel ascends it.

The critic is no Q-function. It predicts the outcomes of one round, and a further network gives the
prices that later rounds put on them.

The model of a round is three small networks in a row. The first turns a NOMA user's power entry
into a message. The second reads one user: its log gain, its lead over the users after it in the
list, its own message and those of the weaker users. The third reads pools of all users' outputs,
and the level entry. A hypernetwork conditions each on the round's context, which no action changes,
so a search runs only the small ones. Saved weights depend on every number here.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from star_env.plumbing.arrays import Floats

ROUND_WEIGHTS, TYPICAL_SCALE = "worth", "typical_stake"  # Their keys in stored agents.


class Shape(NamedTuple):
    """A small network: one hidden layer, and a linear path around it."""

    inputs: int
    hidden: int
    outputs: int

    @property
    def conditioned(self) -> int:
        """The context sets the hidden biases and the linear path."""
        return self.hidden + self.outputs * (self.inputs + 1)


GAIN, LEAD, WEAKER, MESSAGE = USER_INPUTS = range(4)
WORST, OTHER_WORST, SUM, SPENDING, HAZARD, PENALTY, QUEUE, EDGE = USER_OUTPUTS = range(8)
"""The first four are pooled for the third network: two by their maximum, two as sums."""

POOLS = 4
LEVEL = POOLS  # The third network's last input.
VALUE, SCALE, SHARED_HAZARD = ROUND_OUTPUTS = range(3)

MESSAGE_SHAPE = Shape(inputs=1, hidden=6, outputs=1)
USER_SHAPE = Shape(inputs=len(USER_INPUTS), hidden=16, outputs=len(USER_OUTPUTS))
ROUND_SHAPE = Shape(inputs=POOLS + 1, hidden=16, outputs=len(ROUND_OUTPUTS))
SHAPES = {"message": MESSAGE_SHAPE, "user": USER_SHAPE, "round": ROUND_SHAPE}

TYPICAL_GAIN = 7.0  # The log SNR at peak power that reads as 0.
COARSE_LEAD = 2.0
FINE_LEAD = 100.0
"""A lead is read as asinh(lead) on two scales. Only the hazard reads the fine one."""

LAST_LEAD = 3.0  # Of the last user, whom no one follows.
SHARPNESS = 32.0  # Of the soft maxima.
HAZARD_UNIT = 4.0  # Lets a few thousand updates learn a sharp limit.
QUEUE_UNIT = 0.1

# What the outputs mean at 0, as logs.
TYPICAL_HAZARD = -3.0
TYPICAL_PENALTY = -5.0
TYPICAL_SPENDING = -6.0
TYPICAL_LOSS = -7.0
TYPICAL_PRICE = -7.0


def _hard_swish(x: Floats) -> Floats:
    return x * (x / 6 + 0.5).clip(0, 1)


def round_weight_at(time_left: Floats, knots: Floats) -> Floats:
    """The share of a round's loss that lasts, from its values at evenly spaced times left."""
    return np.interp(time_left, np.linspace(0, 1, len(knots)), knots)


def context_network(weights: Mapping[str, Floats], name: str, context: Floats) -> Floats:
    """The numpy twin of a network that `critic.py` makes with `_mlp`."""
    layer = 0
    while f"{name}.{layer}.bias" in weights:
        context = _hard_swish(context) if layer else context
        context = context @ weights[f"{name}.{layer}.weight"].T + weights[f"{name}.{layer}.bias"]
        layer += 2
    return context
