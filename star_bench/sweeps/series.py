"""One metric along a sweep's first axis with its intervals, along the rounds, or as a CDF."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from star_bench.intervals import Estimate, lead_estimate, mean_estimate
from star_bench.report.curves import measured_curve, samples_of
from star_bench.results import FEASIBLE_ENOUGH, NOISE_FREE, Results, Row
from star_bench.sweeps.grid import Axis
from star_env.plumbing.arrays import Bools, Floats, Ints

ROUND = "round"
CDF = "cdf"

Schemes = Mapping[str, Sequence[str]]

_UNKNOWN = Estimate(np.nan, np.nan, np.nan)
_MOST_STEPS = 1000  # Of a CDF.


class Series(NamedTuple):
    """One scheme at one step of the second axis. The arrays run along the first; NaN is missing.

    A figure joins neighbouring points only if their `episodes` have the same number.
    """

    metric: str
    scheme: str
    variant: int
    mean: Floats
    low: Floats
    high: Floats
    infeasible: Bools
    failed: Bools
    episodes: Ints

    @classmethod
    def curve(
        cls, metric: str, scheme: str, variant: int, values: Floats, infeasible: bool = False
    ) -> "Series":
        """One unbroken line without intervals."""
        never = np.zeros(len(values), bool)
        marks = never | infeasible
        return cls(metric, scheme, variant, values, values, values, marks, never, never.astype(int))


def rows_of(results: Results, names: Sequence[str]) -> list[Row]:
    """Those of a scheme's rows that this point has."""
    return [row for row in results.shown if row.name in names]


def _table(rows: Sequence[Row], metric: str) -> Floats | None:
    """[training runs, episodes], unless any value is missing."""
    values = [row.metrics.get(metric, [np.nan]) for row in rows]
    if not rows or any(row.failures for row in rows) or np.isnan(np.concatenate(values)).any():
        return None
    return np.array(values)


def _infeasible(rows: Sequence[Row]) -> bool:
    shares = [row.feasible_share for row in rows if "feasible" in row.metrics]
    return bool(shares and np.mean(shares) < FEASIBLE_ENOUGH)


def _alike(one: Results, other: Results) -> bool:
    """Whether two points have as many episodes, and of the same channel file the same ones."""
    differ = {key for key, value in one.scenario.items() if other.scenario.get(key) != value}
    other_part = "channel_episodes" in differ and not differ & {"channel_file", "rounds"}
    return len(one.seeds) == len(other.seeds) and not other_part


def series_of(
    axes: Sequence[Axis], results: Sequence[Results], schemes: Schemes, metric: str
) -> list[Series]:
    """Each line that has a value or a failure."""
    variants = len(results) // len(axes[0].values)
    episodes = [next(i for i, first in enumerate(results) if _alike(first, one)) for one in results]
    series = []
    for scheme, names in schemes.items():
        for variant in range(variants):
            points = [rows_of(one, names) for one in results[variant::variants]]
            tables = (_table(rows, metric) for rows in points)
            mean, low, high = np.array(
                [_UNKNOWN if t is None else mean_estimate(t) for t in tables]
            ).T
            infeasible = np.array([_infeasible(rows) for rows in points])
            failed = np.array([any(row.failures for row in rows) for rows in points])
            # Noise-free FL has few metrics, and its failure alone would make a line of nothing.
            if not np.isnan(mean).all() or (failed.any() and scheme != NOISE_FREE):
                alike = np.array(episodes[variant::variants])
                series.append(
                    Series(metric, scheme, variant, mean, low, high, infeasible, failed, alike)
                )
    return series


def lead_of(
    results: Results, names: Sequence[str], base: Results, base_names: Sequence[str], metric: str
) -> Estimate | None:
    """One scheme's metric less another's, paired by episode. None if they cannot be paired."""
    own = _table(rows_of(results, names), metric)
    other = _table(rows_of(base, base_names), metric)
    if own is None or other is None or results.seeds != base.seeds or not _alike(results, base):
        return None
    if np.allclose(own.mean(axis=0), other.mean(axis=0), rtol=1e-6, atol=0):
        return Estimate(0.0, 0.0, 0.0)  # Actions have single precision, so this is only rounding.
    return lead_estimate(own, other)


def _finished(results: Sequence[Results], schemes: Schemes) -> Iterator[tuple[str, int, list[Row]]]:
    """Each scheme's rows at each point at which none of them failed."""
    for scheme, names in schemes.items():
        for point, one in enumerate(results):
            rows = rows_of(one, names)
            if rows and not any(row.failures for row in rows):
                yield scheme, point, rows


def series_by_round(
    results: Sequence[Results], schemes: Schemes, metric: str
) -> tuple[list[Series], list[Series]]:
    """Each scheme's mean curve at each point, which is its variant; and the rounds of each."""
    heights = []
    places = []
    for scheme, point, rows in _finished(results, schemes):
        rounds, curve = np.mean(
            [measured_curve(results[point], row, metric) for row in rows], axis=0
        )
        if not np.isnan(curve).all():
            heights.append(Series.curve(metric, scheme, point, curve, _infeasible(rows)))
            places.append(Series.curve(ROUND, scheme, point, rounds))
    return heights, places


def series_of_cdf(
    results: Sequence[Results], schemes: Schemes, metric: str
) -> tuple[list[Series], list[Series], str]:
    """Each scheme's empirical CDF at each point; the values of each; and what they are of."""
    heights = []
    places = []
    population = ""
    for scheme, point, rows in _finished(results, schemes):
        samples = [samples_of(row, metric) for row in rows]
        values = np.sort(np.concatenate([own for own, _ in samples]))
        # Noise-free FL keeps no rounds, and its means must not stand among the others' rounds.
        if not len(values) or population not in ("", samples[0][1]):
            continue
        population = samples[0][1]
        ranks = np.unique(np.linspace(0, len(values), _MOST_STEPS + 1).round().astype(int))
        heights.append(Series.curve(CDF, scheme, point, ranks / len(values), _infeasible(rows)))
        places.append(Series.curve(metric, scheme, point, values[np.maximum(ranks - 1, 0)]))
    return heights, places, population


def _outcome(results: Results) -> str:
    """All that was measured but the time, as text, in which NaN equals NaN."""
    measured = (item for row in results.rows for item in row.metrics.items())
    return repr([values for name, values in measured if not name.endswith("_seconds")])


def cautions(axes: Sequence[Axis], results: Sequence[Results]) -> list[str]:
    """Notes on points that played unlike episodes, and on a swept keyword that changed nothing."""
    notes = []
    if not all(_alike(results[0], one) for one in results):
        notes.append(
            "The points did not all play the same episodes, and a figure joins only those that "
            "did. Ask for fewer episodes, or choose them with channel_episodes."
        )
    outcomes = np.array([hash(_outcome(one)) for one in results])
    outcomes = outcomes.reshape([len(axis.values) for axis in axes])
    for i, axis in enumerate(axes):
        varies = (outcomes != outcomes.take([0], axis=i)).any()
        if axis.values[1:] and not varies and not any(one.failures() for one in results):
            notes.append(
                f"{':'.join(axis.keywords)} changed no result. Check its spelling, and that the "
                "scenario or your code reads it."
            )
    return notes
