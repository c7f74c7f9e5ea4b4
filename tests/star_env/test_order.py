"""The adaptive decoding order, against the fixed one on relabelled users."""

import numpy as np
import pytest

import star_env
from star_env import Allocation, Channels
from star_env.physics.levels import least_noma_power, needs_in_order
from star_env.physics.receiver import strongest_first
from tests.helpers import combined, make, random_actions

RATES = np.array([2, 0.5, 1])


@pytest.mark.parametrize(
    "keywords",
    [{}, {"sic_residue": 0.05}, {"bs_antennas": 2, "user_antennas": 2, "sic_residue": 0.01}],
)
def test_it_is_the_fixed_order_with_the_users_sorted(keywords):
    env, orders = make(order="adaptive", rounds=1, min_rate=RATES, **keywords), set()
    for seed, action in enumerate(random_actions(env, 12)):
        env.reset(seed=seed)
        now, info, used = env.channels, env.step(action)[4], env.allocation
        gains = (np.abs(combined(now, used)) ** 2).reshape(6, -1).sum(axis=1)
        order = np.argsort(-gains[:3])
        users = [*order, 3, 4, 5]
        beams = None if used.beams is None else used.beams[None, users]
        fixed = star_env.evaluate(
            env.scenario.replace(order="fixed", min_rate=RATES[order]),
            Channels(now.direct[None, users], now.cascade[None, users], now.reflected[users]),
            Allocation(used.power[None, users], used.reflects[None], used.phase[None], None, beams),
        )
        np.testing.assert_allclose(info["rates"][order], fixed["rates"][0], rtol=1e-3, atol=1e-6)
        for name in ("mse", "qos_cost", "bound"):
            assert info[name] == pytest.approx(fixed[name][0], rel=1e-3)
        assert info["order_cost"] == 0
        orders.add(tuple(order))
    assert len(orders) > 3


def test_ties_go_by_index_whatever_the_order_was():
    order = np.array([3, 2, 1, 0])
    assert strongest_first(np.array([1.0, 2.0, 1.0, 2.0]), order)
    assert order.tolist() == [1, 3, 0, 2]
    assert not strongest_first(np.array([1.0, 2.0, 1.0, 2.0]), order)


def test_the_estimate_decides_the_order_and_the_truth_the_rates():
    env, misled = make(order="adaptive", csi_error=0.5, rounds=1), 0
    for seed, action in enumerate(random_actions(env, 20)):
        env.reset(seed=seed)
        known, true = env.channels, env.episode_channels(true=True)
        info, used = env.step(action)[4], env.allocation
        gains = (
            np.abs(combined(Channels(true.direct[0], true.cascade[0], true.reflected), used)) ** 2
        )
        order = np.argsort(-np.abs(combined(known, used))[:3])
        received = (gains * used.power)[[*order, 3, 4, 5]] / 1e-10
        expected = [np.log2(1 + received[i] / (received[i + 1 :].sum() + 1)) for i in range(3)]
        np.testing.assert_allclose(info["rates"][order], expected)
        misled += (order != np.argsort(-gains[:3])).any()
    assert misled


@pytest.mark.parametrize("residue", [0.0, 0.02])
def test_the_closed_form_of_the_needs_against_back_substitution(residue):
    targets, order, need, power = (
        np.array([3, 0.4, 1]),
        np.array([2, 0, 1]),
        np.zeros(3),
        np.zeros(3),
    )
    needs_in_order(targets, order, residue, need)
    least_noma_power(np.ones((1, 3)), order, targets, residue, np.full(3, 1e9), power)
    np.testing.assert_allclose(need, power, rtol=1e-6)


@pytest.mark.parametrize("control", ["power", "steering", "surface"])
def test_each_arrival_control_gives_each_user_its_own_rate(control):
    env = make(control=control, order="adaptive", min_rate=RATES, noise_dbm=-100, rounds=10)
    env.reset(seed=0)
    for _ in range(5):
        np.testing.assert_allclose(
            env.step(np.zeros(env.action_space.shape))[4]["rates"], RATES, 1e-3
        )


def test_the_power_controls_search_gains_from_the_freedom():
    fixed, adaptive = (
        np.mean([env.reset(seed=seed)[0][6] for seed in range(60)])
        for env in (make(control="power", order=order) for order in ("fixed", "adaptive"))
    )
    assert 20 * (adaptive - fixed) > 0.5  # dB in the top level
