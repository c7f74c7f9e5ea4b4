"""Every interval covers the truth in at least 93% of simulated experiments."""

import numpy as np
import pytest
from scipy import stats

from star_bench.intervals import lead_estimate, mean_estimate

EXPERIMENTS = 1000
# The standard deviations that come from the training seed, the episode, and both together.
SPREADS = [(1, 0, 0), (0, 1, 0), (0, 0, 1), (0.3, 1, 0.3)]


def noise(generator, runs, episodes, spreads):
    """[experiments, runs, episodes] with a mean of 0."""
    shapes = (runs, 1), (1, episodes), (runs, episodes)
    draws = (generator.standard_normal((EXPERIMENTS, *shape)) for shape in shapes)
    return sum(spread * draw for spread, draw in zip(spreads, draws, strict=True))


def coverage(estimates, truth=0):
    return np.mean([one.low <= truth <= one.high for one in estimates])


def test_one_run_has_students_interval_and_copies_of_it_add_nothing():
    values = np.random.default_rng(0).normal(size=7)
    truth = stats.ttest_1samp(values, 0).confidence_interval()
    for copies in (1, 3):
        assert mean_estimate([values] * copies)[1:] == pytest.approx(tuple(truth))
    paired = stats.ttest_rel(values, values**2).confidence_interval()
    assert lead_estimate(values, values**2)[1:] == pytest.approx(tuple(paired))


@pytest.mark.parametrize("spreads", SPREADS)
@pytest.mark.parametrize(("runs", "episodes"), [(2, 3), (3, 30), (10, 10)])
def test_means_and_leads_are_covered(runs, episodes, spreads):
    generator = np.random.default_rng(0)
    own, other = (noise(generator, count, episodes, spreads) for count in (runs, 2))
    shared = 5 * generator.standard_normal((EXPERIMENTS, 1, episodes))
    assert coverage(map(mean_estimate, own)) >= 0.93
    assert coverage(map(lead_estimate, own + shared, other + shared)) >= 0.93
