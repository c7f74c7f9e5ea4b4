"""Every 95% interval that a report shows.

A mean over training runs and episodes is uncertain through both. Each gets Student's t interval,
with its own degrees of freedom, and the half-widths add in quadrature. This is Banerjee's interval
for a sum of means whose variances differ. Unlike a bootstrap, it holds with as few as two runs.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from star_env.plumbing.arrays import Floats


class Estimate(NamedTuple):
    """A value and its 95% interval. The interval has no width if nothing was repeated."""

    mean: float
    low: float
    high: float

    @classmethod
    def around(cls, mean: float, *samples: ArrayLike) -> "Estimate":
        """Each of the `samples` varies with one source of chance, such as the training seed."""
        half = math.hypot(*(t_interval(sample) or 0.0 for sample in samples))
        return cls(float(mean), float(mean - half), float(mean + half))

    @property
    def half_width(self) -> float:
        return (self.high - self.low) / 2


@cache
def _t_quantile(degrees_of_freedom: int) -> float:
    from scipy import special  # Slow to import, and most commands never get here.

    return float(special.stdtrit(degrees_of_freedom, 0.975))


def t_interval(values: ArrayLike) -> float | None:
    """Half the width of the mean's 95% interval; None for a single value."""
    sample = np.asarray(values, float)
    if len(sample) < 2:
        return None
    return _t_quantile(len(sample) - 1) * float(sample.std(ddof=1)) / math.sqrt(len(sample))


def mean_estimate(runs: ArrayLike) -> Estimate:
    """The mean of a table [training runs, episodes], in which all runs played the same episodes."""
    table = np.atleast_2d(np.asarray(runs, float))
    return Estimate.around(table.mean(), table.mean(axis=1), table.mean(axis=0))


def lead_estimate(runs: ArrayLike, other_runs: ArrayLike) -> Estimate:
    """The first table's mean less the second's, paired by episode. Their runs are independent."""
    own, other = (np.atleast_2d(np.asarray(table, float)) for table in (runs, other_runs))
    by_episode = own.mean(axis=0) - other.mean(axis=0)
    return Estimate.around(by_episode.mean(), own.mean(axis=1), other.mean(axis=1), by_episode)


def task_means(tables: Sequence[Floats]) -> Floats:
    """The matrix [runs, tasks] of one table [runs, episodes] for each task. One run is repeated."""
    return np.stack(np.broadcast_arrays(*(table.mean(axis=1) for table in tables)), axis=-1)


def _without_each_episode(tables: Sequence[Floats]) -> Floats:
    """`task_means` [episodes, runs, tasks]. Tasks share seeds, so an episode leaves all at once."""
    most = max(table.shape[1] for table in tables)
    means = np.repeat(task_means(tables)[None], most, axis=0)
    for task, table in enumerate(tables):
        if (count := table.shape[1]) > 1:
            means[:count, :, task] = (table.sum(axis=1) - table.T) / (count - 1)
    return means


def jackknife_estimate(
    statistic: Callable[..., Floats], tables: Sequence[Floats], *paired: Sequence[Floats]
) -> Estimate:
    """A statistic of `task_means`, with an interval from leaving out each run and each episode.

    Args:
        statistic: Reduces the last two axes of the means [..., runs, tasks].
        paired: Tables of one run on the same episodes. The statistic gets their means too.
    """
    means, *others = map(task_means, (tables, *paired))
    left_out = [statistic(*map(_without_each_episode, (tables, *paired)))]
    if len(means) > 1:
        without_each_run = np.array([np.delete(means, run, 0) for run in range(len(means))])
        left_out.append(statistic(without_each_run, *others))
    pseudo_values = ((len(values) - 1) * values for values in left_out)  # Up to sign and a shift.
    return Estimate.around(float(statistic(means, *others)), *pseudo_values)
