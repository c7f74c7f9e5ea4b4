"""A row's values of one metric, as figures draw them: by round, or pooled for a CDF."""

import numpy as np

from star_bench.results import Results, Row, curve_of
from star_env.plumbing.arrays import Floats

TESTED = "accuracy", "metric"
"""The metrics that are measured only every `accuracy_every` rounds, and held in between."""


def measured_curve(results: Results, row: Row, metric: str) -> Floats:
    """[2, points]: the rounds in which the metric was measured, and its mean over the episodes."""
    rounds = np.array(results.curve_rounds[1:])
    values = curve_of(results, row, metric)
    if metric not in TESTED:
        return np.array([rounds, values], float)
    latest = rounds - rounds % results.scenario["accuracy_every"]
    latest[-1:] = rounds[-1:]  # The last round is always measured.
    measured, first = np.unique(latest, return_index=True)
    return np.array([measured, values[first]], float)


def samples_of(row: Row, metric: str) -> tuple[Floats, str]:
    """The metric's finest values that the row holds, and in words what each belongs to."""
    key, _, user = metric.rpartition("_")
    kept = row.rounds[0] if row.rounds else {}
    if metric in kept or (key in kept and user.isdigit()):
        name = metric if metric in kept else key
        name = "delivered" if name == "rates" and "delivered" in kept else name
        values = np.concatenate([np.array(columns[name], float) for columns in row.rounds])
        values = values if metric in kept else values[:, int(user)]
        population = "users and rounds" if values.ndim > 1 else "rounds"
    else:
        users = [
            own
            for name, own in row.metrics.items()
            if name.rpartition("_")[0] == metric and name.rpartition("_")[2].isdigit()
        ]
        values = np.array(users or row.metrics.get(metric, []), float)
        population = "users and episodes" if users else "episodes"
    return values[np.isfinite(values)], population
