"""The native vector environments, and Gymnasium's own."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode

import agents
import star_env
from tests.helpers import IDS, random_actions


def assert_same_episodes(envs, others, steps=11):
    assert data_equivalence(envs.reset(seed=7), others.reset(seed=7), exact=True)
    for actions in random_actions(envs, steps):
        assert data_equivalence(envs.step(actions), others.step(actions), exact=True)
    envs.close()
    others.close()


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("threads", [1, 2])
def test_each_sub_environment_plays_the_single_ones_episodes_across_resets(env_id, threads):
    native = gym.make_vec(env_id, 3, rounds=3, threads=threads)
    assert isinstance(native, star_env.StarAirFLVectorEnv)
    assert native.metadata["autoreset_mode"] == AutoresetMode.NEXT_STEP
    assert_same_episodes(native, gym.make_vec(env_id, 3, vectorization_mode="sync", rounds=3))


def test_same_step_autoreset_is_gymnasiums():
    mode = {"autoreset_mode": AutoresetMode.SAME_STEP}
    sync = gym.make_vec("StarAirFL-v0", 3, vectorization_mode="sync", vector_kwargs=mode, rounds=3)
    assert_same_episodes(gym.make_vec("StarAirFL-v0", 3, rounds=3, **mode), sync)


def test_async_under_spawn():
    spawned = gym.make_vec(
        "star_env:StarAirFL-v0",
        2,
        vectorization_mode="async",
        vector_kwargs={"context": "spawn"},
        rounds=3,
    )
    assert_same_episodes(gym.make_vec("StarAirFL-v0", 2, rounds=3), spawned)


def test_one_bad_action_moves_no_sub_environment():
    envs = gym.make_vec("StarAirFL-v0", 4, threads=-1, render_mode="rgb_array")
    envs.reset(seed=0)
    good, bad = random_actions(envs, 2)
    envs.step(good)
    untouched = copy.deepcopy(envs)
    bad[3, 0] = np.nan
    with pytest.raises(ValueError, match=r"\[3, 0\]"):
        envs.step(bad)
    assert data_equivalence(envs.step(good), untouched.step(good), exact=True)
    assert len({frame.tobytes() for frame in envs.render()}) == 4


def test_the_sb3_vec_env_is_sb3s_own():
    from stable_baselines3.common.vec_env import DummyVecEnv

    native = agents.StarVecEnv("StarAirFL-v0", 3, rounds=3)
    dummy = DummyVecEnv([lambda: gym.make("StarAirFL-v0", rounds=3)] * 3)
    native.seed(5)
    dummy.seed(5)
    np.testing.assert_array_equal(native.reset(), dummy.reset())
    for actions in np.random.default_rng(0).uniform(-1, 1, (7, 3, 46)):
        assert data_equivalence(native.step(actions), dummy.step(actions), exact=True)


def test_a_step_limit_truncates_as_gymnasiums_does():
    native, sync = (
        gym.make_vec("StarAirFL-v0", 2, vectorization_mode=mode, rounds=5, max_episode_steps=3)
        for mode in ("vector_entry_point", "sync")
    )
    assert (native.max_episode_steps, native.autoreset_mode) == (3, sync.autoreset_mode)
    assert gym.make_vec("StarAirFL-v0").max_episode_steps == 200
    assert_same_episodes(native, sync)
    envs = agents.StarVecEnv(num_envs=1, max_episode_steps=1)
    envs.reset()
    assert envs.step(np.zeros((1, 46)))[3][0]["TimeLimit.truncated"]
    assert envs.metadata["render_fps"] == 10


def test_call_gives_what_each_single_environment_would():
    envs, single = gym.make_vec("StarAirFL-v0", 3, threads=2), gym.make("StarAirFL-v0").unwrapped
    envs.reset(seed=0)
    single.reset(seed=2)
    np.testing.assert_array_equal(envs.call("channels")[2].direct, single.channels.direct)
    assert envs.call("action_space") == (single.action_space,) * 3
    with pytest.raises(AttributeError, match="Did you mean 'scenario'"):
        envs.call("scenarios")
