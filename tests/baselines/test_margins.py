"""The margins of `online` and `fast` under estimation error."""

import numpy as np
import pytest
from scipy import optimize, stats

import baselines
from baselines.fast.estimation import ErrorTracker
from baselines.fast.margins import Margins
from baselines.fast.power.candidates import CandidateGenerator, FixedRounds
from baselines.fast.power.outage import Uncertainty, confidence
from baselines.uplink import align
from star_env import Scenario
from star_env.channels.record import to_links
from tests.helpers import SEED, circular, make, play

MOBILE = "StarAirFL-Mobile-v0"


def sampled_penalty(scenario, estimate, variance, power):
    """The mean penalty over many true channels, for three users of each kind and no residue."""
    true = estimate + np.sqrt(variance) * circular(np.random.default_rng(0), 100_000, 6)
    received, sizes = np.abs(true) ** 2 * power, np.abs(true)
    later = np.cumsum(received[:, ::-1], axis=1)[:, ::-1]
    rates = np.log2(1 + received[:, :3] / (later[:, 1:4] + 1))
    share = np.abs((true * np.sqrt(power))[:, 3:].sum(axis=1)) ** 2 / (later[:, 3] + 1) / 3
    following = np.column_stack([sizes[:, 1:3], sizes[:, 3:].max(axis=1)])
    cost = np.maximum(1 - rates, 0).mean(axis=1)
    cost += np.maximum(1 - 3 * scenario.max_mse / (1 - share), 0)
    cost += np.maximum(1 - sizes[:, :3] / following, 0).mean(axis=1)
    return np.mean(scenario.cost_weight * cost + scenario.infeasible_penalty * (cost > 0))


@pytest.mark.parametrize(
    ("amplitudes", "variance", "margin"),
    [
        ([200, 150, 100, 60, 60, 60], [8, 8, 8, 2, 2, 2], 1.05),
        ([200, 150, 100, 93, 60, 60], [8, 8, 30, 20, 2, 2], 1.6),
        ([200, 150, 120, 40, 40, 40], [2, 2, 2, 60, 30, 5], 1.8),
    ],
    ids=["rates", "order", "mse"],
)
def test_the_expected_penalty_is_that_of_sampled_errors(amplitudes, variance, margin):
    scenario = Scenario(csi_error=0.01, rounds=1, peak_power_dbm=40)
    estimate, variance = np.array(amplitudes, float), np.array(variance, float)
    noma = 301 * margin * (1 + margin) ** np.array([2, 1, 0])
    power = np.concatenate([noma, [100, 100, 100]]) / estimate**2
    uplink = align(scenario, estimate[None, :, None] * scenario.noise_power**0.5 + 0j)
    uncertainty = Uncertainty(variance[None], np.ones(1))
    rounds = FixedRounds(uplink, scenario.learning_rates(), scenario.peak_power[None], uncertainty)
    generator = CandidateGenerator(scenario, Margins.typical(scenario))
    expected = generator.scored(rounds, power[None, None]).penalty.item()
    sampled = sampled_penalty(scenario, estimate, variance, power)
    assert sampled > 0.001
    assert expected == pytest.approx(sampled, rel=0.25)


def test_the_confidence_minimises_its_loss():
    best = optimize.minimize_scalar(lambda z: 0.02 * stats.norm.sf(z) + 1e-4 * z, bounds=(1, 5))
    assert confidence(0.02, 1e-4) == pytest.approx(best.x, abs=1e-3)


def test_the_errors_size_is_told_from_the_estimates():
    env = make(csi_error=0.1, rounds=400)
    env.reset(seed=SEED)
    known, true = (to_links(env.scenario, env.episode_channels(true=on))[0] for on in (False, True))
    told = ErrorTracker(env.scenario).of_episode(known).variances.mean(axis=0)
    real = (np.abs(known - true) ** 2).mean(axis=(0, 2))
    np.testing.assert_allclose(told[:, -1], real[:, -1], rtol=0.25)
    np.testing.assert_allclose(told[:, :-1].sum(axis=1), real[:, :-1].sum(axis=1), rtol=0.1)


@pytest.mark.parametrize("name", ["online", "fast"])
def test_its_own_margins_beat_none_and_a_fixed_one(name):
    own, trusting, fixed = (
        play(baselines.make_policy(name, **options), MOBILE, task="none")
        for options in ({}, {"margin_db": 0}, {"margin_db": 1})
    )
    assert trusting["feasible"].mean() < 0.5
    assert min(own["feasible"].mean(), fixed["feasible"].mean()) > 0.95
    assert own["reward"].sum() > fixed["reward"].sum()


def test_margins_grow_with_the_errors_standard_deviation():
    small, large = (
        play("online", csi_error=error, order="adaptive", rounds=50)["rates"] - 1
        for error in (1e-4, 4e-4)
    )
    assert large.mean() == pytest.approx(2 * small.mean(), rel=0.15)


@pytest.mark.parametrize(
    ("options", "keywords"),
    [({"rates": "spare"}, {}), ({"rates": "most"}, {}), ({}, {"rate_weight": 1e-3})],
    ids=str,
)
def test_higher_rates_do_not_use_up_the_margins(options, keywords):
    size = {"csi_error": 5e-4, "order": "adaptive", "rounds": 10}
    played = play(baselines.make_policy("fast", **options), **size, **keywords)
    assert played["feasible"].mean() >= 0.9
    assert played["rates"].mean() > play("fast", **size)["rates"].mean()


def test_a_given_margin_is_kept_or_refused():
    played = play(baselines.make_policy("fast", rate_margin_db=2), rounds=4, elements=40)
    assert played["rates"] == pytest.approx(np.log2(1 + 10**0.2), rel=1e-3)
    with pytest.raises(ValueError, match="would use up the margins"):
        baselines.make_policy("fast", rates="spare", margin_db=1)
