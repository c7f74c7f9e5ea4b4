import csv
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import star_bench
from star_bench.play.metrics import METRICS
from tests.helpers import play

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
    assert {"round", "rates_2", "power_5"} <= {*rounds} and {*METRICS} - {*episodes} == {
        "accuracy",
        "metric",
    }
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
        played["rates"].mean() / played["power"].sum(axis=1).mean()
    )


def test_the_command_writes_its_files_and_adds_points_without_replaying(cli, tmp_path):
    cli(f"{LINE} --over elements=4,8 --metric gap")
    out = tmp_path / "out"
    pdf = (out / "gap.pdf").read_bytes()
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf
    assert "<text" not in (out / "gap.svg").read_text(encoding="utf-8")
    assert r"$^\dagger$" in (out / "gap.tex").read_text(encoding="utf-8")
    before = {path: path.stat().st_mtime_ns for path in (out / "episodes").iterdir()}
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
        ("--over elements=4 --metric accuracy", "has no accuracy"),
        ("--over elements=4 --steps 5", "setting of --train"),
        ("--over elements=4 --train surface-ppo --set bs_antennas=2", "needs bs_antennas=1"),
        (
            f"--over elements={list(range(21))} speed={list(range(20))}".replace(", ", ","),
            "420 points",
        ),
        ("", "one or two keywords"),
    ],
)
def test_every_point_is_checked_before_any_work(cli, tmp_path, words, cause):
    assert re.search(cause, cli(f"{LINE} {words}", fails=True))
    assert not (tmp_path / "out").exists()


def test_it_trains_an_agent_for_each_point_once_and_keeps_names_as_text(tmp_path):
    training = star_bench.Training(
        "ppo", 200, (0, 1), hyperparameters={"n_envs": 1, "n_epochs": 1, "batch_size": 200}
    )
    settings = {"env": "StarAirFL-Power-v0", "train": training, "out": tmp_path, **SMALL}
    played = star_bench.sweep({"=<b>$x$": "zero"}, {"noma_users": [1, 2]}, **settings)
    assert played.schemes["ppo, untrained"] == ["ppo, untrained, seed 0", "ppo, untrained, seed 1"]
    assert not any(row.notes for results in played.results for row in results.rows)
    before = {path: path.stat().st_mtime_ns for path in tmp_path.glob("agents/*/checkpoint.pt")}
    star_bench.sweep({"=<b>$x$": "zero"}, {"noma_users": [1, 2]}, **settings)
    assert len(before) == 4 and all(
        path.stat().st_mtime_ns == time for path, time in before.items()
    )
    assert "<b>" not in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "'=<b>" in (tmp_path / "sweep.csv").read_text(encoding="utf-8")
