"""A user's objective, their parameters, and scenarios with one kind of user."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest

import star_env
from star_env.physics.objectives import Objective, Outcome
from star_env.physics.supply import delivered_rates
from star_env.replay import stack
from star_env.scenario import fold_parameters
from tests.helpers import combined, make, random_actions

FORMULAS = {
    "sum-rate": lambda played: played["rates"].sum(axis=1),
    "least-rate": lambda played: played["rates"].min(axis=1),
    "energy-efficiency": lambda played: (
        played["rates"].sum(axis=1) / (played["power"] + 0.01).sum(axis=1)
    ),
    "low-mse": lambda played: np.log10(0.01 / played["mse"]),
}
OWN = """
def tilted(scenario, outcome):
    outcome.rates[:] *= scenario.parameters["rho"]
    return outcome.rates[:, 0] - outcome.power.sum(axis=1)
"""


def episode(env_id="StarAirFL-Surface-v0", **keywords):
    env = make(env_id, rounds=30, **keywords)
    assert env.reset(seed=3)[1].get("objective", 0) == 0
    steps = [env.step(action) for action in random_actions(env, 30)]
    return stack([info | {"reward": reward} for _, reward, _, _, info in steps])


@pytest.mark.parametrize("name", FORMULAS)
def test_a_built_in_objective_adds_its_value_and_never_pays_in_an_infeasible_round(name):
    # An objective widens what a power entry can ask for, so the plain episode needs one too.
    plain = episode(objective=name, objective_weight=1e-15)
    played = episode(objective=name, objective_weight=0.3, circuit_power_dbm=10)
    assert 0 < plain["feasible"].mean() < 1
    value = FORMULAS[name](plain)
    np.testing.assert_allclose(played["objective"], value)
    added = 0.3 * np.where(plain["feasible"], value, np.minimum(value, 0))
    np.testing.assert_allclose(played["reward"], plain["reward"] + added)


def test_no_reward_for_learning_leaves_the_penalties():
    played = episode(reward="none")
    penalties = 0.1 * played["cost"] + 0.02 * ~played["feasible"]
    np.testing.assert_allclose(played["reward"], -penalties)
    assert (played["bound"] == episode()["bound"]).all()


def test_only_bits_that_waited_are_rewarded():
    keywords = {"env_id": "StarAirFL-v0", "buffer": 2, "min_rate": 0.2}
    plain = episode(**keywords)
    played = episode(**keywords, rate_weight=0.5, objective="sum-rate", objective_weight=0)
    queue = np.full(3, 1.0)
    sent = []
    for rates, arrivals in zip(plain["rates"], plain["arrivals"], strict=True):
        sent.append(np.minimum(rates, queue + arrivals))
        queue = np.minimum(queue + arrivals - sent[-1], 2)
    assert np.sum(sent) < 0.8 * plain["rates"].sum()
    np.testing.assert_allclose(played["objective"], np.sum(sent, axis=1), atol=1e-12)
    np.testing.assert_allclose(
        played["reward"] - plain["reward"], played["objective"] / 2, 0, 1e-12
    )
    scenario = star_env.scenario_of("StarAirFL-v0", buffer=2)
    np.testing.assert_allclose(delivered_rates(scenario, played), sent, atol=1e-12)


def test_a_files_objective_is_the_same_in_every_way_of_playing(tmp_path):
    (tmp_path / "mine.py").write_text(OWN)
    keywords = {"objective": f"{tmp_path}/mine.py:tilted", "parameters.rho": 2, "rounds": 4}
    keywords |= {"reward": "none"}
    env = make(**keywords)
    env.reset(seed=1)
    actions = random_actions(env, 4)
    copies = [env, copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    evaluated = star_env.evaluate(env.scenario, env.episode_channels(), env.to_allocation(actions))
    vectors = [
        gym.make_vec("StarAirFL-v0", 3, threads=2, **keywords),
        gym.make_vec("StarAirFL-v0", 3, vectorization_mode="sync", **keywords),
    ]
    for envs in vectors:
        envs.reset(seed=0)
    for t, action in enumerate(actions):
        for one in copies:
            _, reward, _, _, info = one.step(action)
            assert info["objective"] == pytest.approx(2 * info["rates"][0] - info["power"].sum())
            assert reward == pytest.approx(evaluated["reward"][t], rel=1e-4)
        for envs in vectors:
            _, rewards, _, _, infos = envs.step(np.tile(action, (3, 1)))
            assert (rewards[1], infos["objective"][1]) == (reward, info["objective"])


def test_an_objective_sees_the_true_gains():
    star_env.register_objective("first-gain", lambda scenario, outcome: outcome.gain[:, 0])
    env = make(objective="first-gain", csi_error=0.3)
    env.reset(seed=0)
    true = env.episode_channels(true=True)
    info = env.step(random_actions(env, 1)[0])[4]
    first = star_env.Channels(true.direct[0], true.cascade[0], true.reflected)
    assert info["objective"] / abs(combined(first, env.allocation)[0]) ** 2 == pytest.approx(1)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda scenario, outcome: outcome.rates.sum(), "one value for each row"),
        (lambda scenario, outcome: outcome.rates.sum(axis=0), "one value for each row"),
        (lambda scenario, outcome: outcome.mse[:, None], "one value for each row"),
        (lambda scenario, outcome: np.log(-outcome.mse), "must be finite, but is nan"),
        (lambda scenario, outcome: None, "must hold real numbers"),
        (lambda scenario, outcome: 1.0 if outcome.mse < 1 else 0.0, "a batch of any size"),
        (lambda outcome: outcome.mse, r"must take \(scenario, outcome\)"),
        (lambda scenario, outcome: outcome.mse / outcome.power.sum(), "each row of a batch alone"),
    ],
)
def test_a_faulty_objective_is_refused_before_any_round(function, message):
    star_env.register_objective("faulty", function)
    with pytest.raises(ValueError, match=f"objective faulty.*{message}|{message}"):
        make(objective="faulty")


@pytest.mark.filterwarnings("ignore:divide by zero")
def test_infinity_in_a_later_round_is_named_and_a_search_may_take_it():
    star_env.register_objective("fair", lambda scenario, outcome: np.log(outcome.rates).sum(axis=1))
    env = make(objective="fair")
    env.reset(seed=0)
    with pytest.raises(ValueError, match=r"objective fair must be finite.*rates=\[0. 0. 0.\]"):
        env.step(-np.ones(env.action_space.shape))
    silent = Outcome(np.zeros((1, 3)), np.zeros((1, 6)), np.ones((1, 6)), np.ones(1))
    assert Objective(env.scenario)(silent, finite=False) == [-np.inf]
    assert Objective(env.scenario.replace(objective="energy-efficiency"))(silent) == [0]


def test_parameters_are_plain_copies_and_can_be_set_one_by_one():
    given = {"rho": np.float32(0.5), "taps": range(2), "Deep": {"a": 1}}
    scenario = star_env.scenario_of("StarAirFL-v0", **{"parameters.Deep.b": 2}, parameters=given)
    assert scenario.parameters == {"rho": 0.5, "taps": [0, 1], "Deep": {"a": 1, "b": 2}}
    assert given["Deep"] == {"a": 1}
    scenario.keywords()["parameters"]["taps"].clear()
    changed = scenario.replace(**{"parameters.rho": 0.9})
    assert (changed.value_of("parameters.rho"), changed.parameters["taps"]) == (0.9, [0, 1])
    assert len({scenario, changed, scenario.replace()}) == 2
    assert fold_parameters({"parameters.a": 1}, {"parameters.b": 2}) == {
        "parameters": {"a": 1, "b": 2}
    }
    for bad in (0.5, {"rho": np.nan}, {"rho": print}, {1: 2}):
        with pytest.raises(ValueError, match="parameters"):
            scenario.replace(parameters=bad)


def test_a_built_in_name_is_refused_in_any_case_since_the_keyword_reads_it_so():
    assert star_env.Scenario(objective="Sum-Rate").objective == "sum-rate"
    with pytest.raises(ValueError, match="'Sum-Rate' is built in"):
        star_env.register_objective("Sum-Rate", lambda scenario, outcome: outcome.mse)
