"""Every interval covers the truth in at least 93% of simulated experiments."""

import numpy as np
import pytest
from scipy import stats

from star_bench import Suite
from star_bench.intervals import lead_estimate, mean_estimate
from star_bench.suites.references import pinned_returns
from star_bench.suites.tasks import SUITE
from star_bench.sweeps.grid import Axis
from star_bench.sweeps.series import series_of
from star_env import EVALUATION_SEEDS
from tests.star_bench.suite_entries import with_returns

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


@pytest.mark.parametrize(
    ("statistic", "interval", "runs", "spreads"),
    [
        (Suite.headline, Suite.headline_interval, 2, (1, 0, 0)),
        (Suite.headline, Suite.headline_interval, 3, (0.1, 1, 0)),
        (Suite.mean, Suite.mean_interval, 3, (0.1, 1, 0)),
        (Suite.iqm, Suite.interval, 2, (1, 0, 0)),
    ],
)
def test_a_suite_is_covered_though_its_tasks_share_seeds(statistic, interval, runs, spreads):
    """Each loss is the reference's times a factor, whose logarithm has a part common to all."""
    generator = np.random.default_rng(0)
    common = noise(generator, runs, 10, spreads)
    tables = []
    for name, task in SUITE.items():
        paired = statistic is Suite.headline
        reference = pinned_returns(name, EVALUATION_SEEDS[:10]) if paired else task.reference
        logarithm = 0.4 + 0.1 * (common + noise(generator, runs, 10, spreads))
        tables.append(np.multiply(reference, np.exp(logarithm)))
    suites = [with_returns(experiment) for experiment in zip(*tables, strict=True)]
    truth = np.mean([statistic(one) for one in suites])
    assert np.mean([low <= truth <= high for low, high in map(interval, suites)]) >= 0.93


def test_a_sweeps_band_is_that_interval():
    table = np.random.default_rng(0).normal(size=(2, 5))
    results = with_returns([table] * 6).played["mimo"]
    (line,) = series_of([Axis(("elements",), [20])], [results], {"agent": ["run"]}, "return")
    assert (*line.mean, *line.low, *line.high) == pytest.approx(mean_estimate(table))
