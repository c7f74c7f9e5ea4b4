"""The environment as a Gymnasium citizen."""

import copy
import json
import os
import pickle
import shutil
import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence

import star_env
from tests.helpers import IDS, ROOT, make, random_actions

CASES = [(env_id, {}) for env_id in IDS] + [("StarAirFL-Discrete-v0", {"control": "discrete"})]


@pytest.mark.parametrize(("env_id", "keywords"), CASES)
def test_both_checkers_pass_without_warnings(env_id, keywords):
    from stable_baselines3.common.env_checker import check_env as check_for_sb3

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        # The oldest matplotlib draws with names that pyparsing has since deprecated.
        warnings.filterwarnings(
            "ignore", category=DeprecationWarning, module="matplotlib|pyparsing"
        )
        check_env(make(env_id, **keywords), skip_render_check=env_id != IDS[0])
        check_for_sb3(make(env_id, **keywords))


@pytest.mark.parametrize("variant", ["", "-Dynamic", "-MIMO", "-Mobile", "-Split", "-Large"])
def test_rendering_shows_the_round(variant):
    env = make(f"StarAirFL{variant}-v0", render_mode="rgb_array")
    env.reset(seed=0)
    before = env.render()
    env.step(random_actions(env, 1)[0])
    after = copy.deepcopy(env).render()
    assert (after.shape, after.dtype) == ((800 if env.scenario.dynamic else 560, 800, 3), np.uint8)
    assert (before != after).mean() > 0.005


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_continues_exactly_and_on_its_own(env_id, clone):
    env = gym.make(env_id, rounds=6)
    env.reset(seed=4)
    first, *actions = random_actions(env, 6)
    env.step(first)
    twin = clone(env)
    own, copied = ([*map(one.step, actions), one.reset()] for one in (env, twin))
    assert data_equivalence(own, copied, exact=True)


def test_info_keeps_its_keys_and_types_and_nothing_is_reused():
    env = make()
    observation, first = env.reset(seed=0)
    kept = copy.deepcopy((observation, first))
    info = env.step(random_actions(env, 1)[0])[4]
    floats = ["bound", "ideal_bound", "mse", "cost", "qos_cost", "mse_cost", "order_cost", "loss"]
    expected = dict.fromkeys(floats, float) | {
        "feasible": bool,
        "rates": np.ndarray,
        "power": np.ndarray,
    }
    for one in (first, info):
        assert {key: type(value) for key, value in one.items()} == expected
    assert data_equivalence(kept, (observation, first), exact=True)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (np.full(46, np.nan, np.float32), "NaN"),
        ([0.0] * 45 + [np.inf], r"index \[45\]"),
        (np.zeros(45), r"shape \(46,\)"),
        (np.zeros((1, 46)), "shape"),
        (0.0, "shape"),
        (np.zeros(46, complex), "real numbers"),
        (["0"] * 46, "real numbers"),
        (None, "real numbers"),
    ],
)
def test_a_bad_action_leaves_the_episode_as_it_was(action, message):
    env, untouched = make(), make()
    env.reset(seed=0)
    untouched.reset(seed=0)
    with pytest.raises(ValueError, match=message):
        env.step(action)
    with pytest.raises(ValueError, match="seed"):
        env.reset(seed=-1)
    good = random_actions(env, 1)[0]
    assert data_equivalence(env.step(good.tolist()), untouched.step(good), exact=True)


def test_stepping_outside_an_episode_is_refused():
    env = make(rounds=1)
    with pytest.raises(gym.error.ResetNeeded, match="reset"):
        env.step(np.zeros(46))
    env.reset()
    env.step(np.zeros(46))
    with pytest.raises(gym.error.ResetNeeded, match="ended after 1 rounds"):
        env.step(np.zeros(46))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"elemnts": 3}, "Did you mean 'elements'"),
        ({"control": "powr"}, "Did you mean 'power'"),
        ({"elements": -1}, "elements must be a whole number"),
        ({"elements": 2.5}, "whole number"),
        ({"elements": True}, "whole number"),
        ({"rounds": 10**400}, "rounds"),
        ({"noise_dbm": float("nan")}, "noise_dbm"),
        ({"direct_link": "false"}, "true or false"),
        ({"min_rate": [1, 1]}, r"shape \(3,\)"),
        ({"user_positions": [[0, 50]]}, r"shape \(6, 2\)"),
        ({"elements": 65_536, "airfl_users": 200}, "limit is 4,194,304"),
        ({"learning_rate": 0.28}, r"Λ₃ could reach 0.*below 0.275"),
        ({"learning_rate": 0.5, "bound": "corrected"}, "below 0.5"),
        ({"control": "discrete"}, "phase_bits"),
        ({"reward": "loss", "task": "none"}, "trains"),
    ],
)
def test_an_impossible_scenario_is_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        gym.make("StarAirFL-v0", **keywords)


def test_a_scenario_survives_json():
    scenario = star_env.Scenario(
        min_rate=np.array([1, 2, 0.5]), elements=np.int64(3), user_positions=[[1, 50]] * 6
    )
    assert star_env.Scenario(**json.loads(json.dumps(scenario.keywords()))) == scenario


def test_steerings_spaces_do_not_depend_on_the_surface():
    small, large = (make("StarAirFL-Steering-v0", elements=count) for count in (4, 400))
    assert (small.action_space, small.observation_space) == (
        large.action_space,
        large.observation_space,
    )


def test_the_power_control_sets_margins_and_snrs_in_decibels():
    env = make("StarAirFL-Power-v0")
    observation, _ = env.reset(seed=0)
    info = env.step([0, 1 / 3, -1 / 3, -0.5, -0.5, -0.5])[4]
    np.testing.assert_allclose(info["rates"], np.log2(1 + 10 ** np.array([0, 0.1, -0.1])))
    level = 10 ** (2 * (observation[6] + 1) - 1.1)
    assert info["mse"] == pytest.approx(1 / (3 * (3 * level + 1)), rel=1e-5)


def test_steering_follows_its_targets():
    env = make("StarAirFL-Steering-v0")
    shares = []
    for targets in ([0] * 6, [0.9, 0.55, 0.2, -0.3, -0.3, -0.3]):
        env.reset(seed=1)
        shares.append(
            np.mean([env.step([0] * 6 + targets)[4]["order_cost"] == 0 for _ in range(200)])
        )
    assert shares[0] < 0.1
    assert shares[1] > 0.6


def test_a_new_process_compiles_nothing_and_loads_nothing_heavy():
    make()
    code = """
import sys
sys.modules["agents"] = sys.modules["baselines"] = None
import gymnasium
from numba.core import event
with event.install_recorder("numba:compile") as compiled:
    env = gymnasium.make("star_env:StarAirFL-v0"); env.reset(); env.step(env.action_space.sample())
assert not compiled.buffer
assert not {"torch", "cvxpy", "matplotlib", "filelock"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)


def test_kernels_are_cached_for_a_read_only_folder(tmp_path):
    """A file in place of each __pycache__ stops even root from writing there."""
    shutil.copytree(
        ROOT / "star_env", tmp_path / "star_env", ignore=shutil.ignore_patterns("__pycache__")
    )
    for package in list(tmp_path.rglob("__init__.py")):
        package.with_name("__pycache__").touch()
    code = """
import sys, star_env
assert star_env.__file__.startswith(sys.argv[1])
assert star_env.physics.surface.squared(3 + 4j) == 25
"""
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    run = [sys.executable, "-c", code, str(tmp_path)]
    subprocess.run(run, cwd=tmp_path, env=environment, check=True)
    assert list((tmp_path / "cache").rglob("squared-*.kernel"))
