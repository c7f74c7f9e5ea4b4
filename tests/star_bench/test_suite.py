import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import star_bench
from star_bench.published.leaderboard.suite import load
from star_bench.run.training import planned_runs
from star_bench.suites.references import REFERENCE
from star_bench.suites.table import headline_text, remarks
from star_bench.suites.tasks import SUITE
from star_env import EVALUATION_SEEDS
from tests.helpers import ROOT
from tests.star_bench.suite_entries import at_percent, changed, with_returns

STORED = ROOT / "tests/stored"
ALGORITHM = """
import numpy as np

def train(make_env, steps, seed):
    env = make_env(control="steering")
    env.reset(seed=seed)
    for _ in range(steps + (seed == 1)):
        env.step(env.action_space.sample())
    return lambda observation: np.zeros(12)
"""


def entry(scores):
    """An entry whose runs have these scores [runs, tasks], before they stop at -100."""
    tables = []
    for own, column in zip(SUITE.values(), np.transpose(scores), strict=True):
        pin = np.where(column < 0, own.random_surface, own.reference)
        returns = own.baseline * (pin / own.baseline) ** np.abs(column / 100)
        tables.append(np.outer(returns, np.ones(own.episodes)))
    return with_returns(tables)


@pytest.fixture(scope="module")
def published():
    return load(ROOT / "results/suite")


def test_the_released_scores_and_their_statistics_are_those_of_scipy():
    scores = np.random.default_rng(0).uniform(-100, 130, (5, 6))
    suite = entry(scores)
    np.testing.assert_allclose(suite.scores(), scores)
    assert suite.iqm() == pytest.approx(stats.trim_mean(scores, 0.25, axis=None))
    truth = stats.ttest_1samp(scores.mean(axis=1), 0).confidence_interval()
    assert (suite.mean(), *suite.mean_interval()) == pytest.approx((scores.mean(), *truth))


def test_the_headline_is_the_geometric_mean_of_the_percents():
    percents = np.random.default_rng(0).uniform(1, 130, (3, 6))
    suite = at_percent(percents)
    np.testing.assert_allclose(suite.percent(), percents)
    assert suite.headline() == pytest.approx(stats.gmean(percents, axis=None))
    truth = stats.ttest_1samp(np.log(percents).mean(axis=1), 0).confidence_interval()
    assert suite.headline_interval() == pytest.approx(np.exp(truth))
    partial = replace(suite, played={"mimo": suite.played["mimo"]})
    np.testing.assert_allclose(partial.percent(), percents * [0, 0, 0, 0, 0, 1])
    assert partial.headline() == 0 and headline_text(partial) == "–"


@pytest.mark.parametrize("seed", [EVALUATION_SEEDS[7], 20_000])
def test_the_percent_is_paired_on_whatever_episodes_are_played(tmp_path, seed):
    trial = {"tasks": ["surface", "dynamic"], "episodes": 2, "seed": seed, "progress": False}
    suite = star_bench.suite({"surface": "matched", "dynamic": "lyapunov"}, **trial)
    own, reference = star_bench.compare(
        ["matched", SUITE["surface"].reference_solver], SUITE["surface"].env, episodes=2, seed=seed
    ).rows[:2]
    expected = [100 * reference.mean("return") / own.mean("return"), 100]
    assert suite.percent()[0, :2] == pytest.approx(expected, rel=0.02)
    assert bool(suite.played["surface"].references) == (seed == 20_000)
    without = {task: replace(one, references=[]) for task, one in suite.played.items()}
    assert replace(suite, played=without).percent() == pytest.approx(suite.percent())


@pytest.mark.parametrize(
    ("changes", "track", "over_budget"),
    [
        ({"control": "beamformed", "training": {"steps": 200_000}}, "elements", False),
        ({"control": "level", "training": {"steps": 5, "budget": 200_001}}, "powers", True),
        ({"control": "steering"}, "powers", False),
    ],
)
def test_one_task_decides_the_track_and_the_budget(changes, track, over_budget):
    suite = changed(at_percent(np.full((1, 6), 50)), **changes)
    assert (suite.track, suite.over_budget) == (track, over_budget)
    assert ("200,000 steps" in " ".join(remarks(suite))) == over_budget


def test_a_score_stops_at_what_a_task_counts_that_was_not_played():
    suite = entry([[-150, -100, -50, 0, 50, 150]])
    assert suite.scores()[0] == pytest.approx([-100, -100, -50, 0, 50, 150])
    assert replace(suite, played={}).mean() == -100
    assert replace(suite, played={}, version=1).mean() == 0


def test_the_pins_are_the_published_returns(published):
    for name, version, score in (("full", 1, 0), ("surface", 2, -100)):
        scores = replace(published[f"random through {name}"], version=version).scores()
        np.testing.assert_allclose(scores, np.full((1, 6), score), atol=0.05)
    rules = np.vstack([published[name].scores() for name in ("matched", "zero through power")])
    np.testing.assert_allclose(rules.max(axis=0), 0, atol=0.1)
    np.testing.assert_allclose(published[REFERENCE].percent(), 100)


@pytest.mark.parametrize("task", ["surface", "dynamic", "imperfect"])
def test_the_reference_solvers_still_earn_their_shipped_returns(task):
    """If this fails, see `star_bench.suites.references`."""
    entry = star_bench.suite(SUITE[task].reference_solver, tasks=[task], episodes=1, progress=False)
    assert entry.percent().max() == pytest.approx(100, rel=0.05)


def test_the_command_shows_what_was_played_and_how_and_resumes(cli, tmp_path):
    line = "suite --policy online --for surface surface-ppo --tasks surface,dynamic,imperfect"
    line += " --episodes 2 --workers 1 --out out"
    printed = cli(line)
    assert "dynamic is not played. online: online does not" in printed
    assert "no headline, with 4 tasks not played" in printed and "Score" not in printed
    assert "runs one of our solvers on imperfect." in printed
    lines = [words for text in printed.splitlines() if (words := text.split())]
    agent = next(i for i, words in enumerate(lines) if words[0] == "surface")
    assert lines[agent][1:3] == ["surface-ppo", "surface"] and "512,000" in lines[agent]
    assert lines[agent + 1][:2] == ["matched", "mix"] and printed.count("matched") == 1
    suite = star_bench.load_suite("out")
    played = star_bench.compare(["surface-ppo"], episodes=2, order="adaptive")
    task = SUITE["surface"]
    progress = np.log(task.baseline / played["surface-ppo"].mean("return"))
    score = 100 * progress / np.log(task.baseline / task.reference)
    assert suite.scores()[0, :2] == pytest.approx([score, -100], abs=1e-2)
    assert suite.mean_interval()[0] <= suite.mean() <= suite.mean_interval()[1]
    before = (tmp_path / "out/suite.json").read_bytes()
    record = json.loads(before)["summary"]["tasks"][0]
    assert (record["control"], record["training_steps"]) == ("surface", 512_000)
    assert record["decision_seconds"] > record["control_seconds"] > 0
    cli(line)
    assert (tmp_path / "out/suite.json").read_bytes() == before  # Even the times are the same.
    assert "other work" in cli("suite --policy zero --out out", fails=True)
    assert "not played on the 100 seeds" in cli("leaderboard --add out", fails=True)


def test_a_folder_keeps_its_version_until_another_is_asked_for(cli):
    line = "suite --policy zero --tasks surface --episodes 1 --workers 1 --out out"
    for flag, version in (
        ("--suite-version 1", 1),
        ("", 1),
        ("--suite-version 2", 2),
        ("--suite-version 1", 1),
        ("--overwrite", 2),
    ):
        printed = cli(f"{line} {flag}")
        assert (f"Suite {version}" in printed) == ("Score" in printed) == ("version" in flag)
        assert star_bench.load_suite("out").version == version


def test_a_users_algorithm_is_scored_and_a_failed_run_leaves_the_others(tmp_path):
    (tmp_path / "mine.py").write_text(ALGORITHM)
    training = star_bench.Training(f"{tmp_path / 'mine.py'}:train", np.int64(5), seeds=range(2))
    with pytest.warns(RuntimeWarning, match="A run failed on surface.*mine.py:train"):
        suite = star_bench.suite(
            train=training,
            tasks=np.array(["surface"]),
            episodes=np.int64(1),
            seed=np.int64(EVALUATION_SEEDS[0]),
            version=np.int64(2),
            out=tmp_path / "out",
            progress=False,
        )
    zeros = star_bench.suite("zero:control=steering", tasks=["surface"], episodes=1, progress=False)
    assert suite.scores()[:, 0] == pytest.approx([zeros.scores()[0, 0], -100])
    record = star_bench.load_suite(tmp_path / "out").records()[0]
    assert (record["control"], record["training_steps"]) == ("steering", 5)
    assert record["failed_runs"] == 1
    assert suite.percent()[:, 0] == pytest.approx([zeros.percent()[0, 0], 0])


@pytest.mark.parametrize(
    ("algorithm", "control"), [("schedule", "mix"), ("surface-q", "beamformed")]
)
def test_an_algorithm_trains_through_any_control_that_it_plays(tmp_path, algorithm, control):
    training = star_bench.Training(algorithm, control=control)
    (settings,) = planned_runs(training, SUITE["mimo"].env, {}, None, tmp_path).values()
    assert settings.scenario.control == control


def test_it_trains_on_each_task_that_the_algorithm_fits(tmp_path):
    training = star_bench.Training(
        "surface-ppo", 200, hyperparameters={"n_envs": 1, "n_steps": 200, "batch_size": 200}
    )
    suite = star_bench.suite(
        train=training, tasks=["dynamic", "mimo"], episodes=1, out=tmp_path, progress=False
    )
    assert list(suite.played) == ["dynamic"] and "bs_antennas" in suite.not_played["mimo"]
    assert (
        star_bench.load_suite(tmp_path / "suite-untrained.json")
        .played["dynamic"]
        .rows[0]
        .training["steps"]
        == 0
    )


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "either a policy or an algorithm"),
        ("--policy zero --train ppo", "either a policy or an algorithm"),
        ("--policy zero --suite-version 3", "version must be a whole number from 1 to 2"),
        ("--policy onlin", "Did you mean 'online'"),
        ("--for mimmo zero", "Did you mean 'mimo'"),
        ("--policy star-net --tasks mimo", "No task can be played"),
        ("--for mimo zero,random --for large zero,random,online", "same number of runs"),
    ],
)
def test_mistakes_are_named_before_any_work(cli, tmp_path, words, cause):
    assert cause in cli(f"suite --out out {words}", fails=True)
    assert not (tmp_path / "out").exists()


def test_stored_files_keep_their_versions_and_open_whole(tmp_path):
    old, new = (star_bench.load_suite(STORED / f"suite-{version}.json") for version in (1, 2))
    assert (old.version, new.version) == (1, 2)
    assert old.scores()[0] == pytest.approx([99.18, 0, 0, 0, 0, 0], abs=0.01)
    summary = json.loads((STORED / "suite-2.json").read_bytes())["summary"]
    assert new.mean() == pytest.approx(summary["mean"], abs=0.05)
    assert [record.get("training_steps") for record in new.records()] == [5, *[None] * 5]
    assert (
        new.records()[0]["failed_runs"] == 1 and new.played["surface"]["matched"].control == "mix"
    )
    old.save(tmp_path / "again.json")
    assert star_bench.load_suite(tmp_path / "again.json") == old


def test_a_released_folder_resumes_on_version_1(cli, tmp_path):
    shutil.copytree(STORED / "suite-run-1", tmp_path / "out")
    before = star_bench.load_suite("out")
    cli("suite --policy zero --tasks surface --episodes 1 --workers 1 --out out")
    assert star_bench.load_suite("out").version == 1
    np.testing.assert_allclose(star_bench.load_suite("out").scores(), before.scores(), atol=1e-3)


def test_an_algorithm_that_returns_our_solver_is_marked(cli, tmp_path):
    (tmp_path / "mine.py").write_text("def train(make_env, steps, seed): return 'online'")
    printed = cli("suite --train mine.py:train --steps 5 --tasks surface --episodes 1 --workers 1")
    assert "It runs one of our solvers on surface." in printed and "fast solver" in printed


@pytest.mark.parametrize("typo", ["np.zeroz(12)", "np.zeros(12"])
def test_a_typo_in_an_algorithm_loses_no_results_and_no_agents(cli, tmp_path, typo):
    line = (
        "suite --train mine.py:train --steps 5 --tasks surface --episodes 1 --workers 1 --out out"
    )
    (tmp_path / "mine.py").write_text(ALGORITHM)
    cli(line)
    files = [tmp_path / "out/suite.json", *tmp_path.glob("out/agents/*/*/agent.*")]
    before = [file.read_bytes() for file in files]
    (tmp_path / "mine.py").write_text(ALGORITHM.replace("np.zeros(12)", typo))
    assert "mine.py" in cli(line, fails=True)
    assert len(files) > 1 and [file.read_bytes() for file in files] == before


def test_a_stored_trial_keeps_its_sources_and_its_reference_solvers_returns():
    suite = star_bench.load_suite(STORED / "suite-3.json")
    summary = json.loads((STORED / "suite-3.json").read_bytes())["summary"]
    assert suite.sources == {"surface": ["matched"], "fixed-order": ["zero:control=power"]}
    assert suite.percent()[0] == pytest.approx([task["percent"] for task in summary["tasks"]])
    assert (suite.track, suite.checked_runs) == ("powers", 0)
