"""The mix control, and the matched rule that is one of its actions."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import baselines
from agents.stock.mixing import mixed_action
from star_bench.suites.tasks import SUITE
from star_env import scenario_of
from star_env.controls import action_fields, observation_fields
from tests.helpers import combined, make, play, random_actions, ratio

MIX = "StarAirFL-Mix-v0"
SURFACE = "StarAirFL-Surface-v0"


def phasors(channels):
    """[U, M] by the formula, summed over any antenna pairs."""
    users = len(channels.reflected)
    direct = channels.direct.reshape(users, -1, 1)
    cascade = channels.cascade.reshape(users, direct.shape[1], -1)
    links = np.concatenate([direct, cascade], axis=2)
    size = np.sqrt((np.abs(links) ** 2).sum(axis=1).mean(axis=1, keepdims=True))
    turn = np.where(direct == 0, 1, np.exp(1j * np.angle(direct)))
    return (cascade.conj() * turn).sum(axis=1) / size


def surface_by_formula(channels, entries):
    """Each element's mode and unit phasor."""
    weighted = (entries + 2 * entries.mean())[:, None] * phasors(channels)
    vectors = np.stack([weighted[channels.reflected == side].sum(axis=0) for side in (0, 1)])
    elements = np.arange(vectors.shape[1])
    vectors[elements % 2, elements] += (1 - entries.mean()) / 2
    reflects = np.abs(vectors).argmax(axis=0)
    return reflects, np.exp(1j * np.angle(vectors[reflects, elements]))


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"direct_link": False, "elements": 7},
        {"bs_antennas": 3, "user_antennas": 2},
        {"noma_users": 0},
        {"airfl_users": 0, "objective": "sum-rate"},
        {"battery_rounds": 5, "buffer": 4},
        {"speed": 100, "csi_error": 0.1},
    ],
    ids=str,
)
def test_the_elements_follow_the_stated_rule(keywords):
    env = make(MIX, **keywords)
    observation, _ = env.reset(seed=2)
    for action in random_actions(env, 5):
        assert observation in env.observation_space
        entries = action_fields(env.scenario).read(action)["weight"]
        reflects, turns = surface_by_formula(env.channels, entries.astype(float))
        observation = env.step(action)[0]
        np.testing.assert_array_equal(env.allocation.reflects, reflects)
        np.testing.assert_allclose(np.exp(1j * env.allocation.phase), turns, atol=1e-6)


def test_the_layout_is_fixed_and_does_not_depend_on_the_elements():
    scenario = scenario_of(MIX)
    assert action_fields(scenario).shapes == {"power": (6,), "weight": (6,)}
    own = dict(list(observation_fields(scenario).shapes.items())[:6])
    assert list(own) == ["direct_part", "plain_snr", "headroom", "plain_level", "ending", "side"]
    for elements in (0, 96):
        env = make(MIX, elements=elements)
        assert env.observation_space == observation_fields(scenario).box()
        assert env.action_space == action_fields(scenario).box()
        env.reset(seed=0)
        assert np.isfinite(env.step(np.ones(12))[1])


def test_the_observation_foretells_the_round_with_equal_weights():
    env = make(MIX, noise_dbm=-80)
    observation, _ = env.reset(seed=5)
    seen = observation_fields(env.scenario).read(observation)
    now = env.channels
    info = env.step(np.r_[np.zeros(3), np.ones(9)])[4]

    gains = np.abs(combined(now, env.allocation)) ** 2 / env.scenario.noise_power
    snr = gains * env.scenario.peak_power
    np.testing.assert_allclose(10 ** (2 * seen["plain_snr"] + 2), snr, rtol=1e-4)
    norms = np.linalg.norm(np.c_[now.direct, now.cascade], axis=1)
    np.testing.assert_allclose(seen["direct_part"], np.abs(now.direct) / norms, rtol=1e-5)
    spare = np.log10(env.scenario.average_power / info["power"])
    np.testing.assert_allclose(seen["headroom"], spare, atol=0.01)
    assert seen["plain_level"] == pytest.approx(info["objective"], abs=0.02)
    np.testing.assert_allclose(seen["ending"], 3 * np.array([0.9, 0.97, 0.99]) ** 200, rtol=1e-5)


def played_at_once(control, act):
    """The mean log of the MSE in each of 200 short episodes."""
    envs = gym.make_vec(SURFACE, 200, control=control, task="none", rounds=5)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    return np.mean([np.log(envs.step(act(envs))[4]["mse"]) for _ in range(5)], axis=0)


def at_the_top_level(weights):
    def act(envs):
        action = weights(envs.action_space.sample())
        action[:, :6] = [0, 0, 0, 1, 1, 1]
        return action

    return act


@pytest.mark.parametrize(
    ("weights", "share"), [(np.zeros_like, 0.1), (np.asarray, 0.3)], ids=["zero", "random"]
)
def test_idle_weights_earn_about_what_a_random_surface_does(weights, share):
    """A weight of either sign aligns a user's paths with one another, so random ones gain a bit."""
    random_surface = played_at_once("surface", at_the_top_level(np.asarray)).mean()
    plain_sum = played_at_once("mix", at_the_top_level(np.ones_like)).mean()
    idle = played_at_once("mix", at_the_top_level(weights)).mean()
    assert abs(idle - random_surface) < share * (random_surface - plain_sum)


def test_the_zero_action_ignores_the_channels_and_random_ones_favour_no_phase():
    env = make(MIX)
    env.reset(seed=0)
    env.step(np.zeros(12))
    np.testing.assert_array_equal(env.allocation.reflects, np.arange(20) % 2)
    np.testing.assert_array_equal(env.allocation.phase, 0)
    helped = []
    for action in random_actions(env, 199):
        now = env.channels
        env.step(action)
        added = combined(now, env.allocation)[0] - now.direct[0]
        helped.append((added * now.direct[0].conjugate()).real > 0)
    assert stats.binomtest(int(np.sum(helped)), len(helped)).pvalue > 0.01


def test_matched_is_the_plain_sum_at_the_top_level_and_the_least_rates():
    env = make(MIX, noise_dbm=-80)
    policy = baselines.make_policy("matched")
    observation, _ = env.reset(seed=1)
    policy.reset(env)
    now = env.channels
    info = env.step(policy(observation))[4]

    sums = np.stack([phasors(now)[now.reflected == side].sum(axis=0) for side in (0, 1)])
    longer = np.take_along_axis(sums, np.abs(sums).argmax(axis=0)[None], 0)[0]
    np.testing.assert_array_equal(env.allocation.reflects, np.abs(sums).argmax(axis=0))
    np.testing.assert_allclose(np.exp(1j * env.allocation.phase), longer / np.abs(longer))
    np.testing.assert_allclose(info["rates"], env.scenario.min_rates, rtol=1e-3)
    assert info["power"].max() == pytest.approx(env.scenario.average_power.max())


def test_the_phasor_mix_with_equal_weights_plays_as_matched_does():
    env = make(SURFACE, rounds=20)
    fields = observation_fields(env.scenario)
    observation, _ = env.reset(seed=7)
    short = np.r_[np.zeros(3), np.ones(9)]
    rewards = []
    for _ in range(20):
        observation, reward, *_ = env.step(mixed_action(fields, observation, short))
        rewards.append(reward)
    np.testing.assert_allclose(rewards, play("matched", SURFACE, 7, rounds=20)["reward"], atol=1e-6)


@pytest.mark.parametrize("task", SUITE)
def test_each_suite_task_plays_alike_alone_and_in_a_vector(task):
    keywords = {"control": "mix", "task": "none", "rounds": 4}
    envs = gym.make_vec(SUITE[task].env, 3, **keywords)
    env = make(SUITE[task].env, **keywords)
    np.testing.assert_array_equal(envs.reset(seed=10)[0][2], env.reset(seed=12)[0])
    for seed in range(4):
        actions = random_actions(env, 3, seed)
        observations, rewards, *_ = envs.step(actions)
        observation, reward, *_ = env.step(actions[2])
        assert observation in env.observation_space
        np.testing.assert_array_equal(observations[2], observation)
        assert rewards[2] == reward


@pytest.mark.parametrize("task", SUITE)
def test_matched_learns_faster_than_the_zero_action_on_each_suite_task(task):
    matched = play("matched", SUITE[task].env, task="none", rounds=40)
    zero = play(baselines.make_policy("zero", control="mix"), SUITE[task].env, rounds=40)
    assert ratio(matched) < ratio(zero)
