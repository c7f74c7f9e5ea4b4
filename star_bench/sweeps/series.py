"""One metric along a sweep's first axis, with its intervals."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from star_bench.results import Results, bootstrap_interval, t_interval
from star_bench.sweeps.grid import Axis
from star_env.plumbing.arrays import Bools, Floats

MOSTLY = 0.5  # A point with a lower feasible share is marked.


class Series(NamedTuple):
    """One scheme at one step of the second axis. The arrays run along the first; NaN is missing."""

    metric: str
    scheme: str
    variant: int
    mean: Floats
    low: Floats
    high: Floats
    infeasible: Bools


def _summary(results: Results, names: Sequence[str], metric: str) -> tuple[float, ...]:
    """Student's t over episodes, or with several training seeds a bootstrap over both."""
    rows = [results[name] for name in names]
    if any(row.failures or metric not in row.metrics for row in rows):
        return np.nan, np.nan, np.nan, 0.0
    values = [row.metrics[metric] for row in rows]
    mean, half = float(np.mean(values)), t_interval(values[0]) or 0.0
    low, high = bootstrap_interval(values) if rows[1:] else (mean - half, mean + half)
    feasible = np.mean([row.metrics.get("feasible", [1.0]) for row in rows])
    return mean, min(low, mean), max(high, mean), float(feasible < MOSTLY)


def series_of(
    axes: Sequence[Axis],
    results: Sequence[Results],
    schemes: Mapping[str, Sequence[str]],
    metric: str,
) -> list[Series]:
    if not any(metric in row.metrics or row.failures for one in results for row in one.rows):
        raise ValueError(f"These results have no {metric}. Choose another metric.")
    variants, series = len(results) // len(axes[0].values), []
    for scheme, names in schemes.items():
        for variant in range(variants):
            summaries = [_summary(one, names, metric) for one in results[variant::variants]]
            mean, low, high, infeasible = np.transpose(summaries)
            if not np.isnan(mean).all() or any(results[variant][name].failures for name in names):
                series.append(Series(metric, scheme, variant, mean, low, high, infeasible > 0))
    return series
