"""From a user's seed to the keys that decide its episodes, and seeds for users' own code."""

import random
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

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


@contextmanager
def global_generators(seed: int) -> Iterator[None]:
    """Seed Python's, numpy's and, if it is imported, torch's. Afterwards they are as before."""
    legacy: Any = np.random
    with ExitStack() as restore:
        restore.callback(random.setstate, random.getstate())
        restore.callback(legacy.set_state, legacy.get_state())
        random.seed(seed)
        legacy.seed(seed % 2**32)
        if torch := sys.modules.get("torch"):
            restore.callback(torch.set_rng_state, torch.get_rng_state())
            torch.default_generator.manual_seed(seed)
        yield
