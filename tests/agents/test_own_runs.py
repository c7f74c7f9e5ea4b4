"""A run of a user's algorithm: its reports and scenarios, and that no other run changes it."""

import copy
import csv
import errno
import random
import re
import sys
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import agents
import baselines
import star_env
from agents.legacy.pickles import loads_of_other_release
from agents.own.envs import EnvMaker
from agents.own.pickling import dumps
from star_bench.run.jobs import Runner
from star_bench.run.training_jobs import train_all
from star_env.plumbing.checks import IgnoredSetting
from tests.helpers import ROOT, make, play

POWER = "StarAirFL-Power-v0"
BRIEF = {"env": POWER, "keywords": {"rounds": 3}, "steps": 12, "validation_episodes": 1}
WITH_GLOBALS = """
import numpy as np
weights, exploration = None, 1.0

class Actor:
    made = 0
    def __call__(self, observation):
        return weights * exploration + Actor.made / 100

def train(make_env, steps, seed):
    global weights, exploration
    env = make_env()
    env.reset()
    weights = np.full(6, seed / 10)
    env.step(weights)
    exploration /= 2
    Actor.made += 1
    return Actor()
"""


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def constant(entry):
    return lambda _: np.full(6, entry)


def true_return(entry):
    return play(agents.from_function(constant(entry)), POWER, rounds=3)["reward"].sum()


def stepped(env, steps=1):
    env.reset()
    for _ in range(steps):
        env.step(env.action_space.sample())
    return env


def trained(algorithm, out="run", overwrite=False, **changes):
    settings = agents.TrainSettings(algorithm=algorithm, **BRIEF | changes)
    return agents.train(settings, out, overwrite=overwrite)


@pytest.mark.parametrize("together", [False, True])
@pytest.mark.parametrize("source", ["file", "notebook"])
def test_a_run_equals_the_same_run_alone(monkeypatch, source, together):
    if source == "file":
        Path("mine.py").write_text(WITH_GLOBALS)
        algorithm = "mine.py:train"
    else:
        monkeypatch.setitem(sys.modules, "__main__", notebook := ModuleType("__main__"))
        exec(WITH_GLOBALS, vars(notebook))
        algorithm = notebook.train
    runs = {
        Path(str(n)): agents.TrainSettings(algorithm=algorithm, seed=n, **BRIEF) for n in (1, 2)
    }
    if together:
        train_all(runs, Runner(workers=1), resume=False)
    else:
        for folder, settings in runs.items():
            agents.train(settings, folder)
    side_by_side = [agents.load(folder, trust=True) for folder in runs]
    side_by_side += copy.deepcopy(side_by_side)
    assert [agent(None)[0] for agent in side_by_side] == pytest.approx([0.06, 0.11] * 2)
    if source == "notebook":
        assert notebook.Actor.__call__.__globals__ is vars(notebook)


@pytest.mark.filterwarnings("error::star_env.plumbing.checks.IgnoredSetting")
def test_a_global_that_a_run_changed_in_place_is_named():
    notebook = {"__name__": "__main__", "replay": [], "stepped": stepped, "policy": constant(0)}
    body = "stepped(make_env()); replay.append(seed); return policy"
    exec(f"def train(make_env, steps, seed): {body}", notebook)
    trained(notebook["train"])
    with pytest.warns(IgnoredSetting, match="changed the global replay in place"):
        trained(notebook["train"], "again")
    trained(lambda make_env, steps, seed: stepped(make_env()) and constant(0), "unrelated")


def test_reports_give_the_curve_and_the_best_checkpoint(capsys):
    entries = sorted([-0.9, 0.0, 0.5], key=true_return)
    entries = [entries[0], entries[2], entries[1]]
    told = []

    def train(make_env, steps, seed, report):
        unreported = random.getstate()
        for entry in entries[:2]:
            told.append(report(constant(entry)))
            stepped(make_env(), 3)
        assert random.getstate() == unreported
        return constant(entries[2])

    agent = trained(train, steps=6)
    returns = pytest.approx([true_return(entry) for entry in entries])
    rows = list(csv.DictReader(Path("run/progress.csv").read_text().splitlines()))
    assert [row["steps"] for row in rows] == ["0", "3", "6"]
    assert [float(row["validation/return"]) for row in rows] == returns
    assert [*told, true_return(entries[2])] == returns
    events = EventAccumulator("run/tensorboard").Reload().Scalars("validation/return")
    assert [event.value for event in events] == returns
    files = [f"run/{name}.safetensors" for name in ("untrained", "agent", "last")]
    assert [agents.load(file, trust=True)(None)[0] for file in files] == entries
    assert agent.training["steps"] == 3
    assert capsys.readouterr().err.count("steps: return") == 3


def test_a_run_that_fails_keeps_its_best_report_and_is_not_taken_for_finished():
    def train(make_env, steps, seed, report):
        stepped(make_env())
        report(constant(0.5))
        assert Path("mended").exists()

    with pytest.raises(ValueError, match=r"AssertionError.* best policy that it reported is run"):
        trained(train)
    Path("mended").touch()
    settings = agents.TrainSettings(algorithm=train, **BRIEF)
    assert agents.train(settings, "run", resume=True)(None)[0] == 0.5
    assert not Path("run/.unfinished").exists() and not Path("run/successor").exists()


def test_other_scenarios_count_in_the_budget_and_are_recorded():
    def train(make_env, steps, seed):
        env = stepped(make_env(noise_dbm=-75))
        for rate in np.linspace(0.1, 0.9, 9):
            env.unwrapped.scenario = env.unwrapped.scenario.replace(min_rate=rate)
            stepped(env)
        env.unwrapped.try_actions(np.zeros((5, 6)))
        envs = make_env(2, autoreset_mode="SameStep", rounds=1)
        envs.reset()
        assert "final_obs" in envs.step(envs.action_space.sample())[4]
        with pytest.raises(RuntimeError, match="budget of 12 steps is spent"):
            stepped(make_env(scenario=env.unwrapped.scenario))
        return constant(0.5)

    agent = trained(train)
    assert agent.training["scenarios"] == {
        "noise_dbm": [-75, -70],
        "min_rate": {"least": 0.1, "most": 1},
        "rounds": [3, 1],
    }
    assert (agent.training["steps"], agent.training["tried_actions"]) == (12, 5)
    assert agent.aids == ["other scenarios", "tried actions"]
    assert agent.training["validation/return"] == pytest.approx(true_return(0.5))


@pytest.mark.filterwarnings("ignore:.*is cut into")
def test_training_cannot_reach_held_out_episodes():
    env = make(POWER, rounds=12)
    env.reset(seed=0)
    star_env.save_channels("trace.npz", env.episode_channels())
    task = star_env.scenario_of(POWER, rounds=3, channel_file="trace.npz", channel_episodes=[0, 1])
    make_env = EnvMaker(task, None, steps=9, seed=0)
    stepped(make_env(channel_episodes=[1]))
    stepped(make_env(channel_file=None))
    for keywords in ({"channel_episodes": [2]}, {"rounds": 6}):
        with pytest.raises(ValueError, match="held-out"):
            make_env(**keywords)
    env = make_env()
    env.unwrapped.scenario = task.replace(channel_episodes=None)
    with pytest.raises(ValueError, match="held-out"):
        env.reset()


def test_of_two_controls_the_policy_gets_the_one_that_it_fits():
    def train(make_env, steps, seed, other):
        stepped(make_env(control="power"), 2)
        stepped(make_env(control=other))
        return constant(0.5)

    agent = trained(train, hyperparameters={"other": "full"})
    assert (agent.control, agent.training["controls"]) == ("power", {"power": 2, "full": 1})
    with pytest.warns(IgnoredSetting, match="level and power.* through 'power'"):
        assert trained(train, "both", hyperparameters={"other": "level"}).control == "power"


@pytest.mark.parametrize("full_at", ["agent.safetensors", "progress.csv"])
def test_a_full_disk_is_named_and_leaves_the_old_agent(monkeypatch, full_at):
    def train(make_env, steps, seed):
        return stepped(make_env()) and constant(seed / 10)

    trained(train, seed=1)
    open_file = Path.open

    def open_on_full_disk(path, mode="r", *arguments, **keywords):
        if "w" in mode and path.name.endswith(full_at):
            raise OSError(errno.ENOSPC, "No space left on device")
        return open_file(path, mode, *arguments, **keywords)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", open_on_full_disk)
        with pytest.raises(OSError, match=rf"No space left.*[/\\]{re.escape(full_at)}"):
            trained(train, seed=2, overwrite=True)
    assert agents.load("run", trust=True)(None)[0] == 0.1
    assert trained(train, seed=2, overwrite=True)(None)[0] == 0.2
    names = {path.name for path in Path("run").glob("[!.]*")}
    assert names == {"agent.safetensors", "config.json", "progress.csv", "tensorboard"}


def test_a_solver_that_an_earlier_release_stored_in_mid_episode_plays():
    """A function calls it, and so never resets it."""
    agent = agents.load(ROOT / "tests/stored/code-solver-1.safetensors", trust=True)
    assert b"baselines.fast.situation" in agent.saved.weights["pickle"].tobytes()
    played = play(agent, "StarAirFL-Dynamic-v0", rounds=3, elements=4)
    assert played["reward"].sum() == pytest.approx(agent.training["validation/return"], rel=0.05)


def test_an_environment_in_another_releases_policy_is_made_anew():
    env = stepped(make(POWER, rounds=3))
    pickled = dumps(env).replace(b"star_env.physics.state", b"star_env.physics.stale")
    opened = loads_of_other_release(pickled, env.scenario)
    np.testing.assert_array_equal(opened.reset(seed=1)[0], env.reset(seed=1)[0])
    public = [getattr(star_env, name) for name in star_env.__all__]
    classes = [one for one in public if isinstance(one, type)]
    assert loads_of_other_release(dumps(classes), env.scenario) == classes


def test_a_users_policy_of_another_release_is_not_built_again_for_its_modules_name():
    module = {"__name__": "agents_of_mine", "Policy": baselines.Policy}
    source = """
class Mine(Policy):
    def __init__(self, layers):
        self.layers = len(layers)

    def __call__(self, observation):
        return self.layers
"""
    exec(source, module)
    pickled = dumps(module["Mine"]([64, 64]))
    assert loads_of_other_release(pickled, star_env.Scenario())(None) == 2
