"""Controls, rendering and integrations with one kind of user, and with an objective."""

import numpy as np
import pytest

import star_env
from star_env.controls import CONTROLS
from tests.helpers import make

KINDS = [{"noma_users": 0}, {"airfl_users": 0}]
PLAIN_NOMA = {"airfl_users": 0, "objective": "sum-rate"}


@pytest.mark.parametrize("control", CONTROLS)
@pytest.mark.parametrize("kind", [*KINDS, PLAIN_NOMA | {"min_rate": 0}])
@pytest.mark.parametrize(
    "keywords", [{}, {"order": "adaptive", "battery_rounds": 4, "buffer": 4, "user_antennas": 2}]
)
@pytest.mark.filterwarnings("ignore:buffer has no effect")
def test_every_control_plays(control, kind, keywords):
    env = make(control=control, phase_bits=2, rounds=3, **kind, **keywords)
    env.action_space.seed(0)
    assert env.reset(seed=0)[0] in env.observation_space
    for _ in range(3):
        observation, reward, *_, info = env.step(env.action_space.sample())
        assert observation in env.observation_space
        assert np.isfinite([reward, *info["power"], *info["rates"]]).all()


@pytest.mark.parametrize("control", ["power", "steering", "surface", "mix"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_zero_action_meets_the_limits_that_remain(control, kind):
    env = make(control=control, order="adaptive", noise_dbm=-90, **kind)
    env.reset(seed=0)
    info = env.step(np.zeros(env.action_space.shape))[4]
    assert info["feasible"]
    np.testing.assert_allclose(info["rates"], 1, rtol=1e-3)


@pytest.mark.parametrize("control", ["power", "steering", "surface", "mix"])
@pytest.mark.parametrize("min_rate", [0, 1])
def test_with_an_objective_a_margin_spans_the_least_rate_to_the_capacity(control, min_rate):
    env = make(control=control, noma_users=1, min_rate=min_rate, noise_dbm=-100, **PLAIN_NOMA)

    def played(entry):
        env.reset(seed=0)
        action = np.ones(env.action_space.shape)
        action[0] = entry
        return env.step(action)[4]

    least, half, most = (played(entry) for entry in (-0.5, 0.5, 1))
    assert most["power"] == pytest.approx(env.scenario.peak_power)
    assert most["rates"] > 12
    assert least["rates"] == pytest.approx(min_rate, rel=1e-3)
    assert half["rates"] == pytest.approx((min_rate + most["rates"]) / 2, rel=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_rendering_and_the_team_have_only_the_users_that_exist(kind):
    team = star_env.parallel_env("StarAirFL-v0", "rgb_array", control="mix", **kind)
    team.reset(seed=0)
    name = "airfl" if "noma_users" in kind else "noma"
    assert team.agents == [f"{name}_0", f"{name}_1", f"{name}_2", "surface"]
    before = team.render()
    team.step({agent: np.ones(team.action_space(agent).shape) for agent in team.agents})
    assert (before != team.render()).mean() > 0.002


def test_the_safety_reward_is_the_objective_even_where_a_limit_is_broken():
    env = star_env.SafetyWrapper(make(objective_weight=2, min_rate=9, **PLAIN_NOMA))
    env.reset(seed=0)
    _, reward, cost, *_, info = env.step(np.zeros(env.action_space.shape))
    assert cost > 0
    assert reward == pytest.approx(2 * info["rates"].sum())
