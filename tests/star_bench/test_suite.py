import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import star_bench
from star_bench.published.leaderboard.entries import DOING_NOTHING
from star_bench.published.leaderboard.suite import load
from star_bench.suites.tasks import SUITE
from star_env import EVALUATION_SEEDS, scenario_of
from star_env.controls import CONTROLS
from tests.helpers import ROOT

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


def entry(scores, name="mine"):
    """An entry whose runs have these scores [runs, tasks], before they stop at -100."""
    played = {}
    for (task, own), column in zip(SUITE.items(), np.transpose(scores), strict=True):
        pin = np.where(column < 0, own.random_surface, own.reference)
        returns = own.baseline * (pin / own.baseline) ** np.abs(column / 100)
        metrics = (
            {"return": [value] * own.episodes, "feasible": [1.0] * own.episodes}
            for value in returns.tolist()
        )
        rows = [star_bench.Row("run", "full", "", True, one) for one in metrics]
        seeds = list(EVALUATION_SEEDS[: own.episodes])
        played[task] = star_bench.Results(own.env, scenario_of(own.env).keywords(), seeds, [], rows)
    return star_bench.Suite(name, played)


@pytest.fixture(scope="module")
def published():
    return load(ROOT / "results/suite")


def test_the_scores_and_their_statistics_are_those_of_scipy():
    scores = np.random.default_rng(0).uniform(-100, 130, (5, 6))
    suite = entry(scores)
    np.testing.assert_allclose(suite.scores(), scores)
    for cut, value, interval in (
        (0.25, suite.iqm(), suite.interval()),
        (0, suite.mean(), suite.mean_interval()),
    ):

        def statistic(*tasks, axis, cut=cut):
            return stats.trim_mean(np.concatenate(tasks, axis), cut, axis)

        truth = stats.bootstrap(list(scores.T), statistic, method="percentile", rng=1)
        assert value == pytest.approx(stats.trim_mean(scores, cut, axis=None))
        assert interval == pytest.approx(tuple(truth.confidence_interval), abs=1.5)


def test_a_score_stops_at_what_a_task_counts_that_was_not_played():
    suite = entry([[-150, -100, -50, 0, 50, 150]])
    assert suite.scores()[0] == pytest.approx([-100, -100, -50, 0, 50, 150])
    assert replace(suite, played={}).mean() == -100
    assert replace(suite, played={}, version=1).mean() == 0


def test_the_pins_are_the_published_returns(published):
    for name, version, score in (
        ("random through full", 1, 0),
        ("best causal solver", 1, 100),
        ("random through surface", 2, -100),
        ("best causal solver", 2, 100),
    ):
        scores = replace(published[name], version=version).scores()
        np.testing.assert_allclose(scores, np.full((1, 6), score), atol=0.05)
    rules = {"matched": "matched"} | DOING_NOTHING
    scores = np.vstack([published[name].scores() for name in rules])
    assert ((scores.max(axis=0) > -0.1) & (scores.max(axis=0) <= 0)).all()
    best = [list(rules.values())[i] for i in scores.argmax(axis=0)]
    assert best == [task.rule for task in SUITE.values()]


@pytest.mark.parametrize("control", CONTROLS)
@pytest.mark.parametrize("rule", ["zero", "random"])
def test_doing_nothing_scores_at_most_0_through_any_control(published, rule, control):
    """Playing each task's first episode shows that the published ones are still true."""
    spec = f"{rule}:control={control}"
    if control == "discrete":
        with pytest.raises(ValueError, match="No task can be played"):
            star_bench.suite(spec)
        return
    whole = published[f"{rule} through {control}"]
    assert whole.scores().max() <= 0
    first = star_bench.suite(spec, episodes=1, progress=False)
    for task in SUITE:
        own, stored = (one.played[task].rows[0].metrics["return"][0] for one in (first, whole))
        assert own == pytest.approx(stored, rel=0.05, abs=0.03)


def test_the_command_shows_what_was_played_and_how_and_resumes(cli, tmp_path):
    line = "suite --policy online --for surface surface-ppo --tasks surface,dynamic,imperfect"
    line += " --episodes 2 --workers 1 --out out"
    printed = cli(line)
    assert "dynamic is not played. online: online does not" in printed
    assert "4 tasks not played, and counted as -100" in printed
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
    assert record["decision_seconds"] > 0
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
        assert f"Suite {version}" in printed and ("Mean " in printed) == (version == 2)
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


def test_a_file_joins_the_leaderboard_once_it_is_checked(cli, tmp_path):
    good = entry(np.full((2, 6), 50.0), "<i>a|b</i>")
    good.save("good.json")
    cli("leaderboard --add good.json")
    assert r"| \<i\>a\|b\</i\> | full | 50 [50, 50] |" in (
        tmp_path / "docs/leaderboard.md"
    ).read_text(encoding="utf-8")
    entry(np.full((2, 6), 60.0), good.name).save("better.json")
    assert "--overwrite" in cli("leaderboard --add better.json", fails=True)

    mimo = good.played["mimo"]
    short = {"return": [-1.0], "feasible": [1.0]}
    for changes, cause in (
        ({"seeds": list(range(30))}, "not played on the 30 seeds"),
        ({"scenario": mimo.scenario | {"noise_dbm": -90}}, "noise_dbm is -70.0 here but was -90"),
        ({"wrapper": "a.py:b"}, "wrapper"),
        ({"rows": [replace(mimo.rows[0], metrics=short)]}, "return of task mimo"),
    ):
        replace(good, name="bad", played=good.played | {"mimo": replace(mimo, **changes)}).save(
            "bad.json"
        )
        assert cause in cli("leaderboard --add bad.json", fails=True)
    stored = json.loads((tmp_path / "good.json").read_bytes())
    (tmp_path / "bad.json").write_text(json.dumps(stored | {"suite_version": 9}))
    assert "suite version 9" in cli("leaderboard --add bad.json", fails=True)
    assert len(list((tmp_path / "results/suite").iterdir())) == 1


def test_an_older_entry_joins_on_todays_scale_beside_its_untrained_self(cli, tmp_path):
    replace(entry(np.full((3, 6), 40.0)), version=1).save("run/suite.json")
    entry(np.full((3, 6), -70.0), "mine, untrained").save("run/suite-untrained.json")
    cli("leaderboard --add run")
    page = (tmp_path / "docs/leaderboard.md").read_text(encoding="utf-8")
    assert "| mine | full | 40 [40, 40] | 40 | -70 |" in page and "mine, untrained" not in page


def test_an_entry_never_replaces_one_of_a_like_name(cli, tmp_path):
    for file, name in (("first.json", "my agent"), ("second.json", "my-agent")):
        entry(np.full((1, 6), 50.0), name).save(file)
    cli("leaderboard --add first.json")
    assert "too like" in cli("leaderboard --add second.json --overwrite", fails=True)
    assert star_bench.load_suite("results/suite/my-agent.json").name == "my agent"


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
    printed = cli("suite --policy zero --tasks surface --episodes 1 --workers 1 --out out")
    assert "Suite 1" in printed
    np.testing.assert_allclose(star_bench.load_suite("out").scores(), before.scores(), atol=1e-3)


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
