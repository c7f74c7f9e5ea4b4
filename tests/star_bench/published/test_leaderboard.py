"""What joins the leaderboard, and what its page says."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

import star_bench
from star_bench.published.leaderboard import suite
from star_bench.published.leaderboard.search import verdict
from star_bench.published.leaderboard.tracks import ranking
from star_bench.suites.tasks import SUITE
from tests.helpers import ROOT
from tests.star_bench.suite_entries import at_percent, changed

EPISODES = SUITE["mimo"].episodes
OWN_CLASS = """
import baselines

class Mine(type(baselines.make_policy("matched"))):
    pass
"""


def added(entry, folder, trust=False):
    entry.save(folder / "entry.json")
    (line,) = suite.add(folder / "entry.json", folder / "board", overwrite=True, trust=trust)
    return line, suite.load(folder / "board")[entry.name]


@pytest.fixture(scope="module")
def matched():
    """The published entry's first task, with its policy named."""
    entry = star_bench.load_suite(ROOT / "results/suite/matched.json")
    others = dict.fromkeys(SUITE.keys() - {"surface"}, "It was left out.")
    played = {"surface": entry.played["surface"]}
    return replace(entry, played=played, not_played=others, sources={"surface": ["matched"]})


@pytest.mark.parametrize(
    ("value", "feasible", "cause"),
    [
        (5.0, 1.0, "impossible"),
        (0.0, 1.0, "impossible"),
        (-0.01, 0.5, "With 50.0% feasible rounds"),
        (-1.0, 1.5, "outside 0 to 1"),
    ],
)
def test_impossible_returns_are_refused(tmp_path, value, feasible, cause):
    metrics = {"return": [-50.0] * (EPISODES - 1) + [value], "feasible": [feasible] * EPISODES}
    with pytest.raises(ValueError, match=cause):
        added(changed(at_percent(np.full((1, 6), 50)), metrics=metrics), tmp_path)
    assert not (tmp_path / "board").exists()


def test_an_entry_is_played_again_and_cannot_call_itself_checked(tmp_path, matched):
    line, entry = added(matched, tmp_path)
    assert "1 of its 1 runs were checked" in line and entry.checked_runs == 1
    for sources in ({}, {"surface": ["gone/agent.safetensors"]}):
        line, entry = added(replace(matched, sources=sources, checked_runs=1), tmp_path)
        assert "cannot be played here" in line and entry.checked_runs == 0


def test_an_entry_that_its_policy_contradicts_is_refused(tmp_path, matched):
    metrics = matched.played["surface"].rows[0].metrics
    better = metrics | {"return": [0.9 * value for value in metrics["return"]]}
    with pytest.raises(ValueError, match="but its policy returns"):
        added(changed(matched, "surface", metrics=better), tmp_path)
    with pytest.raises(ValueError, match="does not play as it says"):
        added(changed(matched, "surface", control="full"), tmp_path)


def test_an_entrys_code_runs_only_if_it_is_trusted(tmp_path, matched):
    ran = tmp_path / "ran"
    (tmp_path / "mine.py").write_text(f"{OWN_CLASS}\nopen({str(ran)!r}, 'w').close()")
    entry = replace(matched, sources={"surface": [f"{tmp_path / 'mine.py'}:Mine"]})
    assert "pass --trust" in added(entry, tmp_path)[0] and not ran.exists()
    assert added(entry, tmp_path, trust=True)[1].checked_runs == 1 and ran.exists()


def test_a_line_has_each_mark_and_keeps_its_name_as_text():
    plain = at_percent(np.full((2, 6), 50), name="<b>|x")
    metrics = plain.played["mimo"].rows[0].metrics | {"feasible": [0.8] * EPISODES}
    marked = changed(
        replace(plain, checked_runs=3),
        aids=["fast solver"],
        causal=False,
        training={"steps": 200_001},
        metrics=metrics | {"decision_seconds": [1e-3]},
    )
    plain_line, marked_line = (
        ranking(["entry"], {"entry": entry}).splitlines()[-1] for entry in (plain, marked)
    )
    assert plain_line.startswith("| \\<b\\>\\|x | full | 50 [50, 50] |")
    assert plain_line.endswith("| no |")
    for mark in ("‡", "\\*", "50†", "2 × 200,001 §", "≥ 1 ms", "3 of 12 runs"):
        assert mark in marked_line and mark not in plain_line


def test_a_lead_within_its_interval_is_called_a_draw():
    agent = at_percent([[120, 95, 99, 50, 100, 120], [121, 115, 102, 51, 100, 121]])
    assert verdict(agent, at_percent(np.full((1, 6), 100))) == (
        "leads on `surface` and `mimo`, draws level on `dynamic`, `fixed-order` and `large`, "
        "and trails on `imperfect`"
    )


def test_the_command_puts_an_entry_into_its_track(cli, tmp_path):
    shutil.copytree(ROOT / "results/leaderboard", tmp_path / "results/leaderboard")
    changed(at_percent(np.full((1, 6), 40), name="Mine"), control="level").save("entry.json")
    assert "0 of its 6 runs were checked" in cli("leaderboard --add entry.json")
    elements, powers = (tmp_path / "docs/leaderboard.md").read_text("utf-8").split("\n## ")[1:3]
    assert "| Mine | full, level | 40 [40, 40] |" in powers and "Mine" not in elements
