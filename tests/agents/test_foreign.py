"""A user's SB3 model earns here what it earns in its own training environment."""

import json
import sys
import threading
import zipfile

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from sb3_contrib import ARS, QRDQN, MaskablePPO, RecurrentPPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import A2C, DDPG, DQN, PPO, SAC
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

import agents
import star_bench
from star_env import StarAirFLEnv
from star_env.plumbing.checks import IgnoredSetting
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
@pytest.mark.filterwarnings("ignore:.*from another time")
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


@pytest.mark.filterwarnings("ignore:.*from another time")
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


class Repeat(gym.Wrapper):
    """Shows the last reward, and holds each action for two rounds."""

    def reset(self, **arguments):
        observation, info = self.env.reset(**arguments)
        return observation + self.unwrapped.scenario.users, info

    def step(self, action):
        first = self.env.step(action)[1]
        observation, reward, *rest = self.env.step(action)
        return observation + 100 * first, first + reward, *rest


def stacked(env):
    return wrappers.FlattenObservation(wrappers.FrameStackObservation(env, 3))


def halved(env):
    return wrappers.TransformAction(env, lambda action: (action + 1) / 2, env.action_space)


def as_dict(env):
    space = spaces.Dict(all=env.observation_space)
    return wrappers.TransformObservation(env, lambda observation: {"all": observation}, space)


def few(env):
    return wrappers.TransformAction(env, lambda level: np.full(6, level / 4), spaces.Discrete(4))


def masked(env):
    def only_one(env):
        return np.arange(4) == env.unwrapped.channels.direct.real.argmax() % 4

    return ActionMasker(few(env), only_one)


def single(wrap):
    return wrap(gym.make(ENV, rounds=6))


def by_hand(model, env):
    observation, total, ended = env.reset(seed=SEED)[0], 0, False
    while not ended:
        masks = {"action_masks": env.action_masks()} if isinstance(model, MaskablePPO) else {}
        action, _ = model.predict(observation, deterministic=True, **masks)
        observation, reward, ended, *_ = env.step(action)
        total += reward
    return total


def scored(policy, **keywords):
    results = star_bench.compare({"it": policy}, ENV, episodes=1, seed=SEED, rounds=6, **keywords)
    return results["it"]


def untrained(algorithm, wrap):
    kind = "MultiInputPolicy" if wrap is as_dict else "MlpPolicy"
    network = {"net_arch": [8]} | ({"ortho_init": False} if "PPO" in algorithm.__name__ else {})
    return algorithm(kind, single(wrap), policy_kwargs=network, seed=0)


@pytest.mark.parametrize(
    ("algorithm", "wrap"),
    [
        (PPO, stacked),
        (PPO, halved),
        (PPO, Repeat),
        (PPO, as_dict),
        (PPO, wrappers.NormalizeObservation),
        (MaskablePPO, masked),
    ],
)
def test_a_model_plays_through_the_wrappers_that_it_is_attached_to(algorithm, wrap):
    model = untrained(algorithm, wrap)
    attached = model.get_env().envs[0].env
    by_hand(model, attached)  # A wrapper may learn from it.
    row = scored(model)
    assert row.mean("return") == pytest.approx(by_hand(model, attached), 1e-6)
    assert "plays through its own" in row.notes[0]


@pytest.mark.parametrize(
    ("algorithm", "wrap", "without_it"),
    [
        (PPO, stacked, "frames that Gymnasium has stacked"),
        (PPO, as_dict, "Dict of all"),
        (MaskablePPO, masked, "among 4 actions"),
        (DQN, few, "among 4 actions"),
        (QRDQN, few, "among 4 actions"),
    ],
)
def test_a_zip_plays_behind_its_wrapper_and_asks_for_it(tmp_path, algorithm, wrap, without_it):
    model = untrained(algorithm, wrap)
    model.save(tmp_path / "model.zip")
    row = scored(f"sb3:{tmp_path}/model.zip", wrapper=wrap)
    assert row.solver == algorithm.__name__.lower()
    assert row.mean("return") == pytest.approx(by_hand(model, single(wrap)), 1e-6)
    with pytest.raises(ValueError, match=f"{without_it}.* Pass the wrapper"):
        scored(f"sb3:{tmp_path}/model.zip")


def test_a_bare_policy_and_a_zip_of_ars_play(tmp_path):
    model = ARS("LinearPolicy", gym.make(ENV, rounds=6), zero_policy=False, seed=0)
    model.save(tmp_path / "model.zip")
    expected = pytest.approx(by_hand(model, gym.make(ENV, rounds=6)), 1e-6)
    assert scored(model.policy).mean("return") == expected
    assert scored(f"sb3:{tmp_path}/model.zip").mean("return") == expected


def test_what_a_model_plays_without_is_named():
    class Logged(gym.Wrapper):
        def __init__(self, env):
            super().__init__(env)
            self.lock = threading.Lock()

    with pytest.warns(IgnoredSetting, match="plays without Logged"):
        assert "plays without Logged" in scored(untrained(PPO, Logged)).notes[0]
    with pytest.warns(IgnoredSetting, match="without action masks"):
        scored(untrained(MaskablePPO, few))


def test_statistics_that_were_found_beside_a_zip_are_named(tmp_path):
    for seed, name in enumerate("ab"):
        envs = normalised(agents.StarVecEnv(ENV, 1, rounds=6))
        PPO("MlpPolicy", envs, n_steps=2, batch_size=2, seed=seed).learn(2).save(tmp_path / name)
        envs.save(tmp_path / "vecnormalize.pkl")
    with pytest.warns(IgnoredSetting, match=r"vecnormalize\.pkl, which may be another model's"):
        scored(f"sb3:{tmp_path}/a.zip")
    (note,) = scored(f"sb3:{tmp_path}/b.zip").notes
    assert note == f"Its observations are normalised by {tmp_path / 'vecnormalize.pkl'}."


def test_an_agent_trained_behind_other_actions_in_the_same_space_asks_for_its_wrapper(tmp_path):
    def train(make_env, steps, seed):
        return A2C("MlpPolicy", make_env(), seed=seed).learn(steps)

    brief = {"keywords": {"rounds": 6}, "steps": 5, "validation_episodes": 1}
    settings = agents.TrainSettings(algorithm=train, env=ENV, wrapper=halved, **brief)
    agent = agents.train(settings, tmp_path)
    row = scored(agent, wrapper=halved)
    assert row.mean("return") == pytest.approx(agent.training["validation/return"])
    with pytest.raises(ValueError, match="Pass that wrapper"):
        scored(agent)


def test_a_users_environment_is_named_though_its_module_begins_as_ours_does():
    subclass = type("Mirrored", (StarAirFLEnv,), {"__module__": "star_env_mirrored"})
    model = PPO("MlpPolicy", subclass(control="power", rounds=6), seed=0)
    with pytest.warns(IgnoredSetting, match="plays without Mirrored"):
        scored(model)
