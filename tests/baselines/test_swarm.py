"""The particle swarm."""

import itertools

import numpy as np
import pytest

import baselines
from star_bench import compare
from tests.helpers import SEED, make, play

SMALL = {"particles": 12, "iterations": 20}


def test_it_reaches_the_best_action_of_a_grid():
    env = make(control="mix", noma_users=1, airfl_users=1, rounds=1, task="none").unwrapped
    observation, _ = env.reset(seed=SEED)
    grid = np.array(list(itertools.product(np.linspace(-1, 1, 9), repeat=4)), np.float32)
    rewards, infos = env.try_actions(grid)
    affordable = (infos["power"] <= 1.001 * env.scenario.average_power).all(axis=1)
    policy = baselines.make_policy("swarm", iterations=60)
    policy.reset(env)
    assert env.step(policy(observation))[1] >= rewards[affordable].max() - 1e-6


def test_it_keeps_to_an_even_share_of_the_energy_when_power_pays():
    keywords = {"objective": "sum-rate", "rounds": 4, "order": "adaptive", "airfl_users": 0}
    power = play(baselines.make_policy("swarm"), task="none", **keywords)["power"]
    spent = power.cumsum(axis=0) / (0.1 * np.arange(1, 5)[:, None])
    assert 0.9 < spent.max() < 1.002


@pytest.mark.parametrize(
    "keywords",
    [{"control": "full"}, {"control": "surface"}, {"control": "mix", "system": "phase-dependent"}],
)
def test_it_beats_the_zero_action_and_its_row_is_causal(keywords):
    policies = {"swarm": baselines.make_policy("swarm", **SMALL), "zero": "zero"}
    results = compare(policies, episodes=1, rounds=2, **keywords)
    assert results["swarm"].mean("return") > results["zero"].mean("return")
    assert results["swarm"].causal


def test_it_refuses_the_discrete_control():
    with pytest.raises(ValueError, match="swarm needs a continuous control"):
        compare(["swarm"], episodes=1, control="discrete", phase_bits=2)
