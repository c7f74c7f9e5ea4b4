"""Scoring candidate actions for the coming round."""

import copy

import gymnasium as gym
import numpy as np
import pytest

from star_env import evaluate
from star_env.controls import CONTROLS
from tests.helpers import SEED, make, random_actions

CASES = [
    *({"control": control, "phase_bits": 2} for control in CONTROLS),
    {"control": "power", "order": "adaptive", "battery_rounds": 2, "buffer": 3},
    {"control": "beamformed", "bs_antennas": 2, "user_antennas": 2, "objective": "sum-rate"},
    {"control": "mix", "system": "active", "surface_gain_db": 0, "buffer": 3},
    {"control": "surface", "system": "eavesdropper", "objective": "secrecy_rate"},
    {"system": "selection"},
]


@pytest.mark.parametrize("keywords", CASES, ids=lambda case: "-".join(map(str, case.values())))
def test_each_action_gets_what_a_step_would_give_and_nothing_changes(keywords):
    env = make(rounds=3, elements=4, **keywords)
    env.reset(seed=SEED)
    env.action_space.seed(0)
    for _ in range(3):
        actions = np.array([env.action_space.sample() for _ in range(2)])
        untouched = [copy.deepcopy(env).step(action) for action in actions]
        rewards, infos = env.try_actions(actions)
        for b, (_, reward, _, _, info) in enumerate(untouched):
            assert rewards[b] == pytest.approx(reward, rel=1e-10)
            assert infos.keys() == info.keys() - {"loss"}
            for name, values in infos.items():
                np.testing.assert_allclose(values[b], info[name], 1e-9, 1e-12, err_msg=name)
        np.testing.assert_equal(env.step(actions[0]), untouched[0])
    assert env.tried_actions == 6


@pytest.mark.parametrize("keywords", [{}, {"system": "eavesdropper", "objective": "secrecy_rate"}])
def test_it_knows_the_estimates_and_not_the_truth(keywords):
    env = make(csi_error=0.3, **keywords)
    env.reset(seed=SEED)
    (action,) = random_actions(env, 1)
    _, infos = env.try_actions(action[None])
    believed = evaluate(env.scenario, env.channels, env.to_allocation(action))
    true = env.step(action)[4]
    for name in infos.keys() & {"rates", "mse", "secrecy_rate"}:
        np.testing.assert_allclose(infos[name][0], believed[name], rtol=1e-4)
    assert infos["mse"][0] != pytest.approx(true["mse"], rel=1e-2)


def test_the_vector_environment_tries_them_in_each_episode():
    envs, env = gym.make_vec("StarAirFL-v0", 2), make()
    envs.reset(seed=SEED)
    env.reset(seed=SEED + 1)
    actions = random_actions(env, 3)
    np.testing.assert_equal(envs.call("try_actions", actions)[1], env.try_actions(actions))


def test_wrong_calls_are_named():
    env = make(rounds=1)
    actions = random_actions(env, 2)
    with pytest.raises(gym.error.ResetNeeded):
        env.try_actions(actions)
    env.reset(seed=SEED)
    for wrong in (actions[0], actions[:0], actions[:, 1:]):
        with pytest.raises(ValueError, match=r"shape \(B, 46\)"):
            env.try_actions(wrong)
    with pytest.raises(ValueError, match="finite"):
        env.try_actions(actions * np.nan)
    env.step(actions[0])
    with pytest.raises(gym.error.ResetNeeded):
        env.try_actions(actions)
