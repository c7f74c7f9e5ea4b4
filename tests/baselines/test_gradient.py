"""The gradient solver, against `fast`, exhaustive search and exact derivatives."""

import numpy as np
import pytest
import torch

import baselines
from baselines.gradient import search
from baselines.gradient.problem import by_differences
from star_bench.published.bench.gradient import SMALL, small_rewards
from star_env import Links, Round, Scenario, make_system
from tests.helpers import SEED, make, play

TINY = {"rounds": 3, "elements": 4, "noma_users": 2, "order": "adaptive", "noise_dbm": -85}


def fairness(scenario, outcome):
    return np.log(0.1 + outcome.rates).sum(axis=1)


@pytest.fixture
def short(monkeypatch):
    """What must hold for any plan must hold after a few steps too."""
    monkeypatch.setattr(search, "_STEP_RANGE", (5, 5))
    monkeypatch.setattr(search, "_CYCLES", 1)
    monkeypatch.setattr(search, "_RETRIES", 0)


def test_it_is_as_good_as_fast_on_the_papers_round():
    own = play(baselines.make_policy("gradient", effort=0.5), rounds=5)
    assert own["feasible"].all()
    assert own["reward"].sum() > 1.1 * play("fast", rounds=5)["reward"].sum()


def test_it_reaches_exhaustive_search_under_a_system():
    scenario = Scenario(**SMALL, elements=2, phase_bits=2, system="phase-dependent")
    best, reached = small_rewards(scenario, range(SEED, SEED + 1))
    assert len(best) == 1 and reached == pytest.approx(best, rel=0.03)


@pytest.mark.parametrize(
    "keywords",
    [
        {"system": "active", "surface_gain_db": 0, "objective": "energy-efficiency"},
        {"system": "orthogonal", "airfl_users": 0, "rate_weight": 0.1},
        {"system": "eavesdropper", "objective": "secrecy_rate", "reward": "none"},
        {"system": "selection", "noma_users": 0, "average_power_dbm": -20},
        {"system": "phase-dependent", "objective": f"{__file__}:fairness"},
        {"system": "paper", "bs_antennas": 2, "user_antennas": 2, "protocol": "split-coupled"},
    ],
    ids=lambda keywords: keywords["system"],
)
def test_a_plan_keeps_the_budgets_and_earns_what_it_claims(short, keywords):
    keywords = TINY | {"average_power_dbm": 5} | keywords
    policy = baselines.make_policy("gradient")
    with torch.inference_mode():
        played = play(policy, **keywords)
    assert not policy.causal
    assert (policy.plan.power.mean(axis=0) <= Scenario(**keywords).average_power).all()
    assert played["reward"].sum() == pytest.approx(-policy.history[-1], rel=1e-3, abs=1e-6)


def test_each_scheme_keeps_what_it_may_not_choose(short):
    keywords = TINY | {"system": "phase-dependent"}
    plans = {}
    for name in ("conventional-ris", "random-ris", "no-ris", "equal-power"):
        policy = baselines.make_policy(name)
        play(policy, **keywords)
        assert policy.solver == "gradient"
        plans[name] = policy.plan
    unaware = baselines.make_policy("random-ris", solver="fast")
    play(unaware, **keywords)
    assert (plans["conventional-ris"].reflects == [True, True, False, False]).all()
    assert np.allclose(plans["random-ris"].phase, unaware.plan.phase, atol=1e-5)
    assert plans["no-ris"].phase.shape == (3, 0)
    assert np.allclose(plans["equal-power"].power, 0.1)


def test_a_schemes_default_solver_follows_the_scenario():
    policy, named = (
        baselines.make_policy("no-ris", **options) for options in ({}, {"solver": "sdr"})
    )
    for system, solver in (("selection", "gradient"), (None, "sdr")):
        policy.adapt(Scenario(system=system))
        named.adapt(Scenario(system=system))
        assert (policy.solver, named.solver) == (solver, "sdr")
        assert policy.scenario_support.caveats(Scenario(system=system)) == []


def test_the_rules_of_selection(short):
    keywords = TINY | {"system": "selection", "airfl_users": 5}
    env = make(**keywords)
    env.reset(seed=SEED)
    channels = env.episode_channels()
    gains = (abs(channels.direct) ** 2 + (abs(channels.cascade) ** 2).sum(-1))[:, 2:]
    strongest, drawn = (
        play(baselines.make_policy("gradient", **options), **keywords)["selected"]
        for options in ({"selection": "strongest"}, {"selection": "random", "selected": 2})
    )
    assert (strongest == (gains >= np.median(gains, axis=1, keepdims=True))).all()
    assert (drawn.sum(axis=1) == 2).all() and (drawn != drawn[0]).any()


def test_differences_give_a_numpy_objectives_gradient():
    env = make(**TINY)
    env.reset(seed=SEED)
    surface = torch.full((3, 2, 4), 0.5 + 0.5j, dtype=torch.complex128, requires_grad=True)
    power = torch.full((3, 5), 0.1, dtype=torch.float64, requires_grad=True)
    links = Links.of(env.scenario, env.episode_channels())
    now = Round(make_system(env.scenario), links, surface, asked=power)

    def objective(outcome, finite=True):
        return (outcome.rates**2 + 1e7 * outcome.gain[:, :2]).sum(1) / outcome.power.sum(
            1
        ) - outcome.mse**0.5

    exact, by_numpy = objective(now), by_differences(objective, now)
    assert torch.allclose(exact, by_numpy)
    for unknown in (surface, power):
        (own,), (true,) = (
            torch.autograd.grad(value.sum(), unknown, retain_graph=True)
            for value in (by_numpy, exact)
        )
        assert (own - true).norm() < 1e-4 * true.norm()


@pytest.mark.parametrize(
    ("options", "keywords", "named"),
    [
        ({}, {"battery_rounds": 5}, "battery_rounds"),
        ({}, {"buffer": 5}, "buffer"),
        ({"selection": "strongest"}, {"system": "orthogonal"}, "system='selection'"),
        ({"selection": "random", "selected": 4}, {"system": "selection"}, "the 3 AirFL users"),
        ({"selected": 2}, {"system": "selection"}, "selected needs"),
    ],
)
def test_it_refuses_by_name(options, keywords, named):
    with pytest.raises(ValueError, match=named):
        baselines.make_policy("gradient", **options).check(Scenario(**keywords))
