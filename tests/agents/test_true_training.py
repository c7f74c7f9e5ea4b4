"""Training with a user's channels, wrappers, threads and settings gives true numbers."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from omegaconf import OmegaConf
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import agents
import star_bench
import star_env
from agents import TrainSettings
from agents.stock.trainer import StockTrainer
from agents.training.validation import validate
from agents.wrapper_state import memory_of
from star_bench.run.training import planned_runs
from star_env.channels.episodes import episodes_of_seeds
from star_env.plumbing.checks import IgnoredSetting
from tests.agents.test_agents import final_state, tiny
from tests.helpers import make, play, random_actions

POWER = "StarAirFL-Power-v0"
BRIEF = {"n_envs": 1, "n_epochs": 1, "batch_size": 200}


def brief(**changes):
    return tiny(**{"steps": 200, "hyperparameters": BRIEF} | changes)


@pytest.fixture
def channels(tmp_path):
    env, episodes = make(rounds=4, elements=3), []
    for seed in range(10):
        env.reset(seed=seed)
        episodes.append(env.episode_channels())
    star_env.save_channels(tmp_path / "ten.npz", episodes)
    return {"channel_file": str(tmp_path / "ten.npz")}


@pytest.mark.parametrize(
    ("chosen", "training", "parts"),
    [
        ({}, None, ([0, 1, 2, 3, 4, 5], [6, 7], [8, 9])),
        ({"score_on": [0, 1]}, None, ([2, 3, 4, 5, 8, 9], [6, 7], [0, 1])),
        ({"score_on": range(5), "validate_on": [9]}, None, ([5, 6, 7, 8], [9], [0, 1, 2, 3, 4])),
        ({}, list(range(8)), (list(range(8)), [8], [9])),
    ],
)
def test_the_user_chooses_what_is_held_out(channels, chosen, training, parts):
    assert (
        TrainSettings(keywords=channels | {"channel_episodes": training}, **chosen).split == parts
    )


def test_an_agent_knows_its_training_episodes_and_a_sweep_scores_on_others(channels, tmp_path):
    training = star_bench.Training(steps=200, hyperparameters=BRIEF)
    swept = star_bench.sweep(
        [], {"min_rate": [1]}, POWER, episodes=2, train=training, out=tmp_path / "out", **channels
    )
    (results,) = swept.results
    scored = star_env.Scenario(**results.scenario)
    assert sorted(episodes_of_seeds(scored, results.seeds)) == [8, 9]

    agent = agents.load(next(tmp_path.glob("out/agents/ppo-*")))
    whole = scored.replace(channel_episodes=None)
    validated = validate(agent, whole.replace(channel_episodes=[6, 7]), 20)
    assert validated["validation/return"] == agent.training["validation/return"]
    renamed = shutil.copy(channels["channel_file"], tmp_path / "renamed.npz")
    for scenario in (whole, whole.replace(channel_file=str(renamed), elements=2)):
        episodes = episodes_of_seeds(scenario, range(40))
        assert agent.trained_on(scenario, range(40)) == [s for s in range(40) if episodes[s] < 6]


def test_a_comparison_keeps_to_the_episodes_that_the_user_held_out(channels, tmp_path):
    agent = agents.train(brief(keywords=channels, score_on=[0, 1]), tmp_path / "run")
    results = star_bench.compare({"own": agent}, POWER, episodes=2, **channels)
    assert results.scenario["channel_episodes"] == (0, 1)


@pytest.mark.filterwarnings("ignore:Validation plays episodes")
def test_a_run_from_before_episodes_were_held_out_goes_on_with_all(channels, tmp_path):
    every = {"validate_on": range(10), "score_on": range(10)}
    keywords = channels | {"channel_episodes": range(10)}
    agents.train(brief(keywords=keywords, **every), tmp_path / "run", progress=False)
    config = json.loads((tmp_path / "run/config.json").read_text())
    stored = torch.load(tmp_path / "run/checkpoint.pt")
    about = json.loads(stored["about"])
    for settings in (config, config["scenario"], about["settings"]):
        for name in (*every, "channel_episodes"):
            settings.pop(name, None)
    (tmp_path / "run/config.json").write_text(json.dumps(config))
    torch.save(stored | {"about": json.dumps(about)}, tmp_path / "run/checkpoint.pt")
    agents.train(brief(keywords=channels, steps=400), tmp_path / "run", resume=True, progress=False)
    assert agents.load(tmp_path / "run/last.safetensors").scenario.channel_episodes[-1] == 9


def test_a_sweep_finds_a_released_run_again_and_again(tmp_path):
    training = star_bench.Training(steps=200, hyperparameters=BRIEF)
    plan = partial(planned_runs, training, POWER, {"rounds": 2}, None, tmp_path)
    (settings,) = plan().values()
    released = tmp_path / "ppo-0123456789-seed-0"
    agents.train(settings, released, progress=False)
    config = json.loads((released / "config.json").read_text())
    del config["validate_on"], config["score_on"]
    (released / "config.json").write_text(json.dumps(config))
    for _ in range(2):
        assert list(plan()) == [released]
        agents.train(settings, released, resume=True, progress=False)


def normalised(env):
    return wrappers.TimeLimit(wrappers.NormalizeReward(wrappers.NormalizeObservation(env)), 7)


REWARD = 1


def constant_reward(env):
    return wrappers.TransformReward(env, lambda _: REWARD)


class Centred(gym.ObservationWrapper):
    def __init__(self, env, history):
        super().__init__(env)
        self.history = history
        self.noise = np.random.default_rng()

    def observation(self, observation):
        self.history += [observation] if isinstance(self.history, list) else observation / 100
        return observation - np.mean(self.history) + self.noise.normal(0, 0.01)


def test_what_a_wrapper_remembers_is_found_or_refused():
    scenario = star_env.scenario_of(POWER)
    assert memory_of(scenario, normalised) == (["0:NormalizeObservation"], True)
    assert memory_of(scenario, lambda env: wrappers.FrameStackObservation(env, 2)) == ([], True)
    assert memory_of(scenario, lambda env: Centred(env, np.zeros(21))) == (["0:Centred"], True)
    with pytest.raises(ValueError, match="cannot be stored"):
        memory_of(scenario, lambda env: Centred(env, []))


def test_an_agent_plays_with_the_statistics_that_its_wrapper_learned(tmp_path):
    kept = []

    def keeping(env):
        kept.append(wrappers.NormalizeObservation(env))
        return kept[-1]

    settings = brief(wrapper=keeping, validation_episodes=1)
    agents.train(settings, tmp_path, progress=False)
    agent = agents.load(tmp_path / "last.safetensors")
    env = sorted(kept, key=lambda one: one.obs_rms.count)[-2]  # Validation went on from its count.
    observation, _ = env.reset(seed=20_000)
    true = 0
    for _ in range(10):
        observation, reward, *_ = env.step(agent(observation))
        true += reward
    assert agent.training["validation/return"] == pytest.approx(true)
    how = {"seed": 20_000, "episodes": 1, "rounds": 10, "wrapper": keeping, "progress": False}
    assert star_bench.compare({"own": agent}, POWER, **how)["own"].mean("return") == pytest.approx(
        true
    )
    del agent.saved.network["wrapper_state"]
    with pytest.raises(ValueError, match="Train the agent again"):
        star_bench.compare({"own": agent}, POWER, **how)


def test_validation_behind_normalised_rewards_gives_the_true_return(tmp_path):
    agent = agents.train(brief(wrapper=wrappers.NormalizeReward, validation_episodes=1), tmp_path)
    true = play(agent, POWER, rounds=10)["reward"].sum()
    assert agent.training["validation/return"] == pytest.approx(true)


def test_an_agent_is_not_reused_after_a_global_of_its_wrapper_has_changed(tmp_path, monkeypatch):
    def trained_return(**how):
        training = star_bench.Training(steps=200, hyperparameters=BRIEF)
        small = {"episodes": 1, "rounds": 2, "out": tmp_path, "wrapper": constant_reward}
        star_bench.sweep([], {"elements": [2]}, POWER, train=training, **small, **how)
        return agents.load(next(tmp_path.glob("agents/ppo-*"))).training["validation/return"]

    assert trained_return() == 2
    monkeypatch.setitem(globals(), "REWARD", 5)
    assert trained_return(overwrite=True) == 10


def test_resuming_keeps_a_wrappers_state_and_the_timeouts(tmp_path, monkeypatch):
    few = {"n_envs": 1, "learning_starts": 100, "train_freq": (50, "step"), "batch_size": 64}
    few |= {"gamma": 0.9, "energy_price": 0}
    settings = tiny("td3", steps=400, hyperparameters=few, wrapper=normalised)
    agents.train(settings, tmp_path / "whole", progress=False)
    stint = StockTrainer.stint
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(StockTrainer, "stint", lambda self, i: 1 / 0 if i else stint(self, i))
        agents.train(settings, tmp_path / "broken", progress=False)
    agents.train(settings, tmp_path / "broken", resume=True, progress=False)
    assert final_state(tmp_path / "broken") == final_state(tmp_path / "whole")
    assert torch.load(tmp_path / "broken/checkpoint.pt")["trainer"]["replay"]["timeouts"].any()


def test_trainings_in_threads_are_those_in_series(tmp_path):
    def trained(name):
        agents.train(brief(seed=int(name[-1])), tmp_path / name, progress=False)
        return final_state(tmp_path / name)

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(trained, ["a0", "a1"])) == [trained("b0"), trained("b1")]


@pytest.mark.parametrize(("algorithm", "steps"), [("ppo", 1000), ("td3", 200)])
def test_a_small_budget_is_what_is_trained(tmp_path, algorithm, steps):
    own = {"env": "StarAirFL-Surface-v0", "steps": steps, "hyperparameters": {}}
    agents.train(tiny(algorithm, **own), tmp_path, progress=False)
    first, last = (agents.load(tmp_path / f"{name}.safetensors") for name in ("untrained", "last"))
    assert last.training["steps"] == steps
    learned = [name for name in last.saved.weights if "weight" in name]
    assert any((first.saved.weights[name] != last.saved.weights[name]).any() for name in learned)


def test_a_budget_is_not_rounded_silently_and_can_be_raised(tmp_path):
    with pytest.warns(IgnoredSetting, match="steps=150 becomes 200"):
        agents.train(brief(steps=150), tmp_path, progress=False)
    further = agents.train(brief(steps=400), tmp_path, resume=True, progress=False)
    assert further.training["budget"] == 400
    assert agents.load(tmp_path / "last.safetensors").training["steps"] == 400
    with pytest.raises(ValueError, match="steps is 200 here but was 400"):
        agents.train(brief(), tmp_path, resume=True)


def test_other_libraries_values_are_taken_or_refused_before_training():
    training = star_bench.Training(
        steps=np.int64(5), seeds=np.arange(2), hyperparameters={"gamma": np.float32(0.5)}
    )
    stored = json.loads(json.dumps(training.config()))
    assert (stored["steps"], stored["seeds"], stored["hyperparameters"]) == (
        5,
        [0, 1],
        {"gamma": 0.5},
    )
    hydra = OmegaConf.create(
        {"seeds": [0, 1], "hyperparameters": {"sizes": [8], "file": Path("a")}}
    )
    stored = json.loads(json.dumps(star_bench.Training(**hydra).config()))
    assert (stored["seeds"], stored["hyperparameters"]) == ([0, 1], {"sizes": [8], "file": "a"})
    with pytest.raises(ValueError, match=r"hyperparameters\.learning_rate is stored as JSON"):
        replace(training, hyperparameters={"learning_rate": lambda left: left})


@pytest.mark.parametrize(
    ("name", "env_id"),
    [("SurfacePolicy", "StarAirFL-Surface-v0"), ("StarNetPolicy", "StarAirFL-v0")],
)
def test_our_policy_classes_take_sb3s_settings_or_name_the_cause(name, env_id, tmp_path):
    def model(envs, **network):
        few = {"n_steps": 2, "batch_size": 4, "n_epochs": 1}
        return PPO(getattr(agents, name), envs, policy_kwargs=network, **few)

    envs = agents.StarVecEnv(env_id, 2)
    small = model(envs, net_arch={"vf": [5]}, optimizer_class=torch.optim.RMSprop).learn(4)
    assert small.policy.value_net.in_features == 5
    with pytest.warns(IgnoredSetting, match="actor is fixed"):
        model(envs, net_arch=[5])
    with pytest.raises(ValueError, match="norm_obs=False"):
        model(VecNormalize(envs)).learn(4)
    released = model(envs)
    released.policy_kwargs = {"net_arch": {"vf": [5]}}  # Which it ignored.
    released.save(tmp_path / "model.zip")
    assert PPO.load(tmp_path / "model.zip").policy.value_net.in_features == 64


def test_the_torch_physics_drops_the_learning_part_and_refuses_an_objective():
    env = make(reward="none")
    env.reset(seed=0)
    physics, (action,) = agents.Physics(env.scenario), random_actions(env, 1)
    now = [torch.tensor(part) for part in vars(env.channels).values()]
    reward = physics.step(physics.start(), *now, torch.tensor(action).double())[1]
    assert reward.item() == pytest.approx(env.step(action)[1])
    for name, value in {"objective": "sum-rate", "noma_users": 0, "airfl_users": 0}.items():
        with pytest.raises(ValueError, match=f"torch physics .*{name}"):
            agents.Physics(star_env.Scenario(**{name: value}))
        with pytest.raises(ValueError, match=f"star-net .*{name}"):
            TrainSettings(algorithm="star-net", keywords={name: value})
