"""From a user's seed to the keys that decide its episodes."""

import numpy as np
from gymnasium.utils import seeding

from star_env.plumbing import checks


def check_seed(seed: object) -> int:
    return checks.whole("seed", seed, 0, 2**128)


def draw_key(generator: np.random.Generator) -> int:
    """The key of a generator's next episode."""
    return int(generator.integers(2**63))


def key_of(seed: int) -> int:
    """The key of the episode that `reset(seed=seed)` begins."""
    return draw_key(seeding.np_random(check_seed(seed))[0])
