"""What the figures share: running comparisons, and judging claims."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from star_bench.comparison import prepare, run_all
from star_bench.report.tables import Cells
from star_bench.results import Results, Row, t_interval
from star_bench.run.jobs import Runner
from star_bench.sweeps.figure import draw
from star_bench.sweeps.grid import Over
from star_bench.sweeps.results import Sweep
from star_bench.sweeps.running import SweepPlan
from star_bench.sweeps.series import series_of
from star_env import EVALUATION_SEEDS

BENCHMARK, PAPER = ENVS = "StarAirFL-v0", "StarAirFL-Paper-v0"
PROPOSED = "STAR-RIS"
SCHEMES = {
    PROPOSED: "fast",
    "conventional-ris": "conventional-ris:solver=fast",
    "random-ris": "random-ris:solver=fast",
    "equal-power": "equal-power:solver=fast",
}

_Key = TypeVar("_Key")


@dataclass(frozen=True)
class Case:
    env: str
    policies: Mapping[str, str]
    episodes: int
    keywords: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Study:
    """`cifar_rounds` sets the size of the one experiment that takes hours."""

    runner: Runner
    store: Path
    quick: bool = False
    cifar_rounds: int = 200

    def episodes(self, full: int) -> int:
        return min(full, 2) if self.quick else full

    @property
    def _shorter(self) -> dict[str, Any]:
        return {"rounds": 40} if self.quick else {}

    def sweep(self, label: str, case: Case, over: Over) -> Sweep:
        episodes = case.episodes, EVALUATION_SEEDS[0], self._shorter | dict(case.keywords)
        return SweepPlan(case.policies, over, case.env, *episodes).run(
            label, self.runner, self.store, tolerant=False
        )

    def run(self, label: str, cases: Mapping[_Key, Case]) -> dict[_Key, Results]:
        comparisons = [
            prepare(
                case.policies,
                case.env,
                case.episodes,
                EVALUATION_SEEDS[0],
                self._shorter | dict(case.keywords),
            )
            for case in cases.values()
        ]
        return dict(zip(cases, run_all(label, comparisons, self.runner, self.store), strict=True))


@dataclass
class Finding:
    """A figure with its numbers. `claims[claim][env]` is a verdict and the number behind it.

    `summary` is its sentence at the top of the page, if it has one.
    """

    title: str
    method: str
    figure: Figure
    table: Cells
    claims: dict[str, dict[str, str]] = field(default_factory=dict)
    summary: str = ""

    def judge(self, claim: str, env: str, checks: Sequence[bool], evidence: str) -> None:
        verdict = "Holds" if all(checks) else "Holds in part" if any(checks) else "Does not hold"
        self.claims.setdefault(claim, {})[env] = f"**{verdict}**: {evidence}"


def draw_sweep(
    axes: Axes,
    swept: Sweep,
    metric: str,
    schemes: Mapping[str, str] | None = None,
    x: str | None = None,
) -> list[Line2D]:
    """One panel. `schemes` picks rows, and names them for the legend."""
    rows = {name: [row] for name, row in schemes.items()} if schemes else swept.schemes
    places = series_of(swept.axes, swept.results, rows, x) if x else None
    return draw(axes, swept.axes, series_of(swept.axes, swept.results, rows, metric), places)


def legend_of(figure: Figure, entries: Iterable[Line2D], columns: int = 4) -> None:
    once = {entry.get_label(): entry for entry in entries}
    figure.legend(
        handles=list(once.values()), loc="outside lower center", ncols=columns, frameon=False
    )


def exceeds(high: Row, low: Row, metric: str, zero: float = 0.0) -> bool:
    """By 0.1% and beyond the paired 95% interval; on a single episode, by 1%.

    The percentages are of the distance from `zero`.
    """
    difference = np.subtract(high.metrics[metric], low.metrics[metric])
    half = t_interval(difference.tolist())
    size = abs(low.mean(metric) - zero)
    return bool(difference.mean() > (0.01 * size if half is None else max(half, 0.001 * size)))
