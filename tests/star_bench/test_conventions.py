"""Comparisons and training behind the wrappers for other benchmarks' conventions."""

from functools import partial

import numpy as np
import pytest
from mo_gymnasium.wrappers import LinearReward

import agents
import star_bench
from star_env import DictWrapper, SafetyWrapper, VectorRewardWrapper
from tests.star_bench.small_runs import SMALL

MIX = "StarAirFL-Mix-v0"


def row(policy, wrapper=None, env="StarAirFL-v0"):
    return star_bench.compare({"x": policy}, env, wrapper=wrapper, workers=1, **SMALL)["x"]


def test_under_the_safety_wrapper_the_return_has_no_penalties():
    safe = row("random", partial(SafetyWrapper, separate=True))
    assert safe.metrics["return"] == pytest.approx(-np.log(safe.metrics["bound_ratio"]))
    assert safe.metrics["order_cost"] == row("random").metrics["order_cost"]


def test_a_vector_rewards_entries_are_metrics_unless_a_wrapper_weighs_them():
    plain, apart = row("random"), row("random", "star_env:VectorRewardWrapper")
    assert apart.metrics["return"] == plain.metrics["return"]
    assert apart.metrics["rate_reward"] == pytest.approx(plain.metrics["sum_rate"])
    assert apart.mean("energy_reward") == pytest.approx(-6 * plain.mean("power"))
    weighed = row("random", lambda env: LinearReward(VectorRewardWrapper(env), np.eye(3)[1]))
    assert weighed.mean("return") == pytest.approx(SMALL["rounds"] * plain.mean("sum_rate"))


def by_side(observation):
    return {"power": np.zeros(6), "weight": observation["side"]}


def test_a_policy_and_an_algorithm_play_by_field(tmp_path):
    def algorithm(make_env, steps, seed):
        env = make_env()
        env.step(by_side(env.reset()[0]))
        return by_side

    flat = row(lambda seen: np.append(np.zeros(6), seen[-14:-8]), env=MIX)
    settings = agents.TrainSettings(
        env=MIX, algorithm=algorithm, steps=1, keywords={"rounds": 3}, wrapper=DictWrapper
    )
    for policy in (by_side, agents.train(settings, tmp_path, progress=False)):
        assert row(policy, DictWrapper, MIX).metrics["return"] == flat.metrics["return"]
    assert row("matched", DictWrapper, MIX).mean("return") == row("matched", env=MIX).mean("return")
