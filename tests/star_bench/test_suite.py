import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import star_bench
from star_bench.suites.tasks import SUITE
from star_env import EVALUATION_SEEDS, scenario_of
from tests.helpers import ROOT


def entry(scores, name="mine"):
    """An entry whose runs have these scores [runs, tasks]."""
    played = {}
    for (task, own), column in zip(SUITE.items(), np.transpose(scores), strict=True):
        returns = own.random * (own.reference / own.random) ** (column / 100)
        rows = [
            star_bench.Row(
                "run",
                "full",
                "",
                True,
                {"return": [value] * own.episodes, "feasible": [1.0] * own.episodes},
            )
            for value in returns
        ]
        seeds = list(EVALUATION_SEEDS[: own.episodes])
        played[task] = star_bench.Results(own.env, scenario_of(own.env).keywords(), seeds, [], rows)
    return star_bench.Suite(name, played)


def test_the_scores_iqm_and_interval_are_those_of_scipy():
    scores = np.random.default_rng(0).normal(70, 25, (5, 6))
    suite = entry(scores)
    np.testing.assert_allclose(suite.scores(), scores)
    assert suite.iqm() == pytest.approx(stats.trim_mean(scores, 0.25, axis=None))

    def iqm(*tasks, axis):
        return stats.trim_mean(np.concatenate(tasks, axis), 0.25, axis)

    truth = stats.bootstrap(list(scores.T), iqm, method="percentile", rng=1).confidence_interval
    assert suite.interval() == pytest.approx(tuple(truth), abs=0.6)


def test_the_pins_are_the_published_returns_of_random_and_the_solvers():
    for name, score in (("random", 0), ("best-causal-solver", 100)):
        suite = star_bench.load_suite(ROOT / f"results/suite/{name}.json")
        np.testing.assert_allclose(suite.scores(), np.full((1, 6), score), atol=0.05)


def test_the_command_shows_what_was_not_played_and_resumes(cli, tmp_path):
    line = "suite --policy online --for surface surface-ppo --tasks surface,dynamic,imperfect"
    line += " --episodes 2 --workers 1 --out out"
    printed = cli(line)
    assert "dynamic is not played. online: online does not model battery_rounds" in printed
    assert "4 tasks not played" in printed
    suite = star_bench.load_suite("out")
    returns = star_bench.compare(["surface-ppo"], episodes=2, order="adaptive")["surface-ppo"].mean(
        "return"
    )
    task = SUITE["surface"]
    assert suite.scores()[0, :2] == pytest.approx(
        [100 * np.log(task.random / returns) / np.log(task.random / task.reference), 0], abs=1e-3
    )
    assert suite.interval()[0] <= suite.iqm() <= suite.interval()[1]
    before = (tmp_path / "out/suite.json").read_bytes()
    cli(line)
    assert (tmp_path / "out/suite.json").read_bytes() == before  # Even the times are the same.
    assert "other work" in cli("suite --policy zero --out out", fails=True)
    assert "not played on the 100 seeds" in cli("leaderboard --add out", fails=True)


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
    assert r"| \<i\>a\|b\</i\> | 50.0 [50.0, 50.0] |" in (
        tmp_path / "docs/leaderboard.md"
    ).read_text(encoding="utf-8")
    entry(np.full((2, 6), 60.0), good.name).save("better.json")
    assert "--overwrite" in cli("leaderboard --add better.json", fails=True)

    mimo = good.played["mimo"]
    for changes, cause in (
        ({"seeds": list(range(30))}, "not played on the 30 seeds"),
        ({"scenario": mimo.scenario | {"noise_dbm": -90}}, "noise_dbm is -70.0 here but was -90"),
        ({"wrapper": "a.py:b"}, "wrapper"),
        ({"rows": [replace(mimo.rows[0], metrics={"return": [-1.0]})]}, "return of task mimo"),
    ):
        replace(good, name="bad", played=good.played | {"mimo": replace(mimo, **changes)}).save(
            "bad.json"
        )
        assert cause in cli("leaderboard --add bad.json", fails=True)
    stored = json.loads((tmp_path / "good.json").read_bytes())
    (tmp_path / "bad.json").write_text(json.dumps(stored | {"suite_version": 9}))
    assert "suite version 9" in cli("leaderboard --add bad.json", fails=True)
    assert len(list((tmp_path / "results/suite").iterdir())) == 1


def test_an_entry_never_replaces_one_of_a_like_name(cli, tmp_path):
    for file, name in (("first.json", "my agent"), ("second.json", "my-agent")):
        entry(np.full((1, 6), 50.0), name).save(file)
    cli("leaderboard --add first.json")
    assert "too like" in cli("leaderboard --add second.json --overwrite", fails=True)
    assert star_bench.load_suite("results/suite/my-agent.json").name == "my agent"
