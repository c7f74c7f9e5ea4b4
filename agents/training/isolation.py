"""What a process has only one of: the global random generators, and torch's threads."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from star_env.plumbing.seeds import global_generators

ONE_AT_A_TIME = threading.RLock()
"""Held by whatever draws from the global generators. A policy may itself train or compare."""


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Have the global generators alone, seeded, and put them back afterwards."""
    with ONE_AT_A_TIME, global_generators(seed):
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
