import csv
import re
import shutil
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from omegaconf import OmegaConf
from scipy import stats

import agents
import star_bench
import star_env
from star_bench.cli import main
from star_bench.play.metrics import METRICS
from star_bench.sweeps import report
from star_bench.sweeps.plan import SweepPlan
from tests.helpers import make, play
from tests.star_bench.small_runs import drawn

SMALL = {"rounds": 6, "episodes": 3, "progress": False}
LINE = "sweep --policies fast,zero --episodes 2 --set rounds=4 --workers 1 --out out"


@pytest.fixture(scope="module")
def swept():
    over = {"elements": [20, 5], ("peak_power_dbm", "average_power_dbm"): [(23, 20), (29, 26)]}
    return star_bench.sweep(["online", "zero"], over, by_round=True, **SMALL)


def test_each_point_is_the_comparison_there_and_pandas_takes_the_rows(swept):
    point = {"elements": 5, "peak_power_dbm": 29, "average_power_dbm": 26}
    alone = star_bench.compare(["online"], **point, **SMALL)
    assert swept.at(**point)["online"].metrics["return"] == alone["online"].metrics["return"]
    episodes, rounds = (pd.DataFrame(swept.records(by_round)) for by_round in (False, True))
    assert len(episodes) == 4 * 3 * 3 and len(rounds) == 4 * 2 * 3 * 6
    keys = ["elements", "peak_power_dbm", "policy", "seed"]
    sums = rounds.groupby(keys)["reward"].sum()
    np.testing.assert_allclose(sums, episodes.set_index(keys)["return"][sums.index])
    assert {"round", "rates_2", "power_5"} <= {*rounds}
    assert {*METRICS} - {*episodes} == {"accuracy", "metric", "objective", "raw_objective"}
    with pytest.raises(ValueError, match="by_round=True"):
        alone.records(by_round=True)


def test_the_figure_shows_the_means_and_intervals_and_marks_the_infeasible(swept):
    figure = swept.figure("sum_rate")
    (axes,) = figure.axes
    assert figure.get_figwidth() == 3.5
    assert (axes.get_xlabel(), axes.get_ylabel()) == (
        "Number of surface elements",
        "NOMA sum rate (bit/s/Hz)",
    )
    line, _, (bars,) = axes.containers[2]
    values = swept.results[2]["zero"].metrics["sum_rate"]
    assert line.get_xydata()[0] == pytest.approx([5, np.mean(values)])
    assert bars.get_segments()[0][:, 1] == pytest.approx(
        stats.t.interval(0.95, 2, np.mean(values), stats.sem(values))
    )
    assert len({(own[0].get_marker(), own[0].get_linestyle()) for own in axes.containers}) == 4
    crosses = {
        tuple(xy) for own in axes.lines if own.get_marker() == "x" for xy in own.get_xydata()
    }
    assert (
        tuple(line.get_xydata()[0]) in crosses
        and tuple(axes.containers[0][0].get_xydata()[1]) not in crosses
    )
    assert swept.figure("bound_ratio", x="sum_rate").axes[0].get_xlabel() == axes.get_ylabel()


@pytest.mark.parametrize("env", ["StarAirFL-v0", "StarAirFL-Dynamic-v0"])
def test_outage_and_energy_efficiency(env):
    row = star_bench.compare(
        ["random"], env, episodes=1, seed=20_000, noma_users=1, control="full", progress=False
    )["random"]
    played = play("random", env, noma_users=1, control="full")
    assert 0 < row.mean("outage") == np.mean(played["qos_cost"] > 1e-4) < 1
    assert row.mean("energy_efficiency") == pytest.approx(
        row.mean("sum_rate") / played["power"].sum(axis=1).mean()
    )


def test_the_command_writes_its_files_and_adds_points_without_replaying(cli, tmp_path, request):
    cli(f"{LINE} --over elements=4,8 --metric gap")
    out = tmp_path / "out"
    pdf = (out / "gap.pdf").read_bytes()
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf
    assert "<text" not in (out / "gap.svg").read_text(encoding="utf-8")
    assert r"$^\dagger$" in (out / "gap.tex").read_text(encoding="utf-8")
    before = {path: path.stat().st_mtime_ns for path in (out / "episodes").iterdir()}
    request.getfixturevalue("undrawn")
    cli(f"{LINE} --over elements=4,8,12 --metric gap")
    after = {path: path.stat().st_mtime_ns for path in (out / "episodes").iterdir()}
    assert before.items() < after.items() and len(after) == 18
    with (out / "sweep.csv").open(encoding="utf-8") as file:
        assert {line["elements"] for line in csv.DictReader(file)} == {"4", "8", "12"}
    assert "holds other work" in cli(f"{LINE} --over elements=4", fails=True)
    assert "no comparison" in cli("compare --policies zero --out out --overwrite", fails=True)
    cli("sweep --config out/config.json --out out --workers 1")
    assert len(star_bench.load_sweep(out).results) == 3


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--over elements=4,-1", "At elements=-1: elements must be"),
        ("--over elements=4,4", "twice"),
        ("--over elemnts=4", "Did you mean 'elements'"),
        ("--over rounds=4,5", "both swept and set"),
        ("--over elements=", "list of values"),
        ("--over elements=1 speed=1 noise_dbm=-70", "one or two keywords"),
        ("--over peak_power_dbm:average_power_dbm=23,20", "needs 2 values"),
        ("--over buffer=none,4", "At buffer=4: fast: .* buffer"),
        ("--over elements=4 --metric rte", "Unknown metric"),
        ("--over elements=4 --metric accuracy", "no accuracy"),
        ("--over elements=4 --steps 5", "setting of --train"),
        ("--over elements=4 --train surface-ppo --set bs_antennas=2", "needs one antenna"),
        (
            f"--over elements={list(range(21))} speed={list(range(20))}".replace(", ", ","),
            "420 points",
        ),
        ("", "one or two keywords"),
        ("--over elements=10..10..40", "only the value 10. A range is FIRST..LAST:STEP"),
        ("--over noise_dbm=-90..10..-60", "in steps of 60"),
        ("--over gamma=0.9", "written tune.NAME"),
        ("--over tune.gamma=0.9", "setting of --train"),
        ("--over elements=4 --train ppo --set tune.gamma=0.9", "--tune gamma="),
        ("--over elements=4 --train ppo --learning-rate 1", "agent's .* --tune learning_rate"),
        ("--over parameters.rho=1,2", "Nothing reads parameters.rho"),
        ("--over elements=4 --case A elements=2", "swept and set by the case A"),
        ("--over elements=4 speed=1 --case A", "place of a second keyword"),
        ("--over elements=4 --case speed=1", "name of its own"),
        ("--over elements=4 --case A sped=1", "Did you mean 'speed'"),
        ("--over elements=4 --omit fast", "row to omit"),
        ("--over elements=4 --ylabel A B", "one ylabel for each metric"),
        (r"--over elements=4 --xlabel $\nope$", "mathematics in xlabel"),
        ("--over elements=100,1,000", "1,000 would be two"),
        ("--over elements=1..400 --episodes 100000", "limit is 100,000"),
        ("--over elements=4 --x round --metric energy_efficiency", "whole episode"),
        ("--over elements=4 --policies runs/m{element}", "{element} .* not swept"),
        ("--over control=power,steering --train ppo --control power", "At control=steering"),
    ],
)
@pytest.mark.filterwarnings("ignore:--episodes is given twice")
def test_every_point_is_checked_before_any_work(cli, tmp_path, words, cause):
    assert re.search(cause, cli(f"{LINE} {words}", fails=True))
    assert not (tmp_path / "out").exists()


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    out = tmp_path_factory.mktemp("trained")
    training = star_bench.Training(
        "ppo", 200, range(2), hyperparameters={"n_envs": 1, "n_epochs": 1, "batch_size": 200}
    )

    def run(**changes):
        settings = {"train": replace(training, **changes), "out": out, **SMALL}
        over = {"noma_users": np.arange(1, 3)}
        return star_bench.sweep({"=<b>$x$": "zero"}, over, "StarAirFL-Power-v0", **settings)

    return out, run(), run


def test_it_trains_an_agent_for_each_point_once_and_keeps_names_as_text(trained, undrawn):
    tmp_path, played, again = trained
    with pytest.raises(FileExistsError, match="other work"):
        again(control="steering")
    assert played.schemes["ppo, untrained"] == ["ppo, untrained, seed 0", "ppo, untrained, seed 1"]
    assert not any(row.notes for results in played.results for row in results.rows)
    before = {path: path.stat().st_mtime_ns for path in tmp_path.glob("agents/*/checkpoint.pt")}
    again()
    assert len(before) == 4 and all(
        path.stat().st_mtime_ns == time for path, time in before.items()
    )
    assert "<b>" not in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "'=<b>" in (tmp_path / "sweep.csv").read_text(encoding="utf-8")


def returns(swept, name):
    return [results[name].metrics["return"] for results in swept.results]


def test_a_diverged_point_is_marked_and_the_rest_is_written(cli, undrawn):
    line = "sweep --over learning_rate=0.02,0.25 --set batch_size=1 local_steps=20 --policies zero"
    error = cli(f"{line} --by-round --episodes 1 --workers 1 --out out", fails=True)
    assert "learning_rate=0.25" in error
    assert pd.read_csv("out/rounds.csv")["learning_rate"].tolist() == [0.02] * 200
    swept = star_bench.load_sweep("out")
    np.testing.assert_array_equal(np.isfinite(returns(swept, "zero")), [[True], [False]])
    marks, _ = (one for one in swept.figure().axes[0].lines if one.get_marker() == "$!$")
    assert list(marks.get_xdata()) == [0.25]
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "<td>failed</td>" in page and "<li>At learning_rate=0.25: zero: Seed" in page
    assert all(f"<summary>{name}" in page for name in {*swept.metrics()} - {"return"})


def test_a_name_that_is_no_text_is_refused_before_any_work(tmp_path):
    with pytest.raises(ValueError, match=r"as in '0\.5'"):
        star_bench.sweep({0.5: "zero"}, {"elements": [2]}, out=tmp_path, **SMALL)
    assert not list(tmp_path.iterdir())


def test_a_number_that_is_not_finite_costs_no_report(tmp_path):
    class Endless(gym.Wrapper):
        def step(self, action):
            *outcome, info = self.env.step(action)
            return *outcome, info | {"wait": np.inf}

    settings = {"metric": "wait", "wrapper": Endless, "out": tmp_path, **SMALL}
    swept = star_bench.sweep(["zero"], {"elements": [2]}, **settings)
    assert "<summary>wait" in (tmp_path / "report.html").read_text(encoding="utf-8")
    with pytest.raises(ValueError, match="no wait"):
        swept.figure("wait")


def test_other_libraries_values_and_a_wrappers_number_by_round(tmp_path, undrawn):
    class Clock(gym.Wrapper):
        def step(self, action):
            *outcome, info = self.env.step(action)
            self.count = getattr(self, "count", 0) + 1
            return *outcome, info | {"age": self.count * self.unwrapped.scenario.parameters["a"]}

    given = OmegaConf.create({"over": {"parameters.a": [1, 3]}, "own": {"parameters": {"b": 2}}})
    swept = star_bench.sweep(
        OmegaConf.create(["zero"]),
        given.over,
        metric="age",
        x="round",
        episodes=np.int64(1),
        seed=np.int32(5),
        rounds=np.int64(3),
        wrapper=Clock,
        out=tmp_path,
        **given.own,
    )
    assert [one["zero"].mean("age") for one in swept.results] == [2, 6]
    assert swept.results[1].scenario["parameters"] == {"a": 3, "b": 2}
    curves = drawn(swept.figure("age", "round"))
    np.testing.assert_array_equal(curves, [[[1, 1], [2, 2], [3, 3]], [[1, 3], [2, 6], [3, 9]]])
    assert len(pd.read_csv(tmp_path / "rounds.csv")) == 6
    assert star_bench.load_config(tmp_path / "config.json").keywords["parameters"] == {"b": 2}


@pytest.mark.parametrize("metric", ["return", "bound_ratio", "gap", "loss"])
def test_a_curve_by_round_ends_at_the_metric(swept, metric):
    assert drawn(swept.figure(metric, "round"))[1][-1] == pytest.approx(
        [6, swept.results[1]["online"].mean(metric)]
    )


def test_different_sweeps_need_no_out_and_a_larger_one_goes_on(cli, undrawn):
    for values in ("2,3", "4", "4,5"):
        cli(
            "sweep --policies zero --episodes 1 --set rounds=2 --workers 1 --over",
            f"speed={values}",
        )
    points = [star_bench.load_sweep(out).points for out in sorted(Path("runs").iterdir())]
    assert [[point["speed"] for point in own] for own in points] == [[2, 3], [4, 5]]


def test_agents_as_training_seeds_and_for_each_point(trained):
    out, played, _ = trained
    for folder in (out / "agents").iterdir():
        agent = agents.load(folder)
        shutil.copytree(folder, out / f"n{agent.scenario.noma_users}/seed-{agent.training['seed']}")
    by_hand = {users: sorted(out.glob(f"n{users}/seed-*")) for users in (1, 2)}
    twice = [f"A={out}/n{{noma_users}}/seed-{seed}" for seed in (0, 1)]
    for policies in ({"A": by_hand}, [f"A={out}/n{{noma_users}}"], twice):
        swept = star_bench.sweep(policies, {"noma_users": [1, 2]}, "StarAirFL-Power-v0", **SMALL)
        assert swept.schemes["A"] == ["A, run 1", "A, run 2"]
        assert returns(swept, "A, run 2") == returns(played, "ppo, seed 1")
    labels = [
        [text.get_text() for text in one.figure().legends[0].texts] for one in (swept, played)
    ]
    assert labels[0][:2] == ["A", "matched"]
    assert labels[1][1:4] == ["ppo (power)", "ppo, untrained (power)", "matched"]


def test_a_users_algorithm_on_a_channel_file_is_scored_on_held_out_episodes(cli, undrawn):
    env = make(rounds=2, elements=4)
    episodes = [(env.reset(seed=seed), env.episode_channels())[1] for seed in range(5)]
    star_env.save_channels("site.npz", episodes)
    Path("mine.py").write_text("""
def train(make_env, steps, seed):
    env = make_env()
    assert env.unwrapped.scenario.elements != 3
    return lambda _, action=env.action_space.low: action
""")
    line = "sweep --over elements=2..4 --set channel_file=site.npz --episodes 1 --workers 1"
    assert main(f"{line} --train mine.py:train --steps 4 --out out".split()) == 2
    swept = star_bench.load_sweep("out")
    np.testing.assert_array_equal(np.isfinite(returns(swept, "mine.py:train")), [[1], [0], [1]])
    assert [one.scenario["channel_episodes"] for one in swept.results] == [[4]] * 3


def test_cases_are_lines_with_a_paired_lead_and_their_config_repeats_them(cli, undrawn):
    cases = "--case Clear --case Blocked direct_link=false --omit noise-free"
    printed = cli(f"{LINE} --over elements=4,8 {cases}")
    swept = star_bench.load_sweep("out")
    alone = star_bench.compare(
        ["zero"], elements=8, direct_link=False, rounds=4, episodes=2, progress=False
    )
    blocked = alone["zero"].metrics["return"]
    assert swept.at(elements=8, case="Blocked")["zero"].metrics["return"] == blocked
    lead = np.subtract(blocked, swept.at(elements=8, case="Clear")["fast"].metrics["return"])
    table, title = report.leads(swept, "return")
    mean, half = map(float, table[-1][-1].rstrip("†").split(" ± "))
    assert table[-1][:3] == ["zero", "full", "Blocked"] and "fast (Clear)" in title
    assert (mean, half) == pytest.approx(
        (lead.mean(), stats.t.ppf(0.975, 1) * stats.sem(lead)), abs=0.05 * half
    )
    assert "noise-free" not in printed
    assert cli("sweep --config out/config.json --out out --workers 1") == printed


def test_hyperparameters_and_steps_reach_the_algorithm_as_they_were_typed(cli, undrawn):
    Path("mine.py").write_text("""
def train(make_env, steps, seed, Rate=0, K=0):
    space = make_env().action_space
    with open("calls.txt", "a") as file:
        print(steps, Rate, K, file=file)
    return lambda _, action=space.low * 0 + Rate: action
""")
    Path("run.yaml").write_text(
        "hyperparameters: {K: 3}\nover: {tune.Rate: [0.1, 0.5], Steps: [2]}"
    )
    cli("sweep --config run.yaml --train mine.py:train --set rounds=2 --workers 1 --out out")
    assert Path("calls.txt").read_text().splitlines() == ["2 0.1 3", "2 0.5 3"]
    swept = star_bench.load_sweep("out")
    assert swept.points[1] == {"tune.Rate": 0.5, "steps": 2}
    assert swept.axes[0].words() == "Agent's Rate"


def test_the_federated_learning_rate_is_not_passed_off_as_the_agents():
    over = {"learning_rate": [0.01, 0.02]}
    with pytest.warns(UserWarning, match="sweep tune.learning_rate"):
        plan = SweepPlan([], over, "StarAirFL-Mix-v0", 1, 0, {}, training=star_bench.Training())
    assert plan.axes[0].words() == "Federated learning rate"


def test_a_keyword_that_changes_nothing_is_named():
    with pytest.warns(UserWarning, match=r"parameters\.rho changed no result"):
        star_bench.sweep(["zero"], {"parameters.rho": [1, 2]}, wrapper=gym.Wrapper, **SMALL)


def test_a_cdf_pools_all_users_and_rounds_and_takes_the_users_labels(swept):
    figure = swept.figure("power", "cdf", xlabel="$p_u$", omit=["noise-free"])
    powers = np.ravel([episode["power"] for episode in swept.results[0]["online"].rounds])
    curve = drawn(figure)[0]
    np.testing.assert_array_equal(curve[1:, 0], np.sort(powers))
    np.testing.assert_allclose(curve[:, 1], np.arange(len(powers) + 1) / len(powers))
    assert len(powers) == 3 * 6 * 6
    (axes,) = figure.axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("$p_u$", "CDF over users and rounds")
    legend = figure.legends[0].get_window_extent()
    assert legend.height < 0.26 * figure.bbox.height and legend.width < figure.bbox.width


def test_a_systems_parameter_and_metric_stand_beside_the_papers_round():
    cases = {"Paper": {}, "Ours": {"system": "phase-dependent"}}
    swept = star_bench.sweep(["zero"], {"parameters.least_amplitude": [0, 1]}, cases=cases, **SMALL)
    paper, lossy, _, lossless = returns(swept, "zero")
    assert lossless == pytest.approx(paper, rel=1e-5) and lossy != pytest.approx(paper, rel=1e-5)
    assert swept.axes[0].words() == "Least amplitude"
    over = {"elements": [4], "system": [None, "eavesdropper"]}
    (line,) = star_bench.sweep(["zero"], over, **SMALL).figure("secrecy_rate").legends[0].texts[:1]
    assert line.get_text() == "eavesdropper"


def test_a_users_metric_is_drawn_at_the_points_that_have_that_user():
    swept = star_bench.sweep(["zero"], {"noma_users": [0, 1, 2]}, by_round=True, **SMALL)
    rates = np.array([own["rates"] for own in swept.at(noma_users=2)["zero"].rounds])[..., 1]
    (by_round,) = drawn(swept.figure("rates_1", "round"))
    (cdf,) = drawn(swept.figure("rates_1", "cdf"))
    np.testing.assert_allclose(by_round[:, 1], rates.mean(axis=0))
    np.testing.assert_array_equal(cdf[1:, 0], np.sort(rates, axis=None))
    with pytest.raises(ValueError, match="Unknown metric 'mse_0'"):
        swept.figure("mse_0", "round")


def test_a_swept_keyword_keeps_a_column_beside_the_metric_of_its_name():
    objectives = ["sum-rate", "energy-efficiency"]
    swept = star_bench.sweep(["zero"], {"objective": objectives}, **SMALL)
    episodes = pd.DataFrame(swept.records()).query("policy == 'zero'")
    for name in objectives:
        own = episodes[episodes["swept_objective"] == name]
        assert list(own["objective"]) == swept.at(objective=name)["zero"].metrics["objective"]
