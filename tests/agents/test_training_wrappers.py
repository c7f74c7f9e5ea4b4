"""An agent plays behind a user's wrapper as it was trained there."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers

import agents
import star_bench
import star_env
from agents.stock.trainer import StockTrainer
from agents.wrapper_state import memory_of
from agents.wrapping import for_agents
from tests.agents.small_runs import BRIEF, POWER, brief, final_state, tiny
from tests.helpers import play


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
    iteration = StockTrainer.iteration
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(StockTrainer, "iteration", lambda self, i: 1 / 0 if i else iteration(self, i))
        agents.train(settings, tmp_path / "broken", progress=False)
    agents.train(settings, tmp_path / "broken", resume=True, progress=False)
    assert final_state(tmp_path / "broken") == final_state(tmp_path / "whole")
    assert torch.load(tmp_path / "broken/checkpoint.pt")["trainer"]["replay"]["timeouts"].any()


def test_an_agents_actions_span_a_part_of_a_box_with_open_ends():
    low = np.array([-np.inf, 0, 1, 2, -np.inf, -np.inf, 3], np.float32)
    high = np.array([np.inf, np.inf, np.inf, np.inf, 0, -5, 9], np.float32)
    env = wrappers.TransformAction(star_env.StarAirFLEnv(), None, gym.spaces.Box(low, high))
    given = for_agents(env).action
    assert given(-np.ones(7)).tolist() == [-1, 0, 1, 2, -1, -7, 3]
    assert given(np.ones(7)).tolist() == [1, 1, 3, 4, 0, -5, 9]
