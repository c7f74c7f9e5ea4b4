"""Channels against theory."""

import numpy as np
import pytest
from scipy import special, stats

import star_env
from star_env.plumbing import streams
from star_env.plumbing.jit import kernel
from tests.helpers import make, random_actions

POSITIONS = [[0, 47], [2, 52], [0, 50.5], [-4, 49], [3, 54], [1, 45]]


@kernel
def _normals(count):
    out, stream = np.empty(count), streams.open_stream(7, 0, 0)
    for i in range(count):
        out[i], stream = streams.normal(stream)
    return out


def episode(seed=0, true=False, **keywords):
    env = make(task="none", **keywords)
    env.reset(seed=seed)
    return env.episode_channels(true)


def test_the_generator_is_gaussian_into_its_tail():
    draws = _normals(4_000_000)
    assert stats.kstest(draws[:500_000], "norm").pvalue > 0.01
    for edge in (1, 3, 3.7, 4.2):
        expected = 2 * stats.norm.sf(edge) * len(draws)
        assert abs((np.abs(draws) > edge).sum() - expected) < 4 * expected**0.5
    assert abs(np.mean(draws[1:] * draws[:-1])) < 0.002


@pytest.mark.parametrize(
    ("keywords", "exponents", "blockage"),
    [
        ({}, (2.2, 2.2, 2.2), 1),
        (
            {
                "direct_exponent": 3.5,
                "user_surface_exponent": 2.8,
                "surface_bs_exponent": 2,
                "blockage_db": 20,
            },
            (3.5, 2.8, 2),
            0.01,
        ),
    ],
)
def test_moments(keywords, exponents, blockage):
    channels = episode(rounds=20_000, user_positions=POSITIONS, **keywords)
    x, y = np.transpose(POSITIONS)
    direct = 1e-3 * np.hypot(x, y) ** -exponents[0] * blockage
    cascade = 1e-3 * np.maximum(np.hypot(x, y - 50), 1) ** -exponents[1] * 50.0 ** -exponents[2]
    power = np.abs(channels.cascade) ** 2
    np.testing.assert_allclose(np.mean(np.abs(channels.direct) ** 2, axis=0), direct, rtol=0.03)
    np.testing.assert_allclose(power.mean(axis=(0, 2)), cascade, rtol=0.015)
    np.testing.assert_array_equal(channels.reflected, y < 50)
    # The fourth moment is 2 for Rayleigh fading, and (κ² + 4κ + 2) / (κ + 1)² for Rician.
    assert np.mean((np.abs(channels.direct) ** 2 / direct) ** 2) == pytest.approx(2, rel=0.03)
    assert np.mean((power / cascade[:, None]) ** 2) == pytest.approx(2 * 14 / 9, rel=0.02)
    # Users share the surface's hop, and rounds are independent.
    assert np.mean(power[:, 0] * power[:, 1]) / (cascade[0] * cascade[1]) == pytest.approx(
        14 / 9, rel=0.03
    )
    assert abs(np.mean(channels.direct[1:] * channels.direct[:-1].conj() / direct)) < 0.01


def test_users_are_uniform_over_the_disc():
    envs = star_env.StarAirFLVectorEnv(1000, task="none")
    envs.reset(seed=0)
    users = envs._shards[0].state.users.ravel()
    offsets = users["x"] + 1j * (users["y"] - 50)
    assert stats.kstest(np.abs(offsets) ** 2 / 25, "uniform").pvalue > 0.01
    assert stats.kstest(np.angle(offsets) / (2 * np.pi) + 0.5, "uniform").pvalue > 0.01


@pytest.mark.parametrize("base", [{}, {"speed": 20, "csi_error": 0.1}])
@pytest.mark.parametrize(
    "keywords", [{}, {"control": "power"}, {"control": "steering"}, {"noise_dbm": -60}]
)
def test_channels_depend_on_neither_actions_nor_control_nor_task(base, keywords):
    expected = episode(5, rounds=10, **base)
    env = make(rounds=10, **base, **keywords)
    env.reset(seed=5)
    for t, action in enumerate(random_actions(env, 10)):
        np.testing.assert_array_equal(env.channels.direct, expected.direct[t])
        np.testing.assert_array_equal(env.channels.cascade, expected.cascade[t])
        np.testing.assert_array_equal(
            env.channels.reflected, np.broadcast_to(expected.reflected, (10, 6))[t]
        )
        np.testing.assert_array_equal(env.episode_channels().cascade, expected.cascade)
        env.step(action)


def test_direct_links_and_cascades_do_not_depend_on_each_other():
    np.testing.assert_array_equal(episode(elements=0).direct, episode().direct)
    np.testing.assert_array_equal(episode(direct_link=False).cascade, episode().cascade)
    assert not episode(direct_link=False).direct.any()


def test_fading_has_jakes_correlation_between_rounds():
    direct = episode(rounds=20_000, speed=2.0, carrier_ghz=3.0, elements=0).direct
    rho = special.j0(2 * np.pi * 2.0 * 3e9 / 299_792_458 * 0.01)
    for lag in (1, 2, 3):
        measured = np.mean(direct[lag:] * direct[:-lag].conj()) / np.mean(np.abs(direct) ** 2)
        assert measured == pytest.approx(rho**lag, abs=0.015)


def test_users_walk_within_the_disc_and_change_side():
    env = make(speed=10, task="none")
    env.reset(seed=0)
    users, path = env._simulator.state.users[0], []
    for action in random_actions(env, 200):
        path.append(users["x"] + 1j * (users["y"] - 50))
        np.testing.assert_array_equal(env.channels.reflected, path[-1].imag < 0)
        env.step(action)
    assert np.abs(path).max() <= 5
    assert np.median(np.abs(np.diff(path, axis=0))) == pytest.approx(0.1)
    assert np.diff(env.episode_channels().reflected, axis=0).any()


def test_the_estimation_error_has_its_share_and_is_orthogonal_to_the_estimate():
    known, true = (episode(rounds=10_000, csi_error=0.2, true=one) for one in (False, True))
    np.testing.assert_array_equal(true.cascade, episode(rounds=10_000).cascade)
    for name in ("direct", "cascade"):
        estimate, value = getattr(known, name), getattr(true, name)
        power = np.mean(np.abs(value) ** 2, axis=0)
        assert np.mean(np.abs(value - estimate) ** 2 / power) == pytest.approx(0.2, rel=0.02)
        assert abs(np.mean((value - estimate) * estimate.conj() / power)) < 0.005


@pytest.mark.parametrize("control", ["full", "steering", "power"])
def test_nothing_true_leaks_into_the_observation(control):
    """The true channels are replaced after they were estimated. Only the reward may notice."""
    env, other = (make("StarAirFL-Mobile-v0", control=control) for _ in range(2))
    env.reset(seed=0)
    other.reset(seed=0)
    for action in random_actions(env, 10):
        other._simulator.state.links[:] *= 0.3j
        step, changed = env.step(action), other.step(action)
        np.testing.assert_array_equal(step[0], changed[0])
        assert step[1] != changed[1]


@pytest.mark.parametrize("env_id", ["StarAirFL-v0", "StarAirFL-MIMO-v0", "StarAirFL-Paper-v0"])
def test_the_observation_holds_the_situation_at_order_one(env_id):
    env = make(env_id)
    env.reset(seed=0)
    observation, _, _, _, info = env.step(random_actions(env, 1)[0])
    channels, energy, played, ratio = star_env.read_observation(env.scenario, observation)
    np.testing.assert_allclose(channels.direct, env.channels.direct, rtol=1e-5)
    np.testing.assert_allclose(channels.cascade, env.channels.cascade, rtol=1e-5)
    np.testing.assert_array_equal(channels.reflected, env.channels.reflected)
    np.testing.assert_allclose(energy, 20 - info["power"], rtol=1e-6)
    assert (played, ratio) == (1, pytest.approx(info["bound"] / info["ideal_bound"]))
    assert 0.3 < observation.std() < 3
