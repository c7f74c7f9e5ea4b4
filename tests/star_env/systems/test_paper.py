"""The base class against the compiled round, and the seam in the environment."""

import copy
import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest

import star_env
from star_env import Allocation, evaluate, scenario_of
from star_env.controls import CONTROLS
from tests.helpers import SEED, make, random_actions

SETTINGS = [
    {},
    {"order": "adaptive", "sic_residue": 0.01, "csi_error": 0.05, "speed": 3},
    {"protocol": "split", "phase_bits": 2, "bound": "corrected", "decay_offset": 9},
    {"protocol": "split-coupled", "rate_weight": 0.1, "objective": "energy-efficiency"},
    {"bs_antennas": 3, "user_antennas": 2, "sic_residue": 0.01, "csi_error": 0.05},
    {"bs_antennas": 2, "order": "adaptive", "objective": "low-mse"},
    {"battery_rounds": 2, "buffer": 3, "objective": "least-rate", "order": "adaptive"},
    {"noma_users": 0, "reward": "loss"},
    {"airfl_users": 0, "objective": "sum-rate", "elements": 0},
]


def assert_same_episode(first, second, rtol):
    np.testing.assert_allclose(first.reset(seed=SEED)[0], second.reset(seed=SEED)[0], atol=1e-5)
    for action in random_actions(first, first.scenario.rounds):
        observation, reward, _, _, info = first.step(action)
        other, other_reward, _, _, other_info = second.step(action)
        np.testing.assert_allclose(other, observation, atol=1e-5)
        assert other_reward == pytest.approx(reward, rel=rtol, abs=1e-9)
        for name, value in info.items():
            np.testing.assert_allclose(other_info[name], value, rtol, 1e-9, err_msg=name)


@pytest.mark.parametrize("keywords", SETTINGS, ids=lambda keywords: "-".join(keywords))
@pytest.mark.parametrize("control", ["full", "surface", "mix"])
def test_the_base_class_is_the_compiled_round(control, keywords):
    keywords = {"control": control, "rounds": 6, "elements": 5} | keywords
    # The two rules for the powers settle a residue in different numbers of passes.
    rtol = 1e-4 if control != "full" and "sic_residue" in keywords else 1e-7
    assert_same_episode(make(**keywords), make(system="paper", **keywords), rtol)


def test_other_controls_refuse_by_name():
    for control in CONTROLS.keys() - {"full", "surface", "mix"}:
        with pytest.raises(ValueError, match=f"control='{control}'.*system='selection'"):
            make(system="selection", control=control, phase_bits=1)


def test_torch_is_not_loaded_without_a_system():
    code = "from star_env import *; import sys; Scenario(system='active'); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    assert b"star_env" in loaded.split()
    assert b"torch" not in loaded.split()


SHIPPED = {
    "active": {"surface_gain_db": 0},
    "eavesdropper": {"objective": "secrecy_rate"},
    "selection": {},
    "orthogonal": {},
    "phase-dependent": {},
}


@pytest.mark.parametrize("system", SHIPPED)
def test_the_vector_environment_plays_the_single_ones_episodes(system):
    keywords = {"system": system, "control": "mix", "rounds": 3, "csi_error": 0.01}
    envs = gym.make_vec("StarAirFL-v0", 3, threads=2, **keywords, **SHIPPED[system])
    env = make(**keywords, **SHIPPED[system])
    envs.reset(seed=SEED)
    env.reset(seed=SEED + 2)
    for seed in range(3):
        actions = random_actions(env, 3, seed)
        observations, rewards, _, _, infos = envs.step(actions)
        observation, reward, _, _, info = env.step(actions[2])
        assert env.observation_space.contains(observation)
        np.testing.assert_allclose(observations[2], observation, atol=1e-6)
        assert rewards[2] == pytest.approx(reward)
        for name, value in info.items():
            np.testing.assert_allclose(infos[name][2], value, atol=1e-12, err_msg=name)
    envs.close()


@pytest.mark.parametrize("system", SHIPPED)
def test_evaluate_repeats_what_was_played(system):
    env = make(system=system, rounds=3, **SHIPPED[system])
    env.reset(seed=SEED)
    channels, first = env.episode_channels(), env.channels
    actions = random_actions(env, 3)
    plan = env.to_allocation(actions)
    np.testing.assert_allclose(env.to_allocation(env.to_action(plan)).power, plan.power, 1e-5)
    result = evaluate(env.scenario, channels, plan)
    for t, action in enumerate(actions):
        _, reward, _, _, info = env.step(action)
        assert result["reward"][t] == pytest.approx(reward, rel=1e-4)
        for name in info.keys() - {"loss"}:
            np.testing.assert_allclose(result[name][t], info[name], 1e-3, 1e-6, err_msg=name)
        for name, values in (plan.variables or {}).items():
            np.testing.assert_array_equal(env.allocation.variables[name], values[t])
    alone = evaluate(env.scenario, first, env.to_allocation(actions[0]))
    assert alone["reward"] == pytest.approx(result["reward"][0])


def test_a_plan_without_variables_plays_their_defaults_and_wrong_ones_are_named():
    scenario = scenario_of("StarAirFL-v0", system="selection", elements=1)
    plain = Allocation(np.zeros(6), np.zeros(1, bool), np.zeros(1))
    again = star_env.to_allocation(scenario, star_env.to_action(scenario, plain))
    assert again.variables["selected"].tolist() == [1, 1, 1]
    for variables, fault in [
        ({"selectd": np.ones(3)}, "Did you mean 'selected'"),
        ({"selected": np.full(3, 0.5)}, "selected must be 0 or 1"),
        ({"selected": np.ones(2)}, r"shape \(3,\)"),
    ]:
        with pytest.raises(ValueError, match=fault):
            star_env.to_action(scenario, Allocation(**vars(plain) | {"variables": variables}))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_plays_on_alike(clone):
    env = make(system="eavesdropper", control="mix", rounds=3, csi_error=0.01)
    env.reset(seed=SEED)
    first, second = random_actions(env, 2)
    env.step(first)
    env.try_actions(second[None])
    twin = clone(env)
    np.testing.assert_equal(twin.try_actions(second[None]), env.try_actions(second[None]))
    np.testing.assert_equal(twin.step(second), env.step(second))
