"""The wrappers for safe RL, for multi-objective RL, and for dictionaries of fields."""

import copy
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.vector.utils import iterate
from mo_gymnasium import wrappers as mo

from star_env import DictWrapper, SafetyWrapper, VectorRewardWrapper
from tests.helpers import make, play, random_actions

SEPARATE = partial(SafetyWrapper, separate=True)
ALL_FOUR = partial(VectorRewardWrapper, objectives=["learning", "rate", "energy", "penalty"])
QUEUES = {"control": "power", "buffer": 3, "circuit_power_dbm": 10, "objective": "sum-rate"}


def episode(env, seed=0):
    """Each of the values of `step`, as a tuple over the rounds."""
    env.reset(seed=seed)
    actions = random_actions(env, env.unwrapped.scenario.rounds)
    return tuple(zip(*map(env.step, actions), strict=True))


def test_the_safety_wrapper_separates_the_bound_from_the_cost():
    _, rewards, costs, _, _, infos = episode(SafetyWrapper(gym.make("StarAirFL-v0", rounds=10)))
    assert sum(rewards) == pytest.approx(-np.log(infos[-1]["bound"] / infos[-1]["ideal_bound"]))
    assert costs == tuple(info["cost"] for info in infos)
    assert type(rewards[0]) is type(costs[0]) is float


def test_each_constraint_and_each_limit_of_a_system_has_its_own_cost():
    env = SEPARATE(make(rounds=3, system="active", surface_gain_db=0, max_mse=1e-9, min_rate=9))
    assert env.cost_names == ("qos", "mse", "order", "amplifier")
    _, _, costs, _, _, infos = episode(env)
    for cost, info in zip(costs, infos, strict=True):
        assert cost.tolist() == [info[f"{name}_cost"] for name in env.cost_names]
        assert cost.sum() == pytest.approx(info["cost"])
    _, vectors, *_ = episode(VectorRewardWrapper(env.env))
    drawn = [info["power"].sum() + info["hardware_power"] for info in infos]
    np.testing.assert_allclose(np.array(vectors)[:, 2], np.negative(drawn), rtol=1e-6)


@pytest.mark.parametrize("keywords", [{}, {"reward": "loss"}, {"buffer": 1, "control": "power"}])
def test_mo_gymnasium_weighs_the_vector_reward_into_the_usual_one(keywords):
    keywords = keywords | {"rounds": 8, "rate_weight": 0.01}
    weighed = mo.LinearReward(ALL_FOUR(make(**keywords)), np.array([1, 0.01, 0, 1]))
    np.testing.assert_allclose(episode(weighed)[1], episode(make(**keywords))[1], atol=1e-6)


def test_mo_gymnasiums_wrappers_sum_clip_and_batch_the_vector_reward():
    keywords = {"rounds": 4, "circuit_power_dbm": 10}
    played = play("zero", "StarAirFL-Mix-v0", seed=1, **keywords)
    learned = -np.log(played["bound"][-1] / played["ideal_bound"][-1])
    expected = learned, played["rates"].sum(), -played["power"].sum() - 4 * 6 * 0.01

    def single():
        return VectorRewardWrapper(gym.make("StarAirFL-Mix-v0", **keywords))

    native = VectorRewardWrapper(gym.make_vec("StarAirFL-Mix-v0", 2, **keywords))
    for envs in (native, mo.vector.MOSyncVectorEnv([single] * 2)):
        envs = mo.vector.MORecordEpisodeStatistics(envs)
        envs.reset(seed=0)
        *_, (*_, infos) = (envs.step(np.zeros((2, 12), np.float32)) for _ in range(4))
        np.testing.assert_allclose(infos["episode"]["r"][1], expected, rtol=1e-5)
    env = mo.MOClipReward(mo.MONormalizeReward(single(), idx=0), idx=1, min_r=0, max_r=1e-9)
    _, vectors, *_, infos = episode(mo.MORecordEpisodeStatistics(env))
    assert all(vector in env.unwrapped.reward_space for vector in vectors)
    assert infos[-1]["episode"]["r"][1] == pytest.approx(4e-9)


@pytest.mark.parametrize(
    ("env_id", "keywords"),
    [
        ("StarAirFL-MIMO-v0", {}),
        ("StarAirFL-Surface-v0", {"buffer": 3}),
        ("StarAirFL-Discrete-v0", {"control": "discrete"}),
        ("StarAirFL-Mix-v0", {"system": "selection"}),
    ],
)
def test_dictionaries_hold_the_flat_arrays_and_name_their_axes(env_id, keywords):
    keywords = keywords | {"rounds": 3, "noma_users": 2, "elements": 7}
    env, flat = DictWrapper(make(env_id, **keywords)), make(env_id, **keywords)
    env.reset(seed=0)
    flat.reset(seed=0)
    env.action_space.seed(0)
    action = env.action_space.sample()
    seen, reward, *_ = env.step(dict(reversed(action.items())))
    expected = flat.step(np.concatenate([part.ravel() for part in action.values()]))
    assert seen in env.observation_space and reward == expected[1]
    np.testing.assert_array_equal(spaces.flatten(env.observation_space, seen), expected[0])

    counts = {"users": 5, "noma_users": 2, "airfl_users": 3, "elements": 7}
    for arrays, axes in ((seen, env.observation_axes), (action, env.action_axes)):
        assert arrays.keys() == axes.keys()
        for name, array in arrays.items():
            for axis, length in zip(axes[name], array.shape, strict=True):
                assert length == counts[axis] if axis in counts else length not in (0, 5, 7)


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
def test_gymnasium_checks_copies_and_remakes_the_dict_wrapper():
    env = DictWrapper(gym.make("StarAirFL-Mix-v0", rounds=3), actions=False)
    check_env(env, skip_render_check=True)
    for twin in (copy.deepcopy(env), gym.make(env.spec)):
        assert twin.action_space == env.unwrapped.action_space
        assert data_equivalence(twin.reset(seed=1)[0], env.reset(seed=1)[0])


def single_steps(env, seed, actions, mode):
    """What a sub-environment should give. A step that only resets has None."""
    env.reset(seed=seed)
    ended = False
    for action in actions:
        if ended:
            env.reset()
        outcome = None if ended and mode == AutoresetMode.NEXT_STEP else env.step(action)
        ended = outcome and outcome[-3]
        yield outcome


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("wrapper", [SafetyWrapper, SEPARATE, ALL_FOUR, DictWrapper])
@pytest.mark.parametrize("native", [True, False])
def test_a_vector_environment_gives_what_the_single_ones_give(wrapper, mode, native):
    first = QUEUES | {"rounds": 2}
    keywords = [first, first if native else first | {"rounds": 3, "cost_weight": 2, "min_rate": 9}]
    if native:
        envs = gym.make_vec("StarAirFL-v0", 2, autoreset_mode=mode, **first)
    else:
        envs = SyncVectorEnv([partial(make, **own) for own in keywords], autoreset_mode=mode)
    envs = wrapper(envs)
    envs.reset(seed=5)
    envs.action_space.seed(0)
    actions = [envs.action_space.sample() for _ in range(7)]
    by_env = zip(*(iterate(envs.action_space, action) for action in actions), strict=True)
    expected = [
        single_steps(wrapper(make(**keywords[row])), 5 + row, own, mode)
        for row, own in enumerate(by_env)
    ]
    for action, *singles in zip(actions, *expected, strict=True):
        seen, *rewards_and_costs, ended, _, infos = envs.step(action)
        assert seen in envs.observation_space
        for row, single in enumerate(singles):
            for values, value in zip(rewards_and_costs, single[1:] if single else (0, 0)):  # noqa: B905
                np.testing.assert_allclose(values[row], value, atol=1e-12)
            if ended[row] and mode == AutoresetMode.SAME_STEP:
                assert data_equivalence(infos["final_obs"][row], single[0])
        if ended.any() and mode == AutoresetMode.DISABLED:
            envs.reset(options={"reset_mask": ended})


def test_misuse_is_named():
    class Own(SafetyWrapper):
        pass

    env = DictWrapper(make("StarAirFL-Mix-v0"))
    env.reset(seed=0)
    for attempt, cause in [
        (lambda: env.step({"power": np.zeros(6)}), "keys.*'weight'"),
        (lambda: env.step({"power": np.zeros(5), "weight": np.zeros(7)}), r"action\['power'\]"),
        (lambda: DictWrapper(gym.wrappers.FrameStackObservation(make(), 2)), "Apply it before"),
        (lambda: VectorRewardWrapper(make(), ["speed"]), "learning"),
        (lambda: SafetyWrapper(VectorRewardWrapper(make())), "apart already"),
        (lambda: SafetyWrapper(gym.make("CartPole-v1")), "star-airfl's environments"),
        (lambda: Own(gym.make_vec("StarAirFL-v0", 2)), "wraps single"),
    ]:
        with pytest.raises((ValueError, TypeError), match=cause):
            attempt()
