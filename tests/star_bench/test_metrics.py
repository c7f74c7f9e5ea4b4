"""What is measured, and what a report says of it."""

import csv
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import star_bench
from star_bench.report.page import write_report
from star_bench.report.plots import returns_figure, rounds_figure
from star_bench.report.tables import cells, legend
from star_bench.results import NOISE_FREE
from tests.helpers import SEED, play

SMALL = {"episodes": 2, "seed": SEED, "rounds": 6, "progress": False}
POWER = "StarAirFL-Power-v0"


def test_only_delivered_bits_count_and_circuits_draw_power():
    keywords = {"rounds": 30, "control": "full", "buffer": 1, "circuit_power_dbm": 10}
    action = np.r_[
        0.6, -1, -1, -1, -1, -1, np.zeros(40)
    ]  # User 0 sends alone, far above its needs.
    results = star_bench.compare({"x": lambda _: action}, by_round=True, **SMALL | keywords)
    row, rounds = results["x"], results["x"].rounds[0]
    queue, arrivals, rates = (np.array(rounds[key]) for key in ("queue", "arrivals", "rates"))
    sent = 0.5 + arrivals[:, 0].sum() - queue[-1, 0]  # It loses nothing.
    assert sent < 0.5 * rates.sum()
    assert row.metrics["sum_rate"][0] == row.metrics["rates_0"][0] == pytest.approx(sent / 30)
    drawn = np.sum(rounds["power"]) + 30 * 6 * 0.01
    assert row.metrics["energy_efficiency"][0] == pytest.approx(sent / drawn)
    assert row.mean_by_round("rates_0").mean() == pytest.approx(row.mean("sum_rate"))


class Reporting(gym.Wrapper):
    def step(self, action):
        *outcome, info = self.env.step(action)
        own = {"my/fairness": info["rates"].min(), "outage": 7, "cost": -1.0, "words": "text"}
        return *outcome, info | own | {"pair": [1, 3], "never": np.inf}


def reporting(env):
    return gym.wrappers.RecordEpisodeStatistics(Reporting(env))


def test_any_number_in_info_is_a_metric_also_by_round(tmp_path):
    results = star_bench.compare(["zero"], POWER, wrapper=reporting, by_round=True, **SMALL)
    played = play("zero", POWER, rounds=6)
    first = {name: values[0] for name, values in results["zero"].metrics.items()}
    expected = {
        "mse": played["mse"].mean(),
        "power_4": played["power"][:, 4].mean(),
        "my_fairness": played["rates"].min(axis=1).mean(),
        "cost": played["cost"].mean(),
        "wrapper_cost": -1,
        "wrapper_outage": 7,
        "pair": 2,
        "pair_1": 3,
        "episode_r": played["reward"].sum(),
    }
    assert {name: first[name] for name in expected} == pytest.approx(expected)
    assert not {"words", "wrapper_mse", "wrapper_rates"} & first.keys()
    assert "own outage is the metric wrapper_outage" in " ".join(results.remarks())
    rounds = results.records(by_round=True)[:6]
    assert [one["my_fairness"] for one in rounds] == played["rates"].min(axis=1).tolist()
    assert [one["episode_l"] for one in rounds] == [None] * 5 + [6]
    mse, gap = rounds_figure(results, ["mse", "never", "gap"]).axes
    assert mse.lines[0].get_ydata().mean() == pytest.approx(results["zero"].mean("mse"))
    assert gap.lines[0].get_ydata()[-1] == pytest.approx(results["zero"].mean("gap"))
    write_report(results, tmp_path, ["episode_r"])
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert [name for name in first if f">{name}</th>" not in page] == []


def test_the_command_shows_a_metric_and_refuses_one_that_is_not_there(cli, tmp_path, undrawn):
    line = "compare --policies zero --episodes 1 --workers 1 --out out --set rounds=3 --metric"
    assert "Did you mean 'mse'" in cli(line, "mes", fails=True)
    assert "needs an objective" in cli(line, "objective", fails=True)
    assert not list(tmp_path.iterdir())
    printed = cli(line, "mse")
    with (tmp_path / "out/rounds.csv").open() as file:
        mean = np.mean([float(record["mse"]) for record in csv.DictReader(file)])
    assert f"{mean:.4g}" in printed


@pytest.mark.parametrize(
    ("keywords", "absent"),
    [
        ({"noma_users": 0}, {"sum_rate", "outage", "energy_efficiency", "qos_violated"}),
        ({"airfl_users": 0, "objective": "sum-rate"}, {"bound_ratio", "gap", "mse_violated"}),
        ({"reward": "none", "objective": "sum-rate"}, set()),
    ],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_report_leaves_out_what_the_scenario_lacks(tmp_path, keywords, absent):
    results = star_bench.compare(["random"], **SMALL | keywords)
    row = results["random"]
    assert not results.failures() and not absent & row.metrics.keys()
    assert len(results.rows) == 1 + ("airfl_users" not in keywords)
    write_report(results, tmp_path)
    assert (tmp_path / "curves.png").exists() == ("airfl_users" not in keywords)
    if "objective" in keywords:
        assert row.mean("raw_objective") == pytest.approx(row.mean("sum_rate"))
        assert "noise-free" not in legend(results) and "Objective" in cells(results)[0]


@pytest.mark.parametrize("shift", [-1, 0.15, 1])
def test_the_returns_plot_says_which_way_is_better(shift):
    def shifted(env):
        return gym.wrappers.TransformReward(env, lambda reward: reward + shift)

    results = star_bench.compare(["zero:control=power", "zero"], wrapper=shifted, **SMALL)
    (axes,) = returns_figure(results).axes
    worse, better = (bar.get_width() for bar in axes.patches)
    assert axes.get_yticklabels()[-1].get_text() == "zero:control=power"
    assert ("shorter is better" in axes.get_xlabel()) == (better < worse) == (shift < 0)
    assert axes.get_xlim()[0] <= min(worse, better) and "noise-free" not in axes.get_xlabel()


def test_what_diverges_is_marked_and_the_rest_is_written(tmp_path):
    keywords = {"learning_rate": 0.25, "batch_size": 1, "local_steps": 20, "rounds": 200}
    with pytest.warns(RuntimeWarning, match="diverged.*Lower the learning_rate"):
        results = star_bench.compare(["zero"], store=tmp_path, **SMALL | keywords)
    write_report(results, tmp_path)
    assert "2 of 2 diverged" in cells(star_bench.load_results(tmp_path))[-1]
    assert np.isnan(results[NOISE_FREE].mean("return"))


def test_a_table_shows_a_small_return_and_any_aid():
    results = star_bench.compare(["zero"], **SMALL)
    row = replace(results["zero"], aids=["search"])
    row.metrics["return"] = [-2e-5, -2e-5]
    results = replace(results, rows=[row])
    assert cells(results)[1][2:5] == ["full + search", "no", "-2e-05"]
    assert results.records()[0]["aids"] == "search"


def test_a_lead_is_paired_with_the_first_policy():
    results = star_bench.compare(["zero", "random"], **SMALL | {"episodes": 3})
    first = [-0.01, -0.05, -0.09]
    second = [-0.0094, -0.0495, -0.0896]
    results["zero"].metrics["return"] = first
    results["random"].metrics["return"] = second
    low, high = stats.ttest_rel(second, first).confidence_interval()
    assert [line[4:6] for line in cells(results)[:3]] == [
        ["Return", "Lead"],
        ["-0.050 ± 0.099", "–"],
        ["-0.05 ± 0.10", f"+0.00050 ± {(high - low) / 2:.5f}"],
    ]
    assert "Lead" not in cells(star_bench.compare(["zero"], **SMALL))[0]


def test_where_a_breach_pays_the_named_penalty_ends_it():
    def compared(**keywords):
        greedy = np.r_[1, -1, -1, -1, -1, -1, np.zeros(40)]
        policies = {"greedy": lambda _: greedy, "keeper": "zero:control=power"}
        return star_bench.compare(policies, rate_weight=0.5, order="adaptive", **SMALL | keywords)

    (note,) = compared().notes
    assert "pays: greedy earns the most" in note
    raised = compared(infeasible_penalty=float(note.split("infeasible_penalty to ")[1].split()[0]))
    assert raised.notes == []


@pytest.mark.parametrize("objective", ["sum-rate", "low-mse"])
def test_the_objective_metric_credits_what_the_reward_does(objective):
    """Without penalties or a reward for learning, the return is all that the objective earned."""
    keywords = {"objective": objective, "reward": "none", "infeasible_penalty": 0, "cost_weight": 0}
    row = star_bench.compare(["random"], POWER, by_round=True, **SMALL | keywords)["random"]
    assert row.mean("feasible") < 1 and row.mean("objective") < row.mean("raw_objective")
    assert 6 * row.mean("objective") == pytest.approx(row.mean("return"))
    assert row.mean_by_round("objective") == pytest.approx(row.mean_by_round("reward"))
