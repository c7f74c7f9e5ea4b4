"""Where a training run's time goes."""

import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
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
    lines = [
        [
            f"A run at 1/{fraction} of its length",
            "Time",
            "Environment and wrappers",
            "Validation and logs",
        ]
    ]
    for algorithm in _ALGORITHMS:
        whole = TrainSettings(env="StarAirFL-Surface-v0", algorithm=algorithm)
        assert whole.steps and whole.validations
        short: dict[str, Any] = {
            "steps": whole.steps // fraction,
            "validations": max(whole.validations // fraction, 1),
        }
        if len(lines) == 1:
            _shares(replace(whole, steps=1))  # Loads torch and the kernels.
        lines.append([algorithm, *_shares(replace(whole, **short))])
    return lines
