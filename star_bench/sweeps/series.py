"""One metric along a sweep's first axis with its intervals, or along the rounds."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from star_bench.results import NOISE_FREE, Results, Row, bootstrap_interval, curve_of, t_interval
from star_bench.sweeps.grid import Axis
from star_env.plumbing.arrays import Bools, Floats

MOSTLY = 0.5  # A point with a lower feasible share is marked.
ROUND = "round"

Schemes = Mapping[str, Sequence[str]]


class Series(NamedTuple):
    """One scheme at one step of the second axis. The arrays run along the first; NaN is missing."""

    metric: str
    scheme: str
    variant: int
    mean: Floats
    low: Floats
    high: Floats
    infeasible: Bools
    failed: Bools


class _Summary(NamedTuple):
    mean: float = np.nan
    low: float = np.nan
    high: float = np.nan
    infeasible: bool = False
    failed: bool = False


def rows_of(results: Results, names: Sequence[str]) -> list[Row]:
    """Those of a scheme's rows that this point has."""
    return [row for row in results.shown if row.name in names]


def _summary(rows: Sequence[Row], metric: str) -> _Summary:
    """Student's t over episodes, or with several training seeds a bootstrap over both."""
    if any(row.failures for row in rows):
        return _Summary(failed=True)
    values = [row.metrics.get(metric, [np.nan]) for row in rows]
    if not rows or np.isnan(np.concatenate(values)).any():
        return _Summary()
    mean = float(np.mean(values))
    if rows[1:]:
        low, high = bootstrap_interval(values)
    else:
        half = t_interval(values[0]) or 0.0
        low, high = mean - half, mean + half
    feasible = np.mean([row.metrics.get("feasible", [1.0]) for row in rows])
    return _Summary(mean, min(low, mean), max(high, mean), infeasible=bool(feasible < MOSTLY))


def series_of(
    axes: Sequence[Axis], results: Sequence[Results], schemes: Schemes, metric: str
) -> list[Series]:
    """Each line that has a value or a failure."""
    variants = len(results) // len(axes[0].values)
    series = []
    for scheme, names in schemes.items():
        for variant in range(variants):
            summaries = [
                _summary(rows_of(one, names), metric) for one in results[variant::variants]
            ]
            columns = map(np.array, zip(*summaries, strict=True))
            series.append(Series(metric, scheme, variant, *columns))
    # Noise-free FL has few metrics, and its failure alone would make a line of nothing.
    return [
        one
        for one in series
        if not np.isnan(one.mean).all() or (one.failed.any() and one.scheme != NOISE_FREE)
    ]


def series_by_round(
    results: Sequence[Results], schemes: Schemes, metric: str
) -> tuple[list[Series], list[Series]]:
    """Each scheme's mean curve at each point, which is its variant; and the rounds of each."""
    heights = []
    places = []
    for scheme, names in schemes.items():
        for point, one in enumerate(results):
            rows = rows_of(one, names)
            if not rows or any(row.failures for row in rows):
                continue
            curve = np.mean([curve_of(one, row, metric) for row in rows], axis=0)
            if np.isnan(curve).all():
                continue
            rounds = np.array(one.curve_rounds[1:], float)
            unmarked = np.zeros(len(rounds), bool)
            heights.append(Series(metric, scheme, point, curve, curve, curve, unmarked, unmarked))
            places.append(Series(ROUND, scheme, point, rounds, rounds, rounds, unmarked, unmarked))
    return heights, places
