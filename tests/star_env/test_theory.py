"""The learner against its exact recursion, and the paper's bounds against simulation."""

from dataclasses import replace

import numpy as np
import pytest

import star_env
from star_env import BoundConstants, Channels, theory
from tests.helpers import make, play

TRUE_MODEL = np.arange(1, 11)
QUADRATIC = BoundConstants(
    smoothness=2, convexity=1, gradient_variance=0.5, dimension=4, initial_gap=12.0
)
CURVATURES = np.array([1, 1.5, 1.5, 2])


def linear_gaps(tmp_path, amplitudes, rounds, **keywords):
    """The mean of ‖w - c‖² over many learners, on AirFL users' fixed amplitudes b/σ."""
    direct = np.tile(np.r_[1, 1, 1, amplitudes] * np.sqrt(1e-10 / 10**-0.7), (rounds, 1))
    star_env.save_channels(
        tmp_path / "fixed.npz", Channels(direct, np.zeros((rounds, 6, 0)), np.ones(6, bool))
    )
    envs = star_env.StarAirFLVectorEnv(
        3000,
        rounds=rounds,
        elements=0,
        average_power_dbm=24,
        channel_file=tmp_path / "fixed.npz",
        **keywords,
    )
    envs.reset(seed=0)
    gaps = []
    for _ in range(rounds):
        infos = envs.step(np.ones((3000, 6)))[4]
        gaps.append(((envs._shards[0].models - TRUE_MODEL) ** 2).sum(axis=1).mean())
    return np.array(gaps), infos["bound"][0]


def test_the_gap_follows_its_exact_recursion(tmp_path):
    amplitudes, rate = np.array([1.0, 2.0, 3.0]), 0.1
    measured, _ = linear_gaps(tmp_path, amplitudes, 50, learning_rate=rate)
    gain = amplitudes.sum() / ((amplitudes**2).sum() + 1)
    share, squares = (gain * amplitudes).mean(), ((gain * amplitudes) ** 2).sum()
    gap, expected = 385.0, []
    for _ in range(50):
        gap *= (1 - 2 * rate * share) ** 2 + 4 * 11 / 50 * rate**2 * squares / 9
        gap += rate**2 * (0.2 * squares + 10 * gain**2) / 9
        expected.append(gap)
    np.testing.assert_allclose(measured, expected, rtol=0.04)


def test_the_printed_bound_falls_below_the_true_gap_and_the_corrected_one_does_not(tmp_path):
    measured, own = linear_gaps(tmp_path, [1e5] * 3, 3, learning_rate=0.2, bound="corrected")
    constants = star_env.Scenario().constants
    valid = replace(constants, gradient_variance=0.2 + 4 * 11 / 50 * 385)
    printed, corrected = (
        theory.theorem_1(valid, np.ones((3, 3)), 0, 0.2, corrected=kept)[-1]
        for kept in (False, True)
    )
    assert printed == pytest.approx(12, abs=0.6)
    assert measured[-1] == pytest.approx(20, abs=0.6)
    assert corrected > measured[-1]
    assert own == pytest.approx(
        theory.theorem_1(constants, np.ones((3, 3)), 0, 0.2, corrected=True)[-1]
    )


def simulate(weights, noise, rates):
    """SGD on a quadratic that meets all three assumptions: mean gaps, ‖E ε‖² and E‖ε‖²."""
    generator, users = np.random.default_rng(0), len(weights)
    models = np.full((20_000, 4), 2.0)
    gaps, biases, errors = [12.0], [], []
    for rate in rates:
        gradient = CURVATURES * models
        local = gradient + generator.normal(0, np.sqrt(0.5 / 4), (users, *models.shape))
        received = (
            np.tensordot(weights, local, 1) + generator.normal(0, np.sqrt(noise), models.shape)
        ) / users
        biases.append((((np.mean(weights) - 1) * gradient) ** 2).sum(axis=1).mean())
        errors.append(((received - gradient) ** 2).sum(axis=1).mean())
        models = models - rate * received
        gaps.append((CURVATURES * models**2).sum(axis=1).mean() / 2)
    return np.array(gaps), biases, errors


def test_lemma_1_needs_its_cross_terms():
    weights, start = (
        [0.9, 1.0, 1.1],
        {"gap": 12.0, "squared_gradient": ((2 * CURVATURES) ** 2).sum()},
    )
    gap = simulate(weights, 0.2, [0.2])[0][1]
    assert theory.lemma_1(QUADRATIC, weights, 0.2, 0.2, **start) < gap
    assert gap < theory.lemma_1(QUADRATIC, weights, 0.2, 0.2, **start, corrected=True) < 1.06 * gap
    alone = simulate([0.9], 0.2, [0.2])[0][1]
    assert alone < theory.lemma_1(QUADRATIC, [0.9], 0.2, 0.2, **start) < 1.06 * alone


def test_theorem_1_corrected_bounds_the_gap():
    gaps, _, _ = simulate([0.7, 1.0, 1.1], 0.3, [0.1] * 80)
    bound = theory.theorem_1(QUADRATIC, [[0.7, 1.0, 1.1]] * 80, 0.3, 0.1, corrected=True)
    assert (gaps <= bound).all()
    assert bound[-1] < 3 * gaps[-1]


@pytest.mark.parametrize("corrected", [False, True])
def test_corollary_1_bounds_the_gap_under_a_diminishing_rate(corrected):
    rates = star_env.Scenario(learning_rate=0.2, decay_offset=9, rounds=150).learning_rates()
    np.testing.assert_allclose(rates, 2 / (np.arange(1, 151) + 9))
    gaps, _, _ = simulate([0.9, 1.0, 1.0], 300.0, rates)
    bound = theory.corollary_1(
        QUADRATIC, [[0.9, 1.0, 1.0]] * 150, 300.0, 0.2, 9, corrected=corrected
    )
    assert (gaps <= bound).all()
    assert bound[-1] * 160 == pytest.approx(bound[50] * 60)
    assert bound[-1] < 10 * gaps[-1]


def test_corollary_2_bounds_the_gap():
    gaps, biases, errors = simulate([0.8, 0.9, 1.0], 0.3, [0.2] * 40)
    bound = theory.corollary_2(QUADRATIC, biases, errors, 0.2)
    assert (gaps <= bound).all()
    assert bound[-1] < 0.02 * bound[0]


def test_the_corollaries_refuse_what_they_do_not_cover():
    with pytest.raises(ValueError, match="1/μ"):
        theory.corollary_1(QUADRATIC, np.ones((5, 3)), 0, 0.01, 9)
    with pytest.raises(ValueError, match="Λ₃"):
        theory.corollary_1(QUADRATIC, np.full((5, 3), 0.3), 0, 0.2, 9)
    with pytest.raises(ValueError, match=r"0\.25"):
        theory.corollary_2(QUADRATIC, [0], [0], 0.3)


def test_a_diminishing_rate_reaches_the_bound_and_the_learner():
    scenario = star_env.Scenario(learning_rate=0.1, decay_offset=4, rounds=30)
    expected = theory.theorem_1(scenario.constants, np.ones((30, 3)), 0, 0.5 / np.arange(5, 35))
    ideal = star_env.noise_free(scenario, 0)
    np.testing.assert_allclose(ideal["bound"], expected)
    assert ideal["loss"][-1] == pytest.approx(
        385 * np.prod((1 - 1 / np.arange(5, 35)) ** 2), rel=0.3
    )


def test_noise_free_fl_is_the_limit_of_a_quiet_channel_on_the_same_samples():
    played = play("fast", rounds=20, noise_dbm=-150)
    np.testing.assert_allclose(
        played["loss"],
        star_env.noise_free(star_env.Scenario(rounds=20), 20_000)["loss"][1:],
        rtol=1e-3,
    )


def test_the_reward_from_the_loss_sums_to_its_fall():
    env = make("StarAirFL-Power-v0", reward="loss", cost_weight=0, infeasible_penalty=0)
    first = env.reset(seed=0)[1]["loss"]
    steps = [env.step(np.zeros(6)) for _ in range(200)]
    assert sum(step[1] for step in steps) == pytest.approx(np.log(first / steps[-1][4]["loss"]))
    np.testing.assert_allclose(env.model, TRUE_MODEL, atol=0.05)
