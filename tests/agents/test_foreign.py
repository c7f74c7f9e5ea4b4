"""A user's SB3 model earns here what it earns in its own training environment."""

import json
import sys
import zipfile

import pytest
from sb3_contrib import RecurrentPPO
from stable_baselines3 import DDPG, PPO, SAC
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

import agents
import star_bench
from tests.helpers import SEED, play

ENV = "StarAirFL-Power-v0"


def normalised(envs):
    return VecNormalize(envs, norm_reward=False)


def own_return(model, envs):
    if normaliser := model.get_vec_normalize_env():
        normaliser.training = False
    envs.seed(SEED)
    observation, state, total = envs.reset(), None, 0
    for _ in range(6):
        action, state = model.predict(observation, state, deterministic=True)
        observation, reward, *_ = envs.step(action)
        total += reward[0]
    return total


@pytest.mark.parametrize(
    ("algorithm", "wrap"),
    [
        (RecurrentPPO, lambda envs: envs),
        (DDPG, lambda envs: envs),
        (SAC, normalised),
        (PPO, lambda envs: VecFrameStack(envs, 3)),
        (PPO, lambda envs: VecFrameStack(normalised(envs), 2)),
        (PPO, lambda envs: normalised(VecFrameStack(envs, 2))),
    ],
)
def test_a_model_plays_as_it_was_trained(tmp_path, algorithm, wrap):
    envs = wrap(agents.StarVecEnv(ENV, 1, rounds=6))
    short = (
        {"n_steps": 16, "batch_size": 16, "learning_rate": 0.03}
        if "PPO" in algorithm.__name__
        else {}
    )
    model = algorithm(
        "MlpLstmPolicy" if algorithm is RecurrentPPO else "MlpPolicy",
        envs,
        **short,
        policy_kwargs={"net_arch": [8]},
        seed=0,
    )
    model.learn(16).save(tmp_path / "model.zip")
    expected, spec = own_return(model, envs), f"sb3:{tmp_path}/model.zip"
    assert play(agents.from_sb3(model), ENV, rounds=6)["reward"].sum() == pytest.approx(
        expected, 1e-4
    )
    if normaliser := model.get_vec_normalize_env():
        with pytest.raises(ValueError, match="normalised observations"):
            star_bench.compare([spec], rounds=6)
        normaliser.save(tmp_path / "vec_normalize.pkl")
    row = star_bench.compare([spec], episodes=2, seed=SEED - 1, rounds=6)[spec]
    assert row.metrics["return"][1] == pytest.approx(expected, 1e-4)
    assert agents.from_sb3(model).training["steps"] == 16
    assert (row.solver, row.control) == (algorithm.__name__.lower(), "power")


def test_statistics_of_another_shape_are_refused(tmp_path):
    envs = normalised(agents.StarVecEnv(ENV, 1, rounds=6))
    PPO("MlpPolicy", envs, n_steps=2, batch_size=2).learn(2).save(tmp_path / "model.zip")
    envs.save(tmp_path / "own.pkl")
    normalised(agents.StarVecEnv(ENV, 1, noma_users=2)).save(tmp_path / "vecnormalize.pkl")
    spec = f"sb3:{tmp_path}/model.zip"
    for wrapper in (None, lambda env: env):
        with pytest.raises(ValueError, match=r"VecNormalize is for observations \(18,\)"):
            star_bench.compare([spec], ENV, rounds=6, wrapper=wrapper)
    named = f"{spec}:normaliser={tmp_path}/own.pkl"
    assert not star_bench.compare([named], ENV, rounds=6, episodes=1).failures()


def test_an_sbx_file_names_its_package(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "sbx", None)
    with zipfile.ZipFile(tmp_path / "model.zip", "w") as archive:
        archive.writestr("data", json.dumps({"policy_class": {"__module__": "sbx.sac.policies"}}))
    with pytest.raises(ModuleNotFoundError, match=r"SAC model of sbx\. Run: pip install sbx-rl"):
        star_bench.compare([f"sb3:{tmp_path}/model.zip"])


def test_another_models_statistics_are_not_applied():
    envs, other = (agents.StarVecEnv(ENV, 1, rounds=6) for _ in range(2))
    model, stray = SAC("MlpPolicy", envs, seed=0).learn(3), normalised(other)
    stray.reset()
    with pytest.warns(UserWarning, match="trained on raw observations"):
        total = play(agents.from_sb3(model, stray), ENV, rounds=6)["reward"].sum()
    assert total == pytest.approx(own_return(model, envs), 1e-4)
