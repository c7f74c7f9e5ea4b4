"""A reported number is the true one, whatever a policy does and wherever it is played."""

import copy
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import agents
import baselines
import star_bench
import star_env
from agents.training.held_out import training_marks
from star_bench.play import stopwatch
from star_bench.report import fonts
from star_bench.report.latex import latex
from star_bench.report.page import write_report
from star_bench.report.tables import caption, cells
from star_env.plumbing.checks import IgnoredSetting
from tests.helpers import make, play

SMALL = {"episodes": 3, "rounds": 3, "progress": False}


def returns(policy, **settings):
    return star_bench.compare({"x": policy}, **SMALL | settings)["x"].metrics["return"]


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        local_directory=tmp_path_factory.mktemp("dask"),
    ) as cluster:
        yield cluster.scheduler_address


def save_episodes(path, count, first=0):
    env, episodes = make(rounds=3), []
    for seed in range(first, first + count):
        env.reset(seed=seed)
        episodes.append(env.episode_channels())
    star_env.save_channels(path, episodes)
    return [play("zero", rounds=3, seed=first + i)["reward"].sum() for i in range(count)]


def test_each_episode_of_a_file_is_played_once(tmp_path):
    expected = save_episodes(tmp_path / "site.npz", 3)
    with pytest.warns(IgnoredSetting, match="holds 3 of the 20"):
        results = star_bench.compare(
            ["zero"], episodes=20, rounds=3, channel_file=tmp_path / "site.npz"
        )
    assert sorted(results["zero"].metrics["return"]) == pytest.approx(sorted(expected))
    assert "site.npz" in caption(results)
    assert "holds 3" in results.remarks()[0]


@pytest.mark.filterwarnings("ignore:.*holds . of the")
def test_an_agent_is_scored_on_held_out_episodes_or_warned_of(tmp_path):
    file = tmp_path / "site.npz"
    expected = save_episodes(file, 5)
    saved = agents.load("star-net").saved
    scenario = saved.scenario.replace(rounds=3, channel_file=file, channel_episodes="training")
    replace(saved, scenario=scenario, marks=training_marks(scenario)).write(tmp_path / "agent")
    policies = {"agent": tmp_path / "agent", "zero": "zero"}
    settings = SMALL | {"episodes": 5, "channel_file": file}
    results = star_bench.compare(policies, **settings)
    assert results["zero"].metrics["return"] == pytest.approx(expected[4:])
    assert "held out" in results.notes[0] and not results["agent"].notes
    with pytest.warns(UserWarning, match="agent trained on 1 of these 2 episodes"):
        star_bench.compare(policies, channel_episodes=[2, 3], **settings)


def test_files_that_are_saved_during_a_run_change_nothing(tmp_path):
    code, weights = tmp_path / "own.py", tmp_path / "agent"
    code.write_text("import numpy\ndef act(_): return numpy.zeros(46)")
    agents.load("star-net").saved.write(weights)

    def saves(_):
        code.write_text("import numpy\ndef act(_): return numpy.ones(46)")
        agents.load("star-net-mobile").saved.write(weights)
        return np.zeros(46)

    policies = {"saves": saves, "code": f"{code}:act", "weights": weights, "old": "star-net"}
    saving, coded, read, old, _ = star_bench.compare(policies, **SMALL).rows
    assert coded.metrics["return"] == saving.metrics["return"]
    assert read.metrics["return"] == old.metrics["return"]


def test_a_policy_file_is_played_as_it_is_now_with_the_modules_beside_it(cli, tmp_path, undrawn):
    (tmp_path / "own").mkdir()
    (tmp_path / "own/beside.py").write_text("import numpy\nACTION = numpy.load('w.npy')")
    (tmp_path / "own/net.py").write_text("def act(_):\n    import beside\n    return beside.ACTION")
    for level in (0, -1):
        np.save("w.npy", np.full(46, level))
        cli("compare --policies own/net.py:act --episodes 3 --workers 1 --set rounds=3 --out out")
        stored = star_bench.load_results("out").rows[0].metrics["return"]
        assert stored == returns(lambda _, level=level: np.full(46, level))


@pytest.mark.parametrize("where", ["here", "workers", "cluster"])
def test_the_module_beside_a_wrapper_is_read_again(tmp_path, request, where):
    (tmp_path / "paid.py").write_text(
        "import gymnasium as gym, wage\n"
        "def paid(env): return gym.wrappers.TransformReward(env, lambda _: wage.WAGE)"
    )
    settings = {"wrapper": f"{tmp_path}/paid.py:paid", "store": tmp_path}
    settings["workers"] = 2 if where == "workers" else 1
    settings["scheduler"] = request.getfixturevalue("scheduler") if where == "cluster" else None
    for wage in (1, 2):
        (tmp_path / "wage.py").write_text(f"WAGE = {wage}")
        assert returns("zero", **settings) == [3 * wage] * 3


OWN_POLICY = """
import os, pathlib, numpy as np

def act(observation):
    started = pathlib.Path(__file__).with_name("started")
    if observation[-2] == 1:
        with started.open("a") as log:
            log.write("x")
        if len(started.read_text()) == 3:
            os.kill(os.getpid(), 9)
    return np.tanh(observation[:46])
"""


def test_a_cluster_gives_the_serial_results_though_a_worker_is_killed(
    tmp_path, cli, undrawn, scheduler
):
    (tmp_path / "mine.py").write_text(OWN_POLICY)
    own = f"{tmp_path}/mine.py:act"
    cli(f"compare --episodes 6 --set rounds=3 --out out --policies {own} --scheduler {scheduler}")
    assert len((tmp_path / "started").read_text()) > 6
    assert star_bench.load_results("out")[own].metrics["return"] == returns(own, episodes=6)


class Meddler(baselines.Policy):
    def __init__(self, meddle):
        self.meddle = meddle

    def reset(self, env):
        self.env = env
        self.meddle(env)

    def __call__(self, observation):
        shown = star_env.read_observation(self.env.scenario, observation).channels
        np.testing.assert_allclose(self.env.unwrapped.channels.direct, shown.direct, rtol=1e-4)
        return np.zeros(46)


@pytest.mark.parametrize(
    ("meddle", "causal"),
    [
        (lambda env: env.channels, True),
        (lambda env: env.reset(seed=0), True),
        (lambda env: (env.reset(seed=0), env.step(np.ones(46)), env.episode_channels()), True),
        (lambda env: env.step(np.ones(46)), False),
        (lambda env: copy.deepcopy(env).step(np.ones(46)), False),
        (lambda env: baselines.make_policy("fast").reset(env), False),
    ],
)
def test_a_policy_is_labelled_by_what_it_did_and_disturbs_nothing(meddle, causal):
    results = star_bench.compare({"x": Meddler(meddle), "zero": "zero"}, **SMALL)
    assert results["x"].metrics["return"] == results["zero"].metrics["return"]
    assert results["x"].causal is causal


def test_results_do_not_depend_on_the_workers(tmp_path, monkeypatch):
    generator = np.random.default_rng(0)

    def noisy(_):
        return generator.uniform(-1, 1, 46) * np.random.rand()  # noqa: NPY002

    assert returns(noisy) == returns(noisy, workers=2)
    for first in (0, 5):
        (tmp_path / str(first)).mkdir()
        monkeypatch.chdir(tmp_path / str(first))
        expected = save_episodes("site.npz", 3, first)
        assert sorted(returns("zero", workers=2, channel_file="site.npz")) == pytest.approx(
            sorted(expected)
        )


@pytest.mark.parametrize(("tick", "share", "expected"), [(0.0156, 1, 1e-3), (1e-7, 0.5, 5e-4)])
def test_decision_times_on_a_coarse_clock_and_on_a_shared_core(monkeypatch, tick, share, expected):
    now = [0.0]
    clocks = {"perf_counter": lambda: now[0], "thread_time": lambda: now[0] * share // tick * tick}
    monkeypatch.setattr(stopwatch, "time", SimpleNamespace(**clocks))
    monkeypatch.setattr(stopwatch, "_tick", lambda: tick)
    watch = stopwatch.Stopwatch()
    for _ in range(10):
        with watch:
            now[0] += 1e-4
        now[0] += 3e-4
    assert watch.seconds == pytest.approx(expected, rel=1e-3)


def test_repeated_flags_add_up_or_are_warned_of(cli, undrawn):
    out = cli(
        "compare --policies random:control=POWER --policies star-net+search:effort=2",
        *["--episodes", 1, "--workers", 1, "--set", "rounds=2", "--out", "out"],
    )
    assert star_bench.load_results("out").rows[0].control == "power"
    assert "star-net+search:effort=2" in out
    with pytest.warns(IgnoredSetting, match="--env is given twice"):
        star_bench.cli._parse(["compare", "--env", "a", "--env", "b"])


@pytest.mark.filterwarnings("error:Glyph")
def test_names_in_any_script_are_set_or_replaced(tmp_path):
    names = ["α-Γé", "策略", "\U00013000"]
    results = star_bench.compare(dict.fromkeys(names, "zero"), **SMALL)
    write_report(results, tmp_path)
    table = "".join(
        line
        for line in latex(cells(results), caption(results)).splitlines()
        if not line.startswith("%")
    )
    assert table.isascii()
    assert r"$\alpha$-$\Gamma$\'{e} &" in table
    assert "Policy 2 &" in table and "Policy N is row N" in table
    assert fonts.can_draw(names[0]) and not fonts.can_draw("\U0010fff0")
