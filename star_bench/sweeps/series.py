"""One metric along a sweep's first axis with its intervals, or along the rounds."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from star_bench.results import NOISE_FREE, Results, Row, bootstrap_interval, t_interval
from star_bench.sweeps.grid import Axis
from star_env.plumbing.arrays import Bools, Floats

MOSTLY = 0.5  # A point with a lower feasible share is marked.
ROUND = "round"
WHOLE_EPISODE = {"energy_efficiency", "decision_seconds"}  # These have no value by round.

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
    lines = [one for one in series if not np.isnan(one.mean).all()]
    # Noise-free FL has few metrics, and its failure alone would make a line of nothing.
    broken = [one for one in series if one.failed.any() and one.scheme != NOISE_FREE]
    shown = {(one.scheme, one.variant) for one in lines + broken}
    if not shown:
        raise ValueError(f"These results have no {metric}. Choose another metric.")
    return [one for one in series if (one.scheme, one.variant) in shown]


def _curve(results: Results, row: Row, metric: str) -> Floats:
    """The mean over the episodes at each of the results' `curve_rounds` after the reset."""
    if metric == "gap" and "gap" in row.metrics:
        return _curve(results, row, "loss") - (row.mean("loss") - row.mean("gap"))
    if metric in row.curves and metric in row.metrics:
        return np.array(row.curves[metric][1:])
    if metric == "bound_ratio" and (ideal := rows_of(results, [NOISE_FREE])) and ideal[0].curves:
        return np.divide(row.curves["bound"], ideal[0].curves["bound"])[1:]
    own = (
        np.cumsum(row.mean_by_round("reward")) if metric == "return" else row.mean_by_round(metric)
    )
    whole = np.full(results.curve_rounds[-1] + 1, np.nan)
    whole[1 : len(own) + 1] = own
    return whole[results.curve_rounds[1:]]


def series_by_round(
    results: Sequence[Results], schemes: Schemes, metric: str
) -> tuple[list[Series], list[Series]]:
    """Each scheme's mean curve at each point, which is its variant; and the rounds of each."""
    heights, places = [], []
    for scheme, names in schemes.items():
        for point, one in enumerate(results):
            rows = rows_of(one, names)
            if not rows or any(row.failures for row in rows):
                continue
            curve = np.mean([_curve(one, row, metric) for row in rows], axis=0)
            if np.isnan(curve).all():
                continue
            rounds = np.array(one.curve_rounds[1:], float)
            unmarked = np.zeros(len(rounds), bool)
            heights.append(Series(metric, scheme, point, curve, curve, curve, unmarked, unmarked))
            places.append(Series(ROUND, scheme, point, rounds, rounds, rounds, unmarked, unmarked))
    if not heights and not any(one.failures() for one in results):
        raise ValueError(f"These results have no {metric} by round. Use by_round=True, or another.")
    return heights, places
