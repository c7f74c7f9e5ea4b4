"""What the surface network sees of batteries and queues."""

from collections.abc import Mapping

import numpy as np

from star_env.plumbing.arrays import Floats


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
