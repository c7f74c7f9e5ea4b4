"""The suite's tasks, its tracks, and the released scales."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from star_env.plumbing.arrays import Floats

SUITE_VERSION = 2
"""A change to a task or a scale needs a new version, so that stored results keep their scores."""

STANDARD_BUDGET = 200_000
"""The training steps for each task. An entry that takes more is marked."""

ELEMENTS, POWERS = "elements", "powers"
POWERS_CONTROLS = "level", "power", "steering"
"""Under these the environment sets the elements. Using one on any task decides the track."""

BEST_RETURN = -1e-6  # A logarithm and a ratio both need a loss.


class SuiteTask(NamedTuple):
    """The numbers pin the released scales. They are mean returns on the evaluation episodes."""

    env: str
    episodes: int
    random: float  # Of random actions on the full control.
    random_surface: float  # And on the surface control.
    rule: str  # The best of `matched`, and of `zero` and `random` through any control.
    baseline: float  # The rule's, rounded up so that no such policy scores above 0.
    solver: str  # The best causal one when the suite was pinned.
    reference: float
    # Its loss is 100 percent. It takes about surface-q's time, but on mimo three times that.
    reference_solver: str


class Scale(NamedTuple):
    """Between and beyond its pins, a score is linear in log(−return).

    Attributes:
        pins: A task's pinned returns by their scores, from the worst up.
        least: Where scores stop.
        missing: What a task counts that was not played, or a run that failed.
    """

    pins: Callable[[SuiteTask], dict[int, float]]
    least: float
    missing: float
    legend: str

    def score(self, task: SuiteTask, returns: Floats | float) -> Floats:
        pins = self.pins(task)
        heights = np.array(list(pins), float)
        places = -np.log(-np.array(list(pins.values())))
        at = -np.log(-np.minimum(returns, BEST_RETURN))
        piece = np.searchsorted(places[1:-1], at)
        slopes = np.diff(heights) / np.diff(places)
        scores = heights[piece] + slopes[piece] * (at - places[piece])
        return np.where(np.isnan(scores), self.missing, np.maximum(scores, self.least))


SCALES = {
    1: Scale(
        pins=lambda task: {0: task.random, 100: task.reference},
        least=-math.inf,
        missing=0,
        legend="A score of 0 is random actions, and 100 the best causal solver when it was pinned.",
    ),
    2: Scale(
        pins=lambda task: {-100: task.random_surface, 0: task.baseline, 100: task.reference},
        least=-100,
        missing=-100,
        legend="A score of -100 is a random surface, 0 the best of matched, zero and random, and "
        "100 the best causal solver when it was pinned.",
    ),
}

SUITE = {
    "surface": SuiteTask(
        env="StarAirFL-Surface-v0",
        episodes=100,
        random=-39.02,
        random_surface=-2.392,
        rule="matched",
        baseline=-0.08824,
        solver="online",
        reference=-0.02892,
        reference_solver="online:effort=30",
    ),
    "dynamic": SuiteTask(
        env="StarAirFL-Dynamic-v0",
        episodes=100,
        random=-31.96,
        random_surface=-4.351,
        rule="zero:control=power",
        baseline=-0.1854,
        solver="lyapunov",
        reference=-0.09198,
        reference_solver="lyapunov",
    ),
    "fixed-order": SuiteTask(
        env="StarAirFL-v0",
        episodes=100,
        random=-44.93,
        random_surface=-12.34,
        rule="zero:control=power",
        baseline=-0.1942,
        solver="online",
        reference=-0.03752,
        reference_solver="online:effort=25",
    ),
    "imperfect": SuiteTask(
        env="StarAirFL-Mobile-v0",
        episodes=100,
        random=-45.26,
        random_surface=-15.1,
        rule="zero:control=power",
        baseline=-4.224,
        solver="online:margin_db=1",
        reference=-0.1995,
        reference_solver="online",
    ),
    "large": SuiteTask(
        env="StarAirFL-Large-v0",
        episodes=30,
        random=-54.75,
        random_surface=-20.47,
        rule="zero:control=power",
        baseline=-0.1553,
        solver="online",
        reference=-0.03902,
        reference_solver="online:effort=10",
    ),
    "mimo": SuiteTask(
        env="StarAirFL-MIMO-v0",
        episodes=30,
        random=-24.85,
        random_surface=-10.91,
        rule="zero:control=power",
        baseline=-0.2017,
        solver="online",
        reference=-0.004832,
        reference_solver="online:effort=4",
    ),
}
