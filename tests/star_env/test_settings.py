"""No setting is ignored without a word."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from omegaconf import OmegaConf

import agents
import star_env
from star_env.plumbing.checks import IgnoredSetting
from tests.helpers import IDS, make, random_actions


def test_an_assigned_scenario_is_played_from_the_next_reset():
    env, old, new = make(rounds=5), make(rounds=5), make(rounds=3, noise_dbm=-50, cost_weight=1)
    safe, (action,) = star_env.SafetyWrapper(env), random_actions(env, 1)
    env.reset(seed=0)
    old.reset(seed=0)
    env.scenario = new.scenario
    assert (env.scenario, env.step(action)[1]) == (old.scenario, old.step(action)[1])
    safe.reset(seed=1)
    new.reset(seed=1)
    reference = star_env.SafetyWrapper(new)
    assert (env.scenario, safe.step(action)[1:3]) == (new.scenario, reference.step(action)[1:3])
    with pytest.raises(ValueError, match="spaces would change: elements is 8"):
        env.scenario = env.scenario.replace(elements=8)


def test_the_vector_environments_take_a_new_scenario_too():
    envs, harder = agents.StarVecEnv(num_envs=2, rounds=1), star_env.Scenario(rounds=2, min_rate=3)
    envs.reset()
    envs.set_attr("scenario", harder)
    assert [envs.step(np.zeros((2, 46)))[2][0] for _ in range(3)] == [True, False, True]
    assert envs.get_attr("scenario") == [harder] * 2


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"carrier_ghz": 28}, "carrier_ghz has no effect without a speed"),
        ({"direct_link": False, "blockage_db": 3}, "blockage_db has no effect"),
        ({"elements": 0, "phase_bits": 2}, "phase_bits has no effect with elements=0"),
        ({"device": "cuda"}, "device has no effect with task='linear'"),
        ({"airfl_users": 0, "task": "mnist"}, "task has no effect with airfl_users=0"),
        ({"task": "none", "batch_size": 3}, "batch_size has no effect"),
        ({"user_positions": [[1, 50]] * 6, "user_radius": 9}, "user_radius has no effect"),
        ({"average_power_dbm": [20, 20, 20, 20, 20, 30]}, "above peak_power_dbm"),
    ],
)
def test_a_keyword_without_effect_is_warned_of(keywords, message):
    for build in (gym.make, gym.make_vec):
        with pytest.warns(IgnoredSetting, match=message):
            build("StarAirFL-v0", **keywords)


def test_no_id_is_warned_of_but_an_unknown_reset_option_is():
    with warnings.catch_warnings(action="error", category=IgnoredSetting):
        for env_id in IDS:
            star_env.StarAirFLEnv(**star_env.scenario_of(env_id).keywords())
    for env in (make(), gym.make_vec("StarAirFL-v0")):
        with pytest.warns(IgnoredSetting, match="Did you mean 'episode'"):
            env.reset(options={"episod": 1})


def test_any_sequence_is_a_list():
    config = OmegaConf.create({"min_rate": [1, 2, 3], "user_positions": [[1, 50]] * 6})
    expected = star_env.Scenario(min_rate=[1, 2, 3], user_positions=[[1, 50]] * 6)
    assert star_env.Scenario(**config) == expected == expected.replace(min_rate=range(1, 4))
    network = OmegaConf.create({"policy_kwargs": {"net_arch": [8]}})
    assert (
        type(agents.TrainSettings(hyperparameters=network).hyperparameters["policy_kwargs"]) is dict
    )


def test_a_library_can_withdraw_a_keyword_that_it_offered():
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'") as caught:
        gym.make("StarAirFL-v0", frameskip=1)
    assert isinstance(caught.value, ValueError)
