"""Timing a policy's decisions."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from numba.core import event

_COARSEST_TICK = 1e-4


@cache
def _clock() -> Callable[[], float]:
    """The thread's CPU time, or wall time where that ticks too slowly, as on Windows."""
    ticks = []
    for _ in range(3):
        start = time.thread_time()
        while (now := time.thread_time()) == start:
            pass
        ticks.append(now - start)
    return time.thread_time if min(ticks) < _COARSEST_TICK else time.perf_counter


class Stopwatch(event.Listener):
    """Adds up the time within its `with` blocks, less that of compiling and loading kernels."""

    def __init__(self) -> None:
        self.seconds, self._now = 0.0, _clock()
        self._started: float | None = None
        self._depth, self._paused = 0, 0.0

    def __enter__(self) -> None:
        self._started = self._now()

    def __exit__(self, *_: object) -> None:
        assert self._started is not None
        self.seconds += self._now() - self._started
        self._started = None

    def on_start(self, _: Any) -> None:
        if not self._depth:
            self._paused = self._now()
        self._depth += 1

    def on_end(self, _: Any) -> None:
        self._depth -= 1
        if not self._depth and self._started is not None:
            self._started += self._now() - self._paused


@contextmanager
def stopwatch() -> Iterator[Stopwatch]:
    with event.install_listener("numba:compiler_lock", Stopwatch()) as watch:
        yield watch
