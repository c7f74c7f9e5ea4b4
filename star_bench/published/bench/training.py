"""Where a training run's time goes, and how surface-q's time and memory grow with the users."""

import multiprocessing
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from typing import Any
from unittest.mock import patch

from agents import TrainSettings
from star_bench.report.tables import Cells, duration

_ALGORITHMS = "surface-ppo", "ppo", "sac", "td3", "ddpg"


def _shares(settings: TrainSettings) -> list[str]:
    from stable_baselines3.common.vec_env import VecNormalize

    from agents.training import loop as training

    seconds: dict[str, float] = defaultdict(float)

    def timed(part: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def run(*arguments: Any) -> Any:
            started = time.perf_counter()
            result = function(*arguments)
            seconds[part] += time.perf_counter() - started
            return result

        return run

    # VecNormalize is the outermost wrapper, so its time includes all the others'.
    parts: dict[str, list[tuple[Any, str]]] = {
        "steps": [(VecNormalize, "step"), (VecNormalize, "reset")],
        "records": [(training._Run, "record"), (training, "plot_curve")],
    }
    with ExitStack() as patches, tempfile.TemporaryDirectory() as folder:
        for part, places in parts.items():
            for owner, name in places:
                patches.enter_context(patch.object(owner, name, timed(part, getattr(owner, name))))
        timed("all", lambda: training.train(settings, folder, progress=False))()
    shares = (seconds[part] / seconds["all"] for part in parts)
    return [duration(seconds["all"]), *(f"{share:.0%}" for share in shares)]


def training(fraction: int) -> Cells:
    """Each algorithm's run on StarAirFL-Surface-v0, with its steps and validations divided."""
    title = f"A run at 1/{fraction} of its length"
    lines = [[title, "Time", "Environment and wrappers", "Validation and logs"]]
    for algorithm in _ALGORITHMS:
        whole = TrainSettings(env="StarAirFL-Surface-v0", algorithm=algorithm)
        assert whole.steps and whole.validations
        steps, validations = whole.steps // fraction, max(whole.validations // fraction, 1)
        if len(lines) == 1:
            _shares(replace(whole, steps=1))  # Loads torch and the kernels.
        lines.append([algorithm, *_shares(replace(whole, steps=steps, validations=validations))])
    return lines


def _peak_bytes() -> int:
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def _surface_q_costs(users: int, steps: int) -> tuple[float, float, float]:
    """The CPU seconds of an iteration and of its prices, and the process's peak memory."""
    from agents.surface_q import costates
    from agents.surface_q.trainer import SurfaceQTrainer
    from agents.training.isolation import alone

    keywords = {"noma_users": users // 2, "airfl_users": users // 2, "rounds": min(steps, 200)}
    settings = TrainSettings(algorithm="surface-q", keywords=keywords, steps=steps)
    trainer = SurfaceQTrainer(settings, settings.record.tuned(settings.scenario))
    with alone(0), patch.object(costates, "costate_prices", wraps=costates.costate_prices) as spy:
        started = time.process_time()
        trainer.iteration(0)
        iterated = time.process_time()
        costates.costate_prices(*spy.call_args.args)
        return iterated - started, time.process_time() - iterated, _peak_bytes()


def surface_q_by_users(steps: int) -> Cells:
    """One iteration of training. Memory is the peak beyond that of a run of one step."""
    if sys.platform == "win32":
        return [["Windows does not report a process's peak memory to Python."]]
    sizes = 6, 20, 60
    # A peak never falls, so the sizes rise, in a process that has done nothing else.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        *_, loaded = fresh.submit(_surface_q_costs, sizes[0], 1).result()
        costs = [fresh.submit(_surface_q_costs, users, steps).result() for users in sizes]
    lines = [["Training surface-q", "An iteration", "Its prices", "Peak memory"]]
    for users, (iteration, prices, peak) in zip(sizes, costs, strict=True):
        memory = f"{(peak - loaded) / 1e6:,.0f} MB"
        lines.append([f"U = {users}", duration(iteration), duration(prices), memory])
    return lines
