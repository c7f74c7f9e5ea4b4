"""A user's wrapper, channel model and task, through compare and train."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from stable_baselines3 import PPO

import agents
import star_bench
import star_env
from agents.saved import Saved
from star_env.channels.models import MODELS
from star_env.physics.objectives import OBJECTIVES
from star_env.plumbing.checks import IgnoredSetting

POWER, SMALL = "StarAirFL-Power-v0", {"rounds": 6, "episodes": 2, "progress": False}
BRIEFLY = {"n_envs": 1, "n_epochs": 1, "batch_size": 200}
OWN = """
import gymnasium as gym, numpy as np, torch, star_env
open("ran", "w").close()

class Rates(gym.Wrapper):
    def step(self, action):
        observation, _, *ends, info = self.env.step(action)
        return observation, info["rates"].sum(), *ends, info

def steady(scenario, generator):
    layout = star_env.draw_layout(scenario, generator)
    cascade = np.repeat(layout.cascade[..., None], scenario.elements, -1)
    return star_env.Channels(layout.direct, cascade, layout.reflected)

points = torch.linspace(-1, 1, 80)[:, None]
data = torch.utils.data.TensorDataset(points, 2 * points)
own = {"learning_rate": 0.3, "loss": torch.nn.MSELoss()}
star_env.register_task("line", lambda: torch.nn.Linear(1, 1), data, **own)
"""


def doubled(env):
    return wrappers.TransformReward(env, lambda reward: 2 * reward)


def reshaped(env):
    choices = np.array([np.zeros(6), np.ones(6)], np.float32)
    env = wrappers.TransformAction(env, choices.__getitem__, spaces.Discrete(2))
    return wrappers.FrameStackObservation(doubled(env), 2)


class Twice(gym.Wrapper):
    def step(self, action):
        first = self.env.step(action)[1]
        observation, reward, *rest = self.env.step(action)
        return observation, 2 * (first + reward), *rest


@pytest.mark.parametrize("wrapper", [doubled, reshaped, Twice])
def test_reference_policies_play_as_ever_and_are_scored_by_the_wrapper(wrapper):
    policies = ["fast", "online", "surface-ppo"]
    plain, own = (star_bench.compare(policies, wrapper=one, **SMALL) for one in (None, wrapper))
    for name in policies:
        assert own[name].mean("return") == pytest.approx(2 * plain[name].mean("return"))
        assert own[name].metrics["env_return"] == pytest.approx(plain[name].metrics["return"])
        assert own[name].metrics["bound_ratio"] == plain[name].metrics["bound_ratio"]
    assert "not the wrapper's: fast, online, surface-ppo" in own.remarks()[0]


def test_a_function_and_an_sb3_model_see_the_wrapper_which_may_end_early():
    def short(env):
        return wrappers.TimeLimit(reshaped(env), 4)

    def first(observation):
        assert observation.shape == (2, 21)
        return 0

    model = PPO("MlpPolicy", short(gym.make(POWER)), seed=0)
    policies = {"first": first, "model": model, "zero": "zero"}
    results = star_bench.compare(policies, POWER, wrapper=short, by_round=True, **SMALL)
    assert results["first"].metrics["return"] == results["zero"].metrics["return"]
    assert not results.failures() and len(results.records(by_round=True)) == 3 * 2 * 4
    assert "2 of 2 episodes early, after a mean of 4 of 6 rounds" in results["zero"].notes[-1]


def test_a_wrappers_own_feasibility_decides_the_mark_and_ours_stays_beside_it():
    class Stricter(gym.Wrapper):
        def step(self, action):
            *outcome, info = self.env.step(action)
            return *outcome, info | {"feasible": False}

    results = star_bench.compare(["online"], wrapper=Stricter, **SMALL)
    assert (results["online"].feasible_share, results["online"].mean("feasible")) == (0, 1)
    assert "those of the environment beneath it" in results.notes[0]


def test_a_wrapper_that_learns_is_never_restarted_silently():
    def fixed(env):
        env = wrappers.NormalizeObservation(env)
        env.update_running_mean = False
        return env

    model = PPO("MlpPolicy", fixed(gym.make(POWER)), seed=0)
    assert not star_bench.compare({"x": model}, POWER, wrapper=fixed, **SMALL).failures()
    with pytest.raises(ValueError, match="cannot play as it was trained"):
        star_bench.compare({"x": model}, POWER, wrapper=wrappers.NormalizeObservation, **SMALL)
    for wrapper, warning in (
        (wrappers.NormalizeObservation, "starts afresh"),
        (wrappers.NormalizeReward, "cannot be compared"),
    ):
        with pytest.warns(UserWarning, match=warning):
            star_bench.compare({"x": lambda _: np.zeros(6)}, POWER, wrapper=wrapper, **SMALL)


def test_an_agent_trains_behind_a_wrapper_and_needs_it_again(tmp_path):
    settings = agents.TrainSettings(
        keywords={"rounds": 6},
        steps=200,
        validation_episodes=2,
        hyperparameters=BRIEFLY,
        wrapper=reshaped,
    )
    agent = agents.train(settings, tmp_path / "run", progress=False)
    results = star_bench.compare({"own": agent}, POWER, wrapper=reshaped, seed=20_000, **SMALL)
    assert results["own"].mean("return") == pytest.approx(agent.training["validation/return"])
    with pytest.raises(ValueError, match=r"trained behind the wrapper .*reshaped"):
        star_bench.compare({"own": agent}, POWER, **SMALL)
    with pytest.raises(ValueError, match="wrapper is"):
        agents.train(replace(settings, wrapper=doubled), tmp_path / "run", resume=True)
    with pytest.raises(ValueError, match="wrap the reward alone"):
        agents.train(
            agents.TrainSettings(algorithm="surface-ppo", wrapper=reshaped),
            tmp_path / "a",
        )
    priced = replace(settings, hyperparameters=BRIEFLY | {"energy_price": 0.1})
    with pytest.warns(IgnoredSetting, match="energy_price"):
        agents.train(priced, tmp_path / "b", progress=False)


@pytest.mark.parametrize(
    ("wrapper", "cause"),
    [
        (3, "must be a function"),
        (lambda env: None, "must return a wrapper"),
        (lambda env: gym.Wrapper(star_env.SafetyWrapper(env)), "five values"),
    ],
)
def test_a_bad_wrapper_is_refused(wrapper, cause):
    with pytest.raises(ValueError, match=cause):
        star_bench.compare(["fast"], wrapper=wrapper, **SMALL)


def test_files_work_on_workers_and_registered_names_say_why_not(cli, tmp_path, monkeypatch):
    (tmp_path / "own.py").write_text(OWN)
    own = "--wrapper own.py:Rates --set rounds=5 channel_model=own.py:steady task=own.py:line"
    printed = cli(f"compare --policies online --episodes 2 --workers 2 --out out {own}")
    row = star_bench.load_results("out")["online"]
    assert row.mean("return") == pytest.approx(5 * row.mean("sum_rate")) and "Metric" in printed
    assert "registers no task 'other'" in cli("compare --set task=own.py:other", fails=True)
    MODELS["mine"] = star_env.channels.models.find_model("own.py:steady")
    with pytest.raises(ValueError, match=r"FILE\.py:mine, or use one worker"):
        star_bench.compare(["online"], workers=2, channel_model="mine", **SMALL)
    MODELS.clear()
    monkeypatch.setitem(OBJECTIVES, "mine", lambda scenario, outcome: outcome.mse)
    with pytest.raises(ValueError, match=r"objective='mine' is registered in this process"):
        star_bench.compare(["zero"], workers=2, objective="mine", **SMALL)


def test_loading_an_agent_runs_no_code_that_its_scenario_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.py").write_text(OWN)
    saved = agents.load("surface-ppo").saved
    scenario = saved.scenario.replace(task="own.py:line", channel_model="own.py:steady")
    Saved(scenario, saved.network, saved.weights, saved.training).write("agent.safetensors")
    assert agents.load("agent.safetensors").scenario.task == "own.py:line"
    assert not (tmp_path / "ran").exists()
