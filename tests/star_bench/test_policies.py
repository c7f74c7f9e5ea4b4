"""Every kind of policy has one way in, and earns the same wherever it is played."""

import re
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import agents
import baselines
import star_bench
from agents.catalogue import SHIPPED_AGENTS
from star_bench.comparison import prepare
from star_bench.policies import as_policy, named, parse
from star_bench.report.names import legend_names
from star_bench.report.tables import cells
from star_bench.suites.tasks import SUITE
from tests.helpers import SEED, play

pytestmark = pytest.mark.usefixtures("undrawn")

TASK = "fixed-order"
ENV = SUITE[TASK].env
ONE = {"episodes": 1, "seed": SEED, "progress": False}
OWN = """
import baselines, numpy as np

def act(observation):
    return np.tanh(observation[:46])

class Steady(baselines.Policy):
    def __init__(self, level=0):
        self.level = level

    def reset(self, env):
        self.shape = env.action_space.shape

    def __call__(self, observation):
        return np.full(self.shape, self.level)
"""


@pytest.fixture(scope="module")
def kinds(tmp_path_factory):
    """For each kind, its source and the return that a plain loop gets from it."""
    folder = tmp_path_factory.mktemp("kinds")
    (folder / "own.py").write_text(OWN)
    envs = VecNormalize(agents.StarVecEnv(ENV, 1, control="power"))
    model = PPO("MlpPolicy", envs, n_steps=8, batch_size=8, policy_kwargs={"net_arch": [4]}, seed=0)
    model.learn(8).save(folder / "model.zip")
    envs.save(folder / "vecnormalize.pkl")
    agents.load("surface-ppo").saved.write(folder / "agent.safetensors")
    env = gym.make(ENV)
    env.reset(seed=SEED)
    planner = baselines.make_policy("no-ris", solver="fast")
    planner.reset(env)
    planner.save(folder / "plan.npz")
    sources = {
        "name": "random:seed=3",
        "shipped agent": "surface-ppo",
        "agent's folder": str(folder),
        "agent": agents.load(folder),
        "plan": str(folder / "plan.npz"),
        "function in a file": f"{folder}/own.py:act",
        "class in a file": f"{folder}/own.py:Steady:level=0.5",
        "Policy": baselines.make_policy("zero", control="surface"),
        "function": lambda observation: np.sin(observation[:46]),
        "SB3 model": model,
        "from_sb3": agents.from_sb3(model),
        "SB3 file": f"sb3:{folder}/model.zip",
    }
    return sources, [play(as_policy(one), ENV)["reward"].sum() for one in sources.values()]


def compared(sources, **settings):
    return star_bench.compare(sources, ENV, **settings)


def swept(sources, **settings):
    return star_bench.sweep(sources, {"elements": [20]}, ENV, **settings).results[0]


def scored(sources, **settings):
    return star_bench.suite(list(sources.values()), tasks=[TASK], **settings).played[TASK]


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("command", [compared, swept, scored])
def test_every_kind_of_policy_through_every_command(kinds, command, workers):
    sources, expected = kinds
    rows = command(sources, workers=workers, **ONE).rows[: len(sources)]
    assert [row.mean("return") for row in rows] == pytest.approx(expected, rel=1e-5)
    assert [row.training_steps for row in rows[-4:]] == [None, 8, 8, 8]


@pytest.fixture
def own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.py").write_text(OWN)


def test_a_class_that_declares_no_control_is_warned_of_and_takes_one(own, cli):
    settings = {"env": "StarAirFL-Power-v0", "rounds": 3, **ONE}
    with pytest.warns(UserWarning, match="declares no control.*:control=power"):
        assert star_bench.compare(["own.py:Steady"], **settings).rows[0].control == "full"
    printed = cli(
        "compare --policies a=own.py:Steady:control=power,b=zero:control=power,zero --episodes 1",
        *("--workers", 1, "--out", "out", "--set", "rounds=3"),
    )
    results = star_bench.load_results("out")
    assert results["a"].metrics["return"] == results["b"].metrics["return"]
    assert re.search(r"\n ?a +power .*\n ?b +power .*\n ?zero +full ", printed)


def test_names_and_options_are_told_from_paths(own, tmp_path):
    (tmp_path / "lr=1").mkdir()
    entries = ["lr=1:effort=4", "Mine=lr=1", "w/o RIS=no-ris:solver=fast", "M=20=own.py:act"]
    assert named(entries) == {
        "lr=1:effort=4": "lr=1:effort=4",
        "Mine": "lr=1",
        "w/o RIS": "no-ris:solver=fast",
        "M=20": "own.py:act",
    }
    assert parse(entries[0]) == ("agent", "lr=1", {"effort": 4})
    specs = ["no-ris", "no-ris:solver=fast", "random-ris:solver=fast", "Mine"]
    words = ["No surface", "No surface (solver=fast)", "Random phases", "Mine"]
    assert [*legend_names(specs).values()] == words


def test_matched_stands_beside_what_may_have_learned_and_moves_no_row(tmp_path):
    settings = {"rounds": 3, **ONE}
    results = star_bench.compare(["surface-ppo", "zero"], **settings)
    assert [row.name for row in results.rows] == ["surface-ppo", "zero", "noise-free FL"]
    assert len(results.records()) == 3
    assert [line[0] for line in cells(results)[1:]][2:] == ["matched", "noise-free FL"]
    expected = play("matched", rounds=3)["reward"].sum()
    assert results["matched"].mean("return") == pytest.approx(expected)
    results.save(tmp_path / "results.json")
    assert star_bench.load_results(tmp_path).shown == results.shown
    for policies in (["zero"], ["surface-ppo", "Rule=matched"]):
        assert star_bench.compare(policies, **settings).references == []


def test_a_wrapper_that_matched_cannot_play_behind_costs_nothing_else():
    def only_full(env):
        return gym.wrappers.TransformObservation(env, lambda seen: seen[[0, 200]], None)

    results = star_bench.compare({"x": lambda _: np.zeros(46)}, wrapper=only_full, rounds=3, **ONE)
    assert not results.failures() and "matched is left out" in results.remarks()[1]


@pytest.mark.parametrize(("outer", "inner"), [(1, 1), (1, 2), (2, 1)])
def test_a_policy_may_itself_compare(outer, inner):
    def asks(_):
        played = star_bench.compare(["zero"], rounds=1, workers=inner, **ONE)
        return np.zeros(46) * played["zero"].mean("return")

    results = star_bench.compare({"asks": asks, "zero": "zero"}, rounds=2, workers=outer, **ONE)
    assert results["asks"].metrics["return"] == results["zero"].metrics["return"]


def test_of_a_name_with_several_files_the_one_that_plays_is_stored_and_shown(own, monkeypatch):
    def write(name, budget):
        saved = agents.load(name).saved
        training = saved.training | {"steps": 10, "budget": budget}
        replace(saved, training=training).write(f"{budget}.weights")

    def shown(effort, elements):
        spec = f"star-net+search:effort={effort}"
        results = star_bench.compare([spec], rounds=2, elements=elements, store="store", **ONE)
        header, line, *_ = cells(results)
        assert line[0] == spec
        return line[header.index("Training steps")], len(list(Path("store").glob("*.json")))

    write("star-net", 1000)
    write("star-net", 2000)
    files = [Path("1000.weights"), Path("2000.weights")]
    two = {"files": files, "pick": lambda scenario: files[scenario.elements > 4]}
    shipped = replace(SHIPPED_AGENTS["star-net+search"], **two)
    monkeypatch.setitem(SHIPPED_AGENTS, "star-net+search", shipped)
    assert shown(effort=1, elements=4) == ("1,000", 3)  # With matched and noise-free FL.
    assert shown(effort=1, elements=8) == shown(effort=1, elements=8) == ("2,000", 6)
    assert shown(effort=2, elements=8) == ("2,000", 7)
    write("star-net-mobile", 2000)
    assert shown(effort=2, elements=8) == ("2,000", 8)


def test_a_folder_that_is_called_like_a_shipped_agent_is_not_mistaken_for_it(own):
    agents.load("surface-ppo").saved.write("star-net/agent.safetensors")
    policies = {"path": Path("star-net"), "text": "./star-net", "name": "star-net"}
    with pytest.warns(UserWarning, match=r"write \./star-net"):
        rows = star_bench.compare(policies, rounds=2, **ONE).rows
    assert [row.solver for row in rows[:3]] == ["surface-ppo", "surface-ppo", "star-net"]
    assert "not your folder" in rows[2].notes[0] and "folder" not in str(rows[0].notes)
    swept = star_bench.sweep([Path("star-net")], {"rounds": [2]}, **ONE)
    assert swept.results[0].rows[0].solver == "surface-ppo"


@pytest.mark.parametrize(
    ("spec", "file", "advice"),
    [
        ("surface-q:effort=0", "surface-q/seed-0/agent.safetensors", "./surface-q/seed-0."),
        ("Ours=surface-ppo", "surface-ppo/checkpoint.pt", "./surface-ppo."),
        ("zero", "zero/agent.safetensors", "./zero."),
    ],
)
def test_no_run_is_passed_over_without_a_word(own, spec, file, advice):
    Path(file).parent.mkdir(parents=True)
    Path(file).touch()
    with pytest.warns(UserWarning, match=re.escape(f"write {advice}")):
        prepare([spec], ENV, episodes=1, seed=0, keywords={"rounds": 2})


@pytest.mark.parametrize("target", ["online", "C:\\me\\own.py:Net", "sb3:C:/model.zip", "runs/a"])
@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("C:\\me\\weights.pt", "C:\\me\\weights.pt"),
        ("cuda:0", "cuda:0"),
        ("other.py:build", "other.py:build"),
        ("10..30:10", [10, 20, 30]),
        ('{"a": 1, "b": {"c": "d:e=f"}}', {"a": 1, "b": {"c": "d:e=f"}}),
        ('"online:effort=2"', "online:effort=2"),
    ],
)
def test_an_options_value_may_hold_colons(target, text, value):
    spec = parse(f"{target}:first={text}:second={text}")
    assert spec.target == target.removeprefix("sb3:")
    assert spec.options == {"first": value, "second": value}


@pytest.mark.parametrize("spec", ["online:fast", "online:fast:effort=2", "own.py:Net:fast"])
def test_an_option_without_a_value_is_named(spec):
    with pytest.raises(ValueError, match="Expected key=value, not 'fast'"):
        parse(spec)
