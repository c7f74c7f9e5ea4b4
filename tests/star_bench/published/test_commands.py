"""The commands behind the docs' figures, at their smallest."""

import csv
import json
import re
import shutil

import pytest

import star_bench
from star_bench.published.leaderboard.page import write_page
from star_bench.published.reproduce import images
from star_bench.published.reproduce.finding import Finding, exceeds
from star_bench.published.reproduce.page import write_page as write_reproduction
from star_bench.published.reproduce.study import Study
from star_bench.report.tables import duration
from star_bench.results import Row
from tests.helpers import ROOT


def rows_of(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_reproduction_is_short_and_counts_the_papers_claims_apart(tmp_path):
    folder = shutil.copytree(ROOT / "docs/reproduction", tmp_path / "reproduction")
    page = write_reproduction(folder).read_text(encoding="utf-8")
    assert len(page.split()) <= 1400
    assert "21 of the paper's claims" in page and len(rows_of(folder / "claims.csv")) == 43
    for file in folder.glob("*.csv"):
        assert f"({file.name})" in page
        assert rows_of(file) == rows_of(ROOT / "docs/reproduction" / file.name)
    assert float(rows_of(folder / "figure-9.csv")[0]["Noise (dBm)"]) == -70


@pytest.mark.parametrize("figure", ["2", "3", "5"])
def test_a_quick_figure_is_drawn_and_its_episodes_are_kept(cli, tmp_path, monkeypatch, figure):
    monkeypatch.setattr(Study, "_shorter", {"rounds": 4})
    assert "StarAirFL-Paper-v0" in cli(f"reproduce {figure} --quick --workers 1 --out out")
    stored = json.loads((tmp_path / f"out/figure-{figure}.json").read_text())
    on_rate = [own for claim, own in stored["claims"].items() if re.search(r"\brate", claim)]
    assert len(on_rate) == {"2": 0, "3": 1, "5": 2}[figure]
    for verdicts in on_rate:  # The printed link budget leaves few rounds feasible.
        assert verdicts["StarAirFL-Paper-v0"].startswith("**Not judged**")
        assert "comparisons" in verdicts["StarAirFL-v0"]
    assert f"(figure-{figure}.csv)" in (tmp_path / "out/README.md").read_text(encoding="utf-8")
    assert len(rows_of(tmp_path / f"out/figure-{figure}.csv")) == len(stored["table"]) - 1
    assert (tmp_path / f"out/figure-{figure}.png").stat().st_size > 20_000
    assert len(list((tmp_path / "runs/episodes").iterdir())) > 10


def test_a_claim_needs_a_difference_beyond_the_noise():
    low, high, noisy = (
        Row("", "", "", True, {"x": x}) for x in ([1, 2, 3], [1.5, 2.5, 3.6], [4, 1, 3])
    )
    assert [exceeds(*pair, "x") for pair in ((high, low), (low, high), (noisy, low))] == [
        True,
        False,
        False,
    ]
    finding = Finding("", "", None, [])
    for env, checks in enumerate([(True, True), (True, False), (False, False)]):
        finding.judge("claim", env, checks, "")
    assert list(finding.claims["claim"].values()) == [
        "**Holds**: ",
        "**Holds in part**: ",
        "**Does not hold**: ",
    ]


@pytest.mark.parametrize(("step", "verdict"), [(0.01, "Holds"), (-0.01, "Does not hold")])
def test_image_claims_follow_the_schemes_ranking(step, verdict):
    ranking = ["equal-power", "random-ris", "conventional-ris", "STAR-RIS", "noise-free FL"]

    def results(base):
        scores = {name: base + step * rank for rank, name in enumerate(ranking)}
        return {
            name: Row(name, "", "", True, {"accuracy": [score] * 2, "loss": [1 - score] * 2})
            for name, score in scores.items()
        }

    finding = Finding("", "", None, [])
    images._judge(finding, "MNIST", "env", results(0.8), results(0.7))
    *orders, on_data = (claim["env"].split(":")[0].strip("*") for claim in finding.claims.values())
    assert orders == [verdict] * 4
    assert on_data == "Holds"


def test_the_leaderboard_measures_a_missing_file_to_the_committed_numbers(cli, tmp_path):
    shutil.copytree(ROOT / "results", tmp_path / "results")
    file = "results/leaderboard/discrete/fast.json"
    (tmp_path / file).unlink()
    cli("leaderboard --workers 1 --only discrete/*")
    new, committed = (star_bench.load_results(root / file)["fast"] for root in (tmp_path, ROOT))
    assert new.mean("bound_ratio") == pytest.approx(committed.mean("bound_ratio"), abs=5e-4)


def test_the_page_is_short_and_shows_an_agent_beside_its_untrained_self_and_matched(tmp_path):
    results = ROOT / "results/leaderboard"
    page = write_page(results, tmp_path).read_text(encoding="utf-8")
    assert len(page.replace("|", "").split()) <= 1300
    elements, powers = page.split("\n## ")[1:3]
    agent, untrained = (
        star_bench.load_suite(ROOT / f"results/suite/surface-q{part}.json").headline()
        for part in ("", "-untrained")
    )
    assert re.search(rf"\| surface-q \|.*\| {agent:.0f} \[.*\] \| {untrained:#.2g} \|", elements)
    assert "| matched |" in elements and "| zero through power |" in powers
    assert "| alternating \\* |" in page and "| online |" in page

    for name in ("suite.csv", "tables.csv"):
        assert rows_of(tmp_path / "leaderboard" / name) == rows_of(ROOT / "docs/leaderboard" / name)
    rows = rows_of(tmp_path / "leaderboard/tables.csv")
    assert all(row["control"] and row["return"] for row in rows)
    learned = {row["table"] for row in rows if row["training_steps"]}
    assert learned <= {row["table"] for row in rows if row["policy"] == "matched"}


@pytest.mark.parametrize(
    ("seconds", "text"),
    [(2.5e-6, "2.5 µs"), (0.0009999, "1 ms"), (0.01234, "12.3 ms"), (0.9996, "1 s")],
)
def test_a_time_is_rounded_before_it_gets_its_unit(seconds, text):
    assert duration(seconds) == text


def test_bench_writes_its_tables(cli, tmp_path):
    cli("bench vector scaling --quick --out bench.md")
    lines = (tmp_path / "bench.md").read_text().splitlines()
    assert any("256 environments" in line for line in lines)
    short, long = (
        next(line for line in lines if f"U = 6, M = 20, T = {rounds} " in line)
        for rounds in ("200", "2,000")
    )
    kilobytes = [float(line.split("|")[-2].split()[0].replace(",", "")) for line in (short, long)]
    assert kilobytes[1] < 1.2 * kilobytes[0]
