"""Making a task's random draws repeat."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from star_env.plumbing.seeds import global_generators

_GENERATORS = threading.RLock()  # They are global, and a vector environment may have threads.
_CPU = torch.device("cpu")


@contextmanager
def repeatable(seed: int, device: torch.device = _CPU) -> Iterator[None]:
    """Within it, all that a model or a data set draws from a global generator follows the seed."""
    devices = [] if device.type == "cpu" else [device]
    with (
        _GENERATORS,
        torch.random.fork_rng(devices, device_type=device.type),
        global_generators(seed),
    ):
        if devices:
            torch.manual_seed(seed)
        yield
