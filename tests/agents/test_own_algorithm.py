"""A user's `train(make_env, steps, seed)`, wherever our algorithms go."""

import copy
import pickle
import runpy
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from distributed import LocalCluster
from stable_baselines3 import PPO

import agents
import baselines
import star_bench
from agents.own.agent import PYTHON, StoredPolicy
from agents.own.envs import EnvMaker
from agents.saved import Saved
from star_env import scenario_of
from star_env.plumbing.checks import IgnoredSetting
from tests.helpers import ROOT, make, play

POWER = "StarAirFL-Power-v0"
MINE = """
import os, pathlib
import numpy as np
import beside

class Constant:
    def __init__(self, size, entry):
        self.size, self.entry = size, entry
    def __call__(self, observation):
        return np.full(self.size, self.entry * beside.scale())

def train(make_env, steps, seed, entry=0.5):
    env = make_env(control="power", infeasible_penalty=1)
    with open("calls", "a") as calls:
        print(seed, file=calls)
    if pathlib.Path(f"stop-{seed}").exists():
        raise KeyboardInterrupt
    env.reset(seed=seed)
    for _ in range(steps + (seed == 7)):
        if env.step(env.action_space.sample())[2]:
            env.reset()
    if seed == 8:
        return None
    return Constant(6 // (seed != 9), entry * float(os.environ.get("ENTRY_SCALE", 1)))
"""
BRIEF = {"env": "StarAirFL-v0", "keywords": {"rounds": 3}, "steps": 2, "validation_episodes": 1}
SWEEP = {"over": {"elements": [2]}, "episodes": 1, "rounds": 3, "out": "out", "progress": False}


@pytest.fixture
def mine(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(MINE)
    Path("beside.py").write_text("def scale():\n    return 1\n")


def constant_return(entry, **keywords):
    policy = agents.from_function(lambda _: np.full(6, entry), "power")
    return play(policy, seed=10_000, rounds=3, **keywords)["reward"].sum()


def calls():
    made = Path("calls").read_text().split()
    Path("calls").write_text("")
    return made


def test_the_environments_share_a_budget_and_never_play_an_evaluation_episode():
    make_env = EnvMaker(scenario_of(POWER, rounds=2), None, steps=11, seed=0)
    env, envs = make_env(), make_env(num_envs=4)
    evaluated = [make(POWER, rounds=2).reset(seed=10_000 + i)[0] for i in range(4)]
    seen = [env.unwrapped.reset(seed=10_000)[0], *envs.reset(seed=10_000)[0]]
    assert not any(np.array_equal(one, other) for one in seen for other in evaluated)
    np.testing.assert_array_equal(seen[0], seen[1])
    for _ in range(3):  # The third only resets.
        envs.step(envs.action_space.sample())
    twin = copy.deepcopy(env)
    for one in (env, twin, env):
        one.step(env.action_space.sample())
    with pytest.raises(RuntimeError, match="budget of 11 steps is spent"):
        twin.step(env.action_space.sample())
    with pytest.raises(ValueError, match=r"must keep the spaces.* noma_users is 1"):
        make_env(noma_users=1)
    with pytest.raises(RuntimeError, match="num_envs"):
        pickle.dumps(env)


def test_unseeded_episodes_follow_from_the_training_seed():
    makers = [EnvMaker(scenario_of(POWER), None, steps=1, seed=seed) for seed in (0, 0, 1)]
    first, again, other = ([one().reset()[0], one(2).reset()[0]] for one in makers)
    np.testing.assert_equal(first, again)
    assert not any(map(np.array_equal, first, other))


def test_its_policy_is_stored_whole_and_loads_only_on_trust(mine, cli):
    line = "train --algorithm mine.py:train --env StarAirFL-v0 --set rounds=3 --steps 5 --out run"
    assert "code:run" in cli(line, "--validation-episodes", 1, "--tune", "entry=0.25")
    cli("train --resume --out run")
    assert calls() == ["0"]
    assert "budget of 5" in cli(line, "--seed", 7, "--overwrite", fails=True)
    assert "must take (make_env, steps, seed, rate)" in cli(line, "--tune", "rate=1", fails=True)
    Path("mine.py").write_text("import absent")
    assert "mine.py:train cannot be loaded" in cli(line, "--overwrite", fails=True)
    Path("mine.py").unlink()
    Path("beside.py").write_text("def scale():\n    return -1\n")

    with pytest.raises(ValueError, match="runs code"):
        agents.load("run")
    agent = agents.load("run", trust=True)
    assert (agent.control, agent.training["steps"], agent.aids) == ("power", 5, ["shaped reward"])
    assert b"beside.py" in agent.saved.weights["pickle"].tobytes()
    assert play(agent, seed=10_000, rounds=3)["reward"].sum() == constant_return(0.25)


class Undeclared(baselines.Policy):
    def __call__(self, observation):
        return np.zeros(6)


@pytest.mark.parametrize(
    ("returned", "control"),
    [
        (lambda env: Undeclared(), "power"),
        (lambda env: Undeclared, "power"),
        (lambda env: lambda _: 0 * env.action_space.sample(), "power"),
        (lambda env: PPO("MlpPolicy", env, n_steps=2, batch_size=2).learn(2), "power"),
        (lambda env: "surface-ppo", "surface"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*played no step")
def test_it_may_return_any_policy(tmp_path, returned, control):
    settings = agents.TrainSettings(
        algorithm=lambda make_env, steps, seed: returned(make_env(control="power")),
        **BRIEF,
    )
    agent = agents.train(settings, tmp_path)
    assert agent.control == control
    assert play(agent, rounds=3)["reward"].sum() == pytest.approx(
        agent.training["validation/return"]
    )


def test_a_scripts_function_takes_its_neighbours_along(mine, monkeypatch, tmp_path):
    """As on a worker, the function is there and its module is not."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "beside", raising=False)
    train = runpy.run_path("mine.py")["train"]
    agents.train(agents.TrainSettings(algorithm=train, **BRIEF), "run")
    del sys.modules["beside"]
    Path("beside.py").unlink()
    played = play(agents.load("run", trust=True), seed=10_000, rounds=3)
    assert played["reward"].sum() == constant_return(0.5)


def test_settings_without_effect_are_named(tmp_path):
    own = {"algorithm": lambda make_env, steps, seed: Undeclared, **BRIEF, "env": POWER}
    with pytest.warns(IgnoredSetting, match="Omit validations"):
        settings = agents.TrainSettings(**own, validations=5)
    with pytest.warns(IgnoredSetting, match="played no step through make_env"):
        agents.train(settings, tmp_path)


@pytest.mark.parametrize("name", ["code-1", "code-sb3-1"])
def test_a_stored_policy_plays_as_it_did(name):
    saved = Saved.read(ROOT / f"tests/stored/{name}.safetensors")
    with pytest.raises(ValueError, match=r"holds code for Python 3\.0"):
        StoredPolicy(replace(saved, network={"python": "3.0"}))
    if saved.network["python"] not in (None, PYTHON):
        pytest.skip(f"holds code for Python {saved.network['python']}")
    played = play(StoredPolicy(saved), rounds=3)
    assert played["reward"].sum() == pytest.approx(saved.training["validation/return"], rel=1e-4)


def test_the_suite_trains_it_on_each_task_and_seed(mine):
    training = star_bench.Training("mine.py:train", steps=4, seeds=[0, 1])
    entry = star_bench.suite(train=training, tasks=["surface"], episodes=1, out="out")
    policy = agents.from_function(lambda _: np.full(6, 0.5), "power")
    true = play(policy, "StarAirFL-Surface-v0", seed=10_000)["reward"].sum()
    rows = entry.played["surface"].rows
    assert [(row.control, row.training["steps"]) for row in rows] == [("power", 4)] * 2
    assert rows[1].mean("return") == pytest.approx(true)


@pytest.fixture(params=["here", "workers", "dask"])
def place(request):
    if request.param != "dask":
        yield {"workers": 1 if request.param == "here" else 2}
        return
    loopback = dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0")
    loopback |= {"host": "127.0.0.1", "protocol": "tcp"}
    with LocalCluster(n_workers=1, processes=False, **loopback) as cluster:
        yield {"scheduler": cluster.scheduler_address}


def test_a_run_that_fails_is_named_and_the_others_go_on(mine, place):
    training = star_bench.Training("mine.py:train", steps=np.int64(4), seeds=range(6, 10))
    with pytest.warns(RuntimeWarning, match="budget of 4 steps"):
        (results,) = star_bench.sweep([], train=training, **SWEEP, **place).results
    assert results["mine.py:train, seed 6"].metrics["return"] == [constant_return(0.5, elements=2)]
    overspent, empty, raised = results.failures()
    assert "mine.py:train failed" in overspent and "(mine.py, line 20)" in overspent
    assert "mine.py:train returned no policy" in empty
    assert "mine.py:train failed: ZeroDivisionError" in raised


def test_its_agents_are_reused_only_on_the_users_word(mine, monkeypatch):
    def returned(**how):
        training = star_bench.Training("mine.py:train", steps=1, seeds=[0, 1])
        (results,) = star_bench.sweep([], train=training, **SWEEP, **how).results
        return results["mine.py:train, seed 0"].mean("return")

    Path("stop-1").touch()
    with pytest.raises(KeyboardInterrupt):
        returned()
    Path("stop-1").unlink()
    with pytest.raises(FileExistsError, match="--resume"):
        returned()
    assert returned(resume=True) == constant_return(0.5, elements=2)
    assert calls() == ["0", "1", "1"]

    monkeypatch.setenv("ENTRY_SCALE", "-1")
    with pytest.warns(IgnoredSetting, match="trained again"):
        assert returned() == constant_return(-0.5, elements=2)
    monkeypatch.setenv("ENTRY_SCALE", "0")
    assert returned(overwrite=True) == constant_return(0, elements=2)
