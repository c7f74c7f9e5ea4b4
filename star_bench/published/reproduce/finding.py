"""A figure's result: its picture, its numbers, and its verdicts on claims."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from matplotlib.figure import Figure

from star_bench.intervals import t_interval
from star_bench.report.tables import Cells, percent
from star_bench.results import Row

HOLDS = "Holds"
IN_PART = "Holds in part"
FAILS = "Does not hold"
NOT_JUDGED = "Not judged"


@dataclass
class Finding:
    """A figure with its numbers. `claims[claim][env]` is a verdict and the number behind it.

    `method` says what was played, and `summary` what came of it. Both are whole sentences.
    """

    title: str
    method: str
    figure: Figure
    table: Cells
    claims: dict[str, dict[str, str]] = field(default_factory=dict)
    summary: str = ""

    def judge(self, claim: str, env: str, checks: Sequence[bool], evidence: str) -> None:
        verdict = HOLDS if all(checks) else IN_PART if any(checks) else FAILS
        self.record(claim, env, verdict, evidence)

    def record(self, claim: str, env: str, verdict: str, evidence: str) -> None:
        self.claims.setdefault(claim, {})[env] = f"**{verdict}**: {evidence}"


def feasible_cell(row: Row) -> str:
    return "–" if row.causal is None else percent(row.mean("feasible"))


def exceeds(high: Row, low: Row, metric: str, zero: float = 0.0) -> bool:
    """By 0.1% and beyond the paired 95% interval; on a single episode, by 1%.

    The percentages are of the distance from `zero`.
    """
    difference = np.subtract(high.metrics[metric], low.metrics[metric])
    half = t_interval(difference.tolist())
    size = abs(low.mean(metric) - zero)
    return bool(difference.mean() > (0.01 * size if half is None else max(half, 0.001 * size)))
