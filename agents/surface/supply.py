"""What the surface network sees of batteries and queues."""

import numpy as np

from star_env.controls.surface import DEMAND, ENERGY, SUMMARIES, Sizes, summary_size
from star_env.plumbing.arrays import Floats


def supply_features(sizes: Sizes, observations: Floats) -> Floats:
    """[B, U, SUPPLY_FEATURES - 1], and 0 for what is absent. The network adds how near a user is to
    being the bottleneck.
    """
    users, elements, batteries, queues = sizes
    start = 2 * users * elements
    summary = observations[:, start : start + len(SUMMARIES) * users].reshape(
        -1, len(SUMMARIES), users
    )
    supply = observations[:, start + summary_size(users) :]
    features = np.zeros((len(observations), users, 5), np.float32)
    features[..., 0] = np.where(summary[:, DEMAND] < 0, -1, 1)
    features[..., 1] = 4 * summary[:, ENERGY] - 2
    features[:, :batteries, 2] = supply[:, :batteries]
    features[:, :queues, 3] = 4 * supply[:, batteries : batteries + queues] - 2
    features[:, :queues, 4] = supply[:, batteries + queues :]
    return features
