"""The suite's tasks, and the returns that pin each one's scale."""

import math
from typing import NamedTuple

import numpy as np

from star_env.plumbing.arrays import Floats

SUITE_VERSION = 1
"""Raise it with any change below, and keep the old tasks so that old files keep their scores."""

_BEST_RETURN = -1e-6  # The logarithm needs a loss.


class SuiteTask(NamedTuple):
    """`random` and `reference` are mean returns on the task's evaluation episodes."""

    env: str
    episodes: int
    solver: str  # The best causal one when the version was pinned.
    random: float  # Of random actions on the full control.
    reference: float

    def score(self, returns: Floats | float) -> Floats:
        """100 · log(R_random / R) / log(R_random / R_reference), for mean returns R."""
        progress = np.log(self.random / np.minimum(returns, _BEST_RETURN))
        scores: Floats = 100 * progress / math.log(self.random / self.reference)
        return scores


SUITE = {
    "surface": SuiteTask("StarAirFL-Surface-v0", 100, "online", -39.02, -0.02892),
    "dynamic": SuiteTask("StarAirFL-Dynamic-v0", 100, "lyapunov", -31.96, -0.09198),
    "fixed-order": SuiteTask("StarAirFL-v0", 100, "online", -44.93, -0.03752),
    "imperfect": SuiteTask("StarAirFL-Mobile-v0", 100, "online:margin_db=1", -45.26, -0.1995),
    "large": SuiteTask("StarAirFL-Large-v0", 30, "online", -54.75, -0.03902),
    "mimo": SuiteTask("StarAirFL-MIMO-v0", 30, "online", -24.85, -0.004832),
}
VERSIONS = {SUITE_VERSION: SUITE}
