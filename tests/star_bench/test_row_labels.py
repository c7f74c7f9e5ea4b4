"""What a row says of how its policy decided, and of how long that took."""

import copy
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import baselines
import star_bench
import star_env
from star_bench.play import stopwatch
from star_env.controls import CONTROLS
from star_env.controls.power import POWER
from star_env.physics.objectives import OBJECTIVES
from tests.star_bench.small_runs import SMALL


class Meddler(baselines.Policy):
    def __init__(self, meddle):
        self.meddle = meddle

    def reset(self, env):
        self.env = env
        self.meddle(env)

    def __call__(self, observation):
        shown = star_env.read_observation(self.env.scenario, observation).channels
        np.testing.assert_allclose(self.env.unwrapped.channels.direct, shown.direct, rtol=1e-4)
        return np.zeros(46)


@pytest.mark.parametrize(
    ("meddle", "causal"),
    [
        (lambda env: env.channels, True),
        (lambda env: env.reset(seed=0), True),
        (lambda env: (env.reset(seed=0), env.step(np.ones(46)), env.episode_channels()), True),
        (lambda env: env.step(np.ones(46)), False),
        (lambda env: copy.deepcopy(env).step(np.ones(46)), False),
        (lambda env: baselines.make_policy("fast").reset(env), False),
    ],
)
def test_a_policy_is_labelled_by_what_it_did_and_disturbs_nothing(meddle, causal):
    results = star_bench.compare({"x": Meddler(meddle), "zero": "zero"}, **SMALL)
    assert results["x"].metrics["return"] == results["zero"].metrics["return"]
    assert results["x"].causal is causal


@pytest.mark.parametrize(("tick", "share", "expected"), [(0.0156, 1, 1e-3), (1e-7, 0.5, 5e-4)])
def test_decision_times_on_a_coarse_clock_and_on_a_shared_core(monkeypatch, tick, share, expected):
    now = [0.0]
    clocks = {"perf_counter": lambda: now[0], "thread_time": lambda: now[0] * share // tick * tick}
    monkeypatch.setattr(stopwatch, "time", SimpleNamespace(**clocks))
    monkeypatch.setattr(stopwatch, "_tick", lambda: tick)
    watch = stopwatch.Stopwatch()
    for _ in range(10):
        with watch:
            now[0] += 1e-4
        now[0] += 3e-4
    assert watch.seconds == pytest.approx(expected, rel=1e-3)


def test_a_decisions_time_holds_each_stage_of_the_control_and_none_of_the_round(monkeypatch):
    """The clock moves by one second in each stage of the environment."""
    now = [0.0]
    clock = SimpleNamespace(perf_counter=lambda: now[0], thread_time=lambda: now[0])
    monkeypatch.setattr(stopwatch, "time", clock)
    monkeypatch.setattr(stopwatch, "_tick", lambda: 1e-7)

    def tick():
        now[0] += 1

    def wire(scenario, state, control):
        control.act.append(tick)
        control.observe.extend([tick, tick])
        return POWER.wire(scenario, state, control)

    def slow_objective(scenario, outcome):
        now[0] += 100
        return outcome.mse

    monkeypatch.setitem(CONTROLS, "power", replace(POWER, wire=wire))
    monkeypatch.setitem(OBJECTIVES, "slow", slow_objective)
    row = star_bench.compare(["zero:control=power"], objective="slow", **SMALL).rows[0]
    assert row.mean("decision_seconds") == row.mean("control_seconds") == 3


class Delegate(baselines.Policy):
    def __init__(self, name):
        self.name = name

    def reset(self, env):
        self.inner = baselines.make_policy(self.name)
        self.inner.reset(env)

    def __call__(self, observation):
        return self.inner(observation)


class Renamed(type(baselines.make_policy("online"))):
    solver = "mine"


def test_a_row_says_when_it_runs_one_of_our_solvers():
    policies = {"inner": Delegate("online"), "heir": Renamed(), "online": "online"}
    policies |= {"blind": Delegate("zero"), "matched": "matched"}
    rows = star_bench.compare(policies, **SMALL).rows[:-1]
    assert [row.runs_solver for row in rows] == [True, True, True, False, False]
    assert [row.aids for row in rows] == [["fast solver"]] * 2 + [[]] * 3
