"""The files of comparisons and sweeps, as each format wrote them."""

import shutil

import pytest

import star_bench
from star_bench.report.tables import cells
from tests.helpers import ROOT

STORED = ROOT / "tests/stored"


def test_results_with_references_aids_and_an_objective_open_whole():
    results = star_bench.load_results(STORED / "results-4.json")
    _, agent, rule, _ = cells(results)
    assert (agent[2], rule[0]) == ("surface + phasor mix", "matched")
    rounds = [one["objective"] for one in results.records(by_round=True)]
    assert sum(rounds) / 2 == pytest.approx(results["mixing"].mean("sum_rate"))


def test_a_sweep_with_a_named_line_and_a_parameter_opens_whole():
    swept = star_bench.load_sweep(STORED / "sweep-2.json")
    assert swept.points == [{"parameters.rho": 0}, {"parameters.rho": 0.5}]
    assert swept.named == ["Ours"]
    assert swept.controls("matched") == ["mix"]


@pytest.mark.parametrize(
    ("kind", "line"),
    [
        ("comparison", "compare --policies zero,random:seed=3 --episodes 1 --set rounds=2"),
        ("comparison", "compare --config out/config.json"),
        ("sweep", "sweep --policies zero --over elements=2,4,6 --episodes 1 --set rounds=2"),
        ("sweep", "sweep --config out/config.json"),
    ],
)
def test_a_released_folder_goes_on_and_takes_no_other_work(cli, undrawn, kind, line):
    shutil.copytree(STORED / f"{kind}-folder-1", "out")
    assert "other work" in cli(f"{line} --seed 1 --workers 1 --out out", fails=True)
    assert "report.html" in cli(f"{line} --workers 1 --out out")


@pytest.mark.parametrize(
    ("name", "load", "run"),
    [
        ("results-4.json", star_bench.load_results, "comparison"),
        ("sweep-2.json", star_bench.load_sweep, "sweep"),
        ("suite-3.json", star_bench.load_suite, "suite"),
    ],
)
def test_a_damaged_file_says_what_to_run_again(tmp_path, name, load, run):
    text = (STORED / name).read_text(encoding="utf-8")
    (tmp_path / name).write_text(text.replace('"rows"', '"lost"'), encoding="utf-8")
    with pytest.raises(ValueError, match=f"{name} is damaged: .*rows.* Run the {run} again"):
        load(tmp_path / name)
