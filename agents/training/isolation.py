"""What a process has only one of: the global random generators, and torch's threads."""

import random
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

ONE_AT_A_TIME = threading.RLock()
"""Held by whatever draws from the global generators. A policy may itself train or compare."""


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Have the global generators alone, seeded, and put them back afterwards."""
    legacy: Any = np.random
    with ONE_AT_A_TIME, ExitStack() as restore:
        restore.callback(random.setstate, random.getstate())
        restore.callback(legacy.set_state, legacy.get_state())
        random.seed(seed)
        legacy.seed(seed % 2**32)
        if torch := sys.modules.get("torch"):
            restore.callback(torch.set_rng_state, torch.get_rng_state())
            torch.default_generator.manual_seed(seed)
        yield


@contextmanager
def alone(seed: int) -> Iterator[None]:
    """A result then depends neither on other threads nor on the number of cores."""
    import torch

    with seeded(seed):
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(threads)
