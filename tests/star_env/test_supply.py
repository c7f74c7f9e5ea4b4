"""Batteries and queues, against their definition and their chains' theory."""

import copy

import gymnasium as gym
import numpy as np
import pytest

import star_env
from star_env.replay import stack
from tests.helpers import make, random_actions

DYNAMIC = "StarAirFL-Dynamic-v0"
SMALL = {"battery_rounds": 3, "buffer": 4, "min_rate": [1, 0.5, 2], "rounds": 60, "elements": 8}


def episode(env, actions, seed=3):
    observation, info = env.reset(seed=seed)
    steps = [info | {"observation": observation, "reward": 0.0}]
    for action in actions:
        observation, reward, _, _, info = env.step(action)
        steps.append(info | {"observation": observation, "reward": reward})
    return stack(steps)


@pytest.mark.parametrize(
    "keywords",
    [
        *({"control": control} for control in ("full", "power", "steering", "surface")),
        {"control": "discrete", "phase_bits": 2},
        {"control": "surface", "csi_error": 0.05, "order": "fixed"},
    ],
    ids=str,
)
def test_energy_and_bits_are_conserved(keywords):
    env = make(DYNAMIC, **SMALL | keywords)
    env.action_space.seed(0)
    played = episode(env, [env.action_space.sample() for _ in range(60)])
    energy, queue, rates = played["energy"], played["queue"], env.scenario.min_rates
    size = 3 * env.scenario.average_power
    np.testing.assert_allclose(energy[0], size / 2)
    np.testing.assert_allclose(queue[0], 2)

    assert (played["power"][1:] <= energy[:-1]).all()
    spilt = energy[:-1] - played["power"][1:] + played["harvest"][1:] - energy[1:]
    assert spilt.min() > -1e-15 and energy.min() >= 0 and (energy <= size).all()
    assert (np.abs(spilt[energy[1:] < size]) < 1e-15).all() and (spilt > 1e-9).any()

    waiting = queue[:-1] + played["arrivals"][1:]
    lost = waiting - np.minimum(played["rates"][1:], waiting) - queue[1:]
    assert lost.min() > -1e-12 and (np.abs(lost[queue[1:] < 4]) < 1e-12).all() and lost.max() > 0.1
    cost = np.minimum(lost / rates, 1).mean(axis=1)
    np.testing.assert_allclose(played["qos_cost"][1:], cost, atol=1e-12)

    for t in range(60):
        seen = star_env.read_supply(env.scenario, played["observation"][t])
        truth = played["harvest"][t + 1], queue[t], played["arrivals"][t + 1]
        for part, true in zip(seen, truth, strict=True):
            np.testing.assert_allclose(part, true, atol=1e-6)
    assert all(map(env.observation_space.contains, played["observation"]))


def test_the_chains_have_their_means_dwells_and_independence():
    settings = {"control": "full", "elements": 0, "task": "none", "learning_rate": 0.1}
    envs = gym.make_vec(DYNAMIC, 200, harvest_dwell=8, traffic_dwell=3, **settings)
    envs.reset(seed=0)
    played = stack([envs.step(np.zeros((200, 6)))[4] for _ in range(200)])
    harvest = played["harvest"] / envs.unwrapped.scenario.average_power
    assert set(harvest.round(9).ravel()) == {0.2, 1.8} and set(played["arrivals"].ravel()) == {0, 2}
    rich, busy = np.sign(harvest - 1), np.sign(played["arrivals"] - 1)
    for states, dwell in ((rich, 8), (busy, 3)):
        assert abs(states.mean()) < 0.02 and abs(states[0].mean()) < 0.12
        for lag in (1, 2, 5):
            correlation = (states[lag:] * states[:-lag]).mean()
            assert correlation == pytest.approx((1 - 2 / dwell) ** lag, abs=0.012)
        assert abs((states[..., 0] * states[..., 1]).mean()) < 0.04
    assert abs((rich[..., :3] * busy).mean()) < 0.02


def test_the_supply_depends_on_the_seed_alone_and_leaves_the_channels_alone():
    envs = [make(DYNAMIC, **SMALL | own) for own in ({}, {"control": "full", "elements": 2})]
    first, second = (episode(env, random_actions(env, 60, i)) for i, env in enumerate(envs))
    for name in ("harvest", "arrivals"):
        np.testing.assert_array_equal(first[name], second[name])
    plain = make(rounds=60, elements=8)
    plain.reset(seed=3)
    np.testing.assert_array_equal(
        plain.episode_channels().cascade, envs[0].episode_channels().cascade
    )


@pytest.mark.parametrize(
    ("off", "keys", "entries"),
    [("buffer", {"energy", "harvest"}, 6), ("battery_rounds", {"queue", "arrivals"}, 6)],
)
def test_each_is_a_keyword_of_its_own(off, keys, entries):
    (seen, info), (usual, plain) = (
        make(DYNAMIC, **{off: None}).reset(),
        make(control="power").reset(),
    )
    assert info.keys() - plain.keys() == keys and len(seen) - len(usual) == entries


@pytest.mark.parametrize("control", ["power", "steering", "surface"])
def test_an_entry_sets_the_rate_from_what_avoids_a_loss_to_three_times_the_mean(control):
    env = make(DYNAMIC, control=control, noise_dbm=-130, buffer=7, rounds=30)
    for entry, rate in ((-1, 0), (0, 1.5), (0.5, 2.25), (1, 3)):
        actions = random_actions(env, 30)
        actions[:, :3], actions[:, 3:6] = entry, -1
        played = episode(env, actions)
        waiting = played["queue"][:-1] + played["arrivals"][1:]
        np.testing.assert_allclose(
            played["rates"][1:], np.clip(rate, waiting - 7, waiting), atol=1e-3
        )
        assert played["feasible"].all()


@pytest.mark.parametrize("mode", ["sync", "vector_entry_point"])
def test_vector_environments_and_copies_play_the_same(mode):
    envs, env = gym.make_vec(DYNAMIC, 2, mode, **SMALL), make(DYNAMIC, **SMALL)
    actions = random_actions(env, 10)
    envs.reset(seed=2)
    episode(env, actions[:5])
    twin = copy.deepcopy(env)
    for action in actions:
        infos = envs.step(np.stack([action, action]))[4]
    info = [twin.step(action)[4] for action in actions[5:]][-1]
    for name in ("energy", "harvest", "queue", "arrivals"):
        np.testing.assert_array_equal(infos[name][1], info[name])


def test_evaluate_needs_the_seed_and_then_repeats_the_episode():
    env = make(DYNAMIC, control="full", **SMALL)
    actions = random_actions(env, 60)
    played, arguments = (
        episode(env, actions),
        (env.scenario, env.episode_channels(), env.to_allocation(actions)),
    )
    with pytest.raises(ValueError, match="Pass its seed"):
        star_env.evaluate(*arguments)
    np.testing.assert_allclose(
        star_env.evaluate(*arguments, seed=3)["reward"], played["reward"][1:], atol=1e-5
    )
