"""The price on energy, and the off-policy agents that train with it."""

import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecMonitor

import agents
from agents.training.validation import validate

SCENARIO = {"rounds": 6, "noma_users": 2, "average_power_dbm": 18}


@pytest.mark.parametrize("native", [True, False])
@pytest.mark.parametrize("env_id", ["StarAirFL-v0", "StarAirFL-Steering-v0"])
def test_the_charge_follows_the_powers_sent_and_leaves_logged_returns_true(env_id, native):
    envs = (
        VecMonitor(agents.StarVecEnv(env_id, 3, **SCENARIO))
        if native
        else make_vec_env(env_id, 3, env_kwargs=SCENARIO | {"render_mode": None})
    )
    priced, generator = agents.EnergyPrice(envs, 0.5), np.random.default_rng(0)
    priced.seed(0)
    priced.reset()
    for _ in range(2):
        left, total = np.full((3, 5), 6 * 10**1.8 / 1000), np.zeros(3)
        for rounds_left in range(6, 0, -1):
            actions = generator.uniform(-1, 1, (3, *envs.action_space.shape))
            _, rewards, _, infos = priced.step(actions)
            power = np.array([info["power"] for info in infos])
            shares = np.minimum(power * rounds_left / np.maximum(left, 1e-9), 3)
            total += rewards + 0.5 * (shares**2).sum(axis=1)
            left -= power
        np.testing.assert_allclose(total, [info["episode"]["r"] for info in infos], atol=1e-3)


def test_a_negative_price_is_refused_before_any_file_is_written(tmp_path):
    settings = agents.TrainSettings(algorithm="td3", hyperparameters={"energy_price": -1})
    with pytest.raises(ValueError, match="energy_price"):
        agents.train(settings, tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("algorithm", ["sac", "td3"])
def test_off_policy_agents_learn_the_power_control_without_running_dry(algorithm, tmp_path):
    settings = agents.TrainSettings(
        algorithm=algorithm, steps=44_800, validations=1, validation_episodes=1
    )
    agent = agents.train(settings, tmp_path, progress=False)
    assert validate(agent, settings.scenario, 10)["validation/feasible"] > 0.9
