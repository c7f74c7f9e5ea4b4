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


def test_the_benchmark_takes_all_its_steps_though_the_target_is_met():
    easy = TARGETS["TD3"]._replace(steps=35, check_every=10, feasible=0, bound_ratio=100)
    assert list(dict(learning_curve("TD3", 0, easy))) == [0, 10, 20, 30]


def test_the_benchmark_judges_a_run_by_its_last_check():
    good = Performance(mean_return=-0.1, feasible=1.0, bound_ratio=1.1)
    bad = good._replace(feasible=0.9)
    curves = {
        ("SAC", 0): {0: bad, 1000: good, 2000: good, 3000: bad},
        ("SAC", 1): {0: bad, 1000: bad, 2000: good},
        ("SAC", 2): {0: bad, 1000: bad},
    }
    runs = table(curves)[2:]
    assert [line[3] for line in runs] == ["3,000", "2,000", "1,000"]
    assert [line[-3:] for line in runs] == [
        ["no", "1,000", "1 of 2"],
        ["yes", "2,000", "0 of 0"],
        ["no", "never", "0 of 0"],
    ]
