"""A row's values of one metric, as figures draw them: by round, or pooled for a CDF."""

import re

import numpy as np

from star_bench.results import Results, Row, curve_of, values_by_round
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
    by_episode = (values_by_round(columns, metric) for columns in row.rounds)
    if kept := [own for own in by_episode if own.size]:
        values = np.concatenate(kept)
        population = "users and rounds" if values.ndim > 1 else "rounds"
    else:
        of_a_user = re.compile(rf"{re.escape(metric)}_\d+")
        users = [own for name, own in row.metrics.items() if of_a_user.fullmatch(name)]
        values = np.array(users or row.metrics.get(metric, []), float)
        population = "users and episodes" if users else "episodes"
    return values[np.isfinite(values)], population
