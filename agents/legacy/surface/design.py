"""What the network's two forms share: torch trains it, and a kernel plays it.

A saved agent's weights depend on every number here.
"""

from collections.abc import Mapping

import numpy as np

from star_env.plumbing.arrays import Floats

PASSES = 8
FEATURES = 10
WIDTH = 16
STATUS = 6
STATUS_WIDTH = 32

FIRST_FIELD = 0.1
"""Elements start on alternate sides at phase 0, which is a random surface to the users."""

SHARPNESS = 4.0
"""Between passes modes are soft, so that an element near a tie counts for both sides."""

TYPICAL_LOG_SIZE = -2.5
"""log(|h̄|² / reach) under a fair surface."""

TYPICAL_LOG_LEVEL = 6.0
LOG_PER_ENTRY = 4.605170185988092  # An SNR entry grows by 1 for each 20 dB.

SUPPLY_FEATURES = 6
"""With batteries or queues, a second head adds to each user's power entry. It sees that user's
features, their means over all users, and the status."""


def supply_features(seen: Mapping[str, Floats]) -> Floats:
    """[B, U, SUPPLY_FEATURES - 1], and 0 for what is absent. The network adds how near a user is to
    being the bottleneck.
    """
    columns = (
        np.where(seen["demand"] < 0, -1, 1),
        4 * seen["energy"] - 2,
        seen["harvest"],
        4 * seen["queue"] - 2,
        seen["arrivals"],
    )
    features = np.zeros((*seen["demand"].shape, len(columns)), np.float32)
    for i, column in enumerate(columns):
        features[:, : column.shape[1], i] = column
    return features
