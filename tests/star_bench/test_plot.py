"""Learning curves, suites in one table, and comparisons drawn again."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import star_bench
import star_env
from star_bench.report.latex import latex
from star_bench.report.names import shown_names
from star_bench.report.page import html_table
from star_bench.report.plots import rounds_figure
from star_bench.report.tables import give_or_take
from tests.helpers import ROOT
from tests.star_bench.small_runs import COMPARE, drawn

STORED = ROOT / "tests/stored"


def write_run(folder, returns, steps=(0, 100), **settings):
    """A stored run's config, with another curve."""
    config = json.loads((STORED / "run-2/config.json").read_bytes()) | settings
    Path(folder).mkdir(parents=True)
    Path(folder, "config.json").write_text(json.dumps(config))
    columns = {"validation/return": returns, "validation/feasible": 1, "validation/bound_ratio": 2}
    pd.DataFrame({"steps": steps} | columns).to_csv(Path(folder, "progress.csv"), index=False)
    return config


def test_seeds_share_a_line_and_a_reference_plays_the_validation_episodes(cli, undrawn):
    config = write_run("a/seed-0", [1, 3], seed=0)
    write_run("a/seed-1", [2, 4, 9], steps=(0, 50, 100), seed=1)
    write_run("a/seed-2", [3, 6], seed=2)
    write_run("b", [5, 7], hyperparameters=config["hyperparameters"] | {"Rate": 2})
    cli("plot a b --against zero --out out")
    lines = dict(list(pd.read_csv("out/plot.csv").groupby("policy", sort=False)))
    name = f"{config['algorithm']} ({config['scenario']['control']}"
    assert list(lines) == [f"{name})", f"{name}, Rate=2)", "zero"]
    halfway = [2, 4, 4.5]
    interval = stats.t.interval(0.95, 2, np.mean(halfway), stats.sem(halfway))
    row = lines[f"{name})"].set_index("steps").loc[50]
    assert list(row[["seeds", "mean", "low", "high"]]) == pytest.approx([3, 3.5, *interval])
    zero = star_bench.compare(
        ["zero"],
        config["env"],
        episodes=config["validation_episodes"],
        seed=star_env.VALIDATION_SEEDS[0],
        progress=False,
        **config["scenario"],
    )
    assert list(lines["zero"]["mean"]) == pytest.approx([zero["zero"].mean("return")] * 2)

    figure = star_bench.plot({"Mine": "a"}, band="range", ylabel="Reward")
    np.testing.assert_array_equal(drawn(figure), [[[0, 2], [50, 3.5], [100, 6]]])
    (axes,) = figure.axes
    corners = {tuple(point) for point in axes.collections[0].get_paths()[0].vertices}
    assert corners == {(0, 1), (0, 3), (50, 2), (50, 4.5), (100, 3), (100, 9)}
    assert (axes.get_ylabel(), figure.legends[0].texts[0].get_text()) == ("Reward", "Mine")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("a copy", "not two seeds"),
        ("a other --against zero", "not validated like a: validation_episodes"),
        ("a --metric outage", "Unknown metric"),
        ("a --x cdf", "does not apply to a training run"),
        ("a --out a.pdf", "--out is a folder"),
        ("a --out copy", "return.pdf"),
        ("a suite.json", "make no joint figure"),
        ("nowhere", "does not exist"),
    ],
)
def test_what_cannot_be_drawn_together_is_refused(cli, words, cause):
    write_run("a", [1, 2])
    write_run("copy", [1, 2])
    write_run("other", [1, 2], validation_episodes=77)
    Path("copy/return.pdf").touch()
    shutil.copy(STORED / "suite-2.json", "suite.json")
    assert cause in cli(f"plot {words}", fails=True)
    assert not Path("runs").exists()


def test_the_probability_of_improvement_is_mann_whitneys(cli):
    stored = star_bench.load_suite(STORED / "suite-2.json")

    def entry(*factors):
        def runs(row):
            returns = np.array(row.metrics["return"])
            return [replace(row, metrics=row.metrics | {"return": [*f * returns]}) for f in factors]

        played = {task: replace(own, rows=runs(own.rows[0])) for task, own in stored.played.items()}
        return replace(stored, played=played)

    entries = {"A": entry(1, 2, 4), "B": entry(2, 8)}
    first, second = star_bench.suite_table(entries)
    expected = stats.mannwhitneyu([-1, -2, -4], [-2, -8]).statistic / 6
    assert (first["beats B"], second["beats A"]) == pytest.approx((expected, 1 - expected))
    task = next(iter(stored.played))
    assert first[task] == pytest.approx(2 * second[task])
    for name, suite in entries.items():
        suite.save(f"{name}.json")
    cli("plot A=A.json B=B.json --out out")
    assert rf"A & -- & {expected:.2f} \\" in Path("out/improvement.tex").read_text()


def test_an_agent_has_one_name_everywhere_and_automatic_rows_can_go(cli, undrawn):
    agent = STORED / "mixing-mlp-1.safetensors"
    printed = cli(f"{COMPARE} {agent},fast --by-round --omit matched noise-free")
    results = star_bench.load_results("out")
    name = results.rows[0].solver
    cli("plot out --x cdf --metric mse --out cdf")
    for text in (printed, *(Path("out", f).read_text() for f in ("table.tex", "report.html"))):
        assert name in text and "STAR-RIS, fast" in text
        assert agent.name not in text and "matched" not in text
    assert results["matched"].rounds
    assert "Did you mean 'mse'" in cli("plot out --metric msee", fails=True)
    twins = dict.fromkeys([str(agent), str(STORED), "PPO w/ mix"], results.rows[0])
    assert shown_names(twins) == {spec: spec for spec in twins}


def test_accuracy_has_a_linear_axis_and_points_only_where_it_was_measured():
    held = [0.01] * 4 + [0.1] * 4 + [0.8] * 2 + [0.9]
    row = star_bench.Row("a", "full", "", True, {"accuracy": [0.9]}, {"accuracy": held})
    scenario = {"rounds": 10, "accuracy_every": 4}
    results = star_bench.Results("id", scenario, [0], list(range(11)), [row])
    figure = rounds_figure(results, ["accuracy"])
    np.testing.assert_array_equal(drawn(figure), [[[0, 0.01], [4, 0.1], [8, 0.8], [10, 0.9]]])
    assert figure.axes[0].get_yscale() == "linear"


def test_numbers_have_the_digits_of_their_interval_and_stay_whole():
    assert give_or_take(-0.0361234, 0.004567) == "-0.0361 ± 0.0046"
    assert give_or_take(1234.5, 120) == "1234 ± 120"
    assert "<span>2.40e-03</span>" in html_table([["Policy", "Gap"], ["a", "2.40e-03"]], 1)
    text = latex([["Policy", *map(str, range(17))], ["a", *["-2.40e-03"] * 17]], "Wide")
    lines = [line for line in text.splitlines() if line.startswith("a &")]
    assert [line.count(r"$-$2.40${\times}10^{-3}$") for line in lines] == [9, 8]


def test_a_papers_table_names_the_system_and_who_does_not_know_it(cli, undrawn):
    cli(f"{COMPARE} zero,matched --set system=orthogonal")
    table = Path("out/table.tex").read_text()
    assert "StarAirFL-v0 with the system orthogonal" in table
    assert "designed for the paper's system: matched." in table


@pytest.mark.parametrize(
    ("results", "metric", "cause"),
    [
        ("results-2.json", "retrun", "Did you mean 'return'"),  # One of its rows failed.
        ("results-4.json", "energy_efficiency", "is of a whole episode"),
    ],
)
def test_a_metric_that_cannot_be_drawn_again_is_refused_with_its_cause(cli, results, metric, cause):
    assert cause in cli("plot", STORED / results, "--metric", metric, fails=True)
