"""Stock agents on the mix control: with our settings, and with SB3's own."""

import pytest

import agents
from agents.catalogue import ALGORITHMS
from agents.training.settings import TrainSettings
from star_bench.published.bench.defaults import (
    TARGETS,
    Performance,
    learning_curve,
    performance,
    table,
)
from star_env import scenario_of

MIX = "StarAirFL-Mix-v0"
SURFACE = "StarAirFL-Surface-v0"


def test_tuned_ppo_learns_the_mix_id(tmp_path):
    settings = TrainSettings(
        env=MIX, keywords={"task": "none"}, steps=19_200, validations=1, validation_episodes=2
    )
    trained = performance(agents.train(settings, tmp_path, progress=False))
    untrained = performance(agents.load(tmp_path / "untrained.safetensors"))
    assert 1.6 < untrained.bound_ratio < 2.4
    assert trained.bound_ratio < 1.4
    assert 1 - trained.feasible < (1 - untrained.feasible) / 2


@pytest.mark.parametrize("algorithm", ["ppo", "sac", "td3", "ddpg"])
@pytest.mark.parametrize(
    ("keywords", "replaced"),
    [
        ({}, True),
        ({"objective": "sum-rate"}, False),
        ({"rate_weight": 1e-3}, False),
        ({"reward": "loss"}, False),
        ({"order": "fixed"}, False),
        ({"buffer": 4}, False),
    ],
    ids=str,
)
def test_the_mse_reward_stands_in_for_the_bound_and_nothing_else(algorithm, keywords, replaced):
    scenario = scenario_of(SURFACE, control="mix", **keywords)
    assert ALGORITHMS[algorithm].tuned(scenario)["mse_reward"] is replaced


def test_the_benchmark_keeps_to_its_steps_and_stops_at_the_second_check_that_is_met():
    unreachable = TARGETS["TD3"]._replace(steps=35, check_every=10, bound_ratio=0)
    assert list(dict(learning_curve("TD3", 0, unreachable))) == [0, 10, 20, 30]
    easy = unreachable._replace(feasible=0, bound_ratio=100)
    assert list(dict(learning_curve("TD3", 0, easy))) == [0, 10]


def test_the_benchmark_judges_a_run_by_its_last_check():
    good = Performance(mean_return=-0.1, feasible=1.0, bound_ratio=1.1)
    bad = good._replace(feasible=0.9)
    lines = table({("SAC", 0): {0: bad, 1000: good, 2000: bad}, ("SAC", 1): {0: bad, 1000: good}})
    assert [(line[3], line[-1]) for line in lines[2:]] == [("2,000", "no"), ("1,000", "yes")]
