"""Timing a policy's decisions, and the work that its control does for it."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache, partial
from typing import Any

from numba.core import event

from star_env import StarAirFLEnv
from star_env.plumbing.jit import Stage

_FEWEST_TICKS = 20


@cache
def _tick() -> float:
    """The step of the thread's CPU clock, which is 15.6 ms on Windows."""
    ticks = []
    for _ in range(3):
        start = time.thread_time()
        while (now := time.thread_time()) == start:
            pass
        ticks.append(now - start)
    return min(ticks)


class Stopwatch(event.Listener):
    """Adds up the time within its `with` blocks, less that of compiling and loading kernels.

    A CPU clock can be too coarse or too slow for one decision. So each is timed by the wall clock,
    and the sum is scaled by the share of the whole stretch in which the thread ran.
    """

    def __init__(self) -> None:
        self._tick = _tick()
        self._wall = 0.0
        self._wall_at_first = time.perf_counter()
        self._cpu_at_first = time.thread_time()
        self._started: float | None = None
        self._depth = 0
        self._paused = 0.0

    @property
    def seconds(self) -> float:
        wall = time.perf_counter() - self._wall_at_first
        cpu = time.thread_time() - self._cpu_at_first
        return self._wall * (min(cpu / wall, 1) if wall > _FEWEST_TICKS * self._tick else 1)

    def __enter__(self) -> None:
        self._started = time.perf_counter()

    def __exit__(self, *_: object) -> None:
        assert self._started is not None
        self._wall += time.perf_counter() - self._started
        self._started = None

    def on_start(self, _: Any) -> None:
        if not self._depth:
            self._paused = time.perf_counter()
        self._depth += 1

    def on_end(self, _: Any) -> None:
        self._depth -= 1
        if not self._depth and self._started is not None:
            self._started += time.perf_counter() - self._paused


def stopwatch() -> AbstractContextManager[Stopwatch]:
    """A watch that hears of numba's compiling while the block lasts."""
    return event.install_listener("numba:compiler_lock", Stopwatch())


def _timed(stage: Stage, watch: Stopwatch) -> None:
    with watch:
        stage()


@contextmanager
def control_stopwatch(env: StarAirFLEnv) -> Iterator[Stopwatch]:
    """A watch that runs while the control turns an action into a round, or prepares the next."""
    simulator = env._simulator
    stages = simulator._play
    controls_own = {*map(id, simulator.control.act), *map(id, simulator.control.observe)}
    with stopwatch() as watch:
        simulator._play = [
            partial(_timed, stage, watch) if id(stage) in controls_own else stage
            for stage in stages
        ]
        try:
            yield watch
        finally:
            simulator._play = stages
