"""The command, its reports, and its jobs."""

import csv
import json
import re
import subprocess
import sys
from html.parser import HTMLParser

import numba
import pytest

import star_bench
from baselines.policy import Random
from star_bench.play import compiling
from star_bench.report.page import write_report
from star_env.tasks.linear import least_test_loss
from tests.helpers import play, ratio

SMALL = "--episodes 3 --workers 1 --set rounds=4"


def without_times(results):
    return [
        {name: values for name, values in row.metrics.items() if not name.endswith("_seconds")}
        for row in results.rows
    ]


def test_the_report_has_what_was_played(cli, tmp_path, undrawn):
    out = cli(
        f"compare {SMALL} --seed 5 --out out --policies fast,no-ris:solver=fast,zero:control=power"
    )
    results = star_bench.load_results(tmp_path / "out")
    assert (results.seeds, results.scenario["rounds"]) == ([5, 6, 7], 4)
    assert [(row.solver, row.control, row.causal) for row in results.rows] == [
        ("fast", "full", False),
        ("fast", "full", False),
        ("", "power", True),
        ("", "", None),
    ]
    played = play("fast", rounds=4, seed=6)
    expected = {
        "return": played["reward"].sum(),
        "bound_ratio": ratio(played),
        "feasible": played["feasible"].mean(),
        "loss": played["loss"][-1],
        "sum_rate": played["rates"].sum() / 4,
        "energy_used": played["power"].mean() / 0.1,
    }
    with (tmp_path / "out/results.csv").open() as file:
        line = list(csv.DictReader(file))[1]
    for name, value in expected.items():
        assert results["fast"].metrics[name][1] == float(line[name]) == pytest.approx(value)
    assert f"{results['no-ris:solver=fast'].mean('return'):.2f} ±" in out
    assert "noise-free FL" in out
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert f"{results['fast'].mean('loss') - least_test_loss():.3g}</span>" in page
    assert max(map(len, out.splitlines())) <= 125

    cli("compare --config out/config.json --workers 1 --out again")
    assert without_times(star_bench.load_results(tmp_path / "again")) == without_times(results)
    assert "--overwrite" in cli(f"compare {SMALL} --out out --policies random", fails=True)
    assert star_bench.load_results(tmp_path / "out") == results


def test_names_stay_text(tmp_path):
    names = [
        '<script>alert("x")</script>',
        "=1+1",
        r"$\frac{a_b}$ 100% & \input{x}",
        "[bold]x\n[/nothing]",
    ]
    write_report(star_bench.compare(dict.fromkeys(names, "random"), episodes=2, rounds=2), tmp_path)

    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed((tmp_path / "report.html").read_text())
    assert set(names[:3]) <= set(texts)
    assert not {"script", "link"} & {tag for tag, _ in tags}
    assert [own["src"][:15] for tag, own in tags if tag == "img"] == ["data:image/png;"] * 2
    assert "\n'=1+1," in (tmp_path / "results.csv").read_text()
    assert (
        r"\$\textbackslash{}frac\{a\_b\}\$ 100\% \& \textbackslash{}input\{x\} &"
        in (tmp_path / "table.tex").read_text()
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("comprae", "Did you mean 'compare'"),
        ("compare --episods 3", "Did you mean '--episodes'"),
        ("compare --noise-dbm=-70", "Give it as --set noise_dbm=VALUE"),
        ("train --control mix", "Give it as --set control=VALUE"),
        ("compare --episodes", "expected one argument"),
        ("compare --episodes 0", "episodes must be"),
        ("compare --episodes many", "episodes must be"),
        ("compare --workers 0", "workers must be"),
        ("compare --policies onlin", "Did you mean 'online'"),
        ("compare --policies fast,fast", "twice"),
        ("compare --policies ,", "at least one"),
        ("compare --policies some/folder", "does not exist"),
        ("compare --env StarAirFL-v9", "Did you mean 'StarAirFL-v0'"),
        ("compare --set elements", "key=value"),
        ("compare --set elemnts=3", "Did you mean 'elements'"),
        ("compare --set min_rate=[1,", "not valid JSON"),
        ("compare --set channel_file=none.npz", "does not exist"),
        (
            "compare --env StarAirFL-Split-v0 --policies fast,alternating",
            "alternating: The SDR solver needs",
        ),
        ("train --algo pop", "Did you mean 'ppo'"),
        ("train --tune gama=0.5", "Did you mean 'gamma'"),
        ("train --algo star-net --env StarAirFL-MIMO-v0", "not bs_antennas=4"),
        ("compare --policies star-net:effort=2", "takes no options"),
        ("compare --policies star-net+search:efort=2", "Did you mean 'effort'"),
        ("compare --policies fast --set rounds=1000000", "the limit is 4 GiB"),
        ("compare --policies fast --set elements=65536", "the limit is 4 GiB"),
        ("reproduce all", "Choose from 1, 2"),
        ("record --dataset no!", "no Minari id"),
        ("compare --episodes 100000 --policies zero --metric mse", "the limit is 5,000,000"),
        ("sweep --over elements=2 --train ppo --seeds 1,000", "1,000 would be two"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(cli, tmp_path, line, message):
    assert message in cli(line, fails=True)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("outcome.rates", "one value for each row"),
        ("outcome.mse * float('nan')", "must be finite"),
        ("float(outcome.mse)", "a batch of any size"),
    ],
)
@pytest.mark.parametrize(
    "line",
    [
        "compare --policies zero --set objective=own.py:value",
        "sweep --policies zero --over objective=sum-rate,own.py:value",
        "record --policy zero --dataset own/data-v0 --set objective=own.py:value",
    ],
    ids=lambda line: line.split()[0],
)
def test_a_bad_objective_is_refused_before_any_work(
    cli, tmp_path, monkeypatch, line, value, message
):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    (tmp_path / "own.py").write_text(f"def value(scenario, outcome): return {value}")
    assert message in cli(line, fails=True)
    assert [path.name for path in tmp_path.iterdir()] == ["own.py"]


def test_list_and_version(cli, capsys):
    listed = cli("list")
    assert all(
        name in listed for name in ("StarAirFL-MIMO-v0", "alternating", "star-net", "noise_dbm")
    )
    assert re.search(r"noise_dbm=-70.0 +σ², the receiver's noise \[-200 to 50 dBm\]", listed)
    own, published = cli("").split("regenerate the figures")
    assert "  compare " in own and "  leaderboard " in published
    with pytest.raises(SystemExit):
        cli("--version")
    assert re.fullmatch(r"star-airfl \d+\.\d+\.\d+\n", capsys.readouterr().out)


def test_without_torch_compare_runs_and_train_names_the_extra(tmp_path):
    code = """
import sys
from importlib.machinery import PathFinder

find = PathFinder.find_spec
PathFinder.find_spec = lambda name, *rest: None if name == "torch" else find(name, *rest)
from star_bench.cli import main
sys.exit(main(sys.argv[1:]) or main(["train"]))
"""
    line = "compare --episodes 1 --workers 1 --set rounds=2"
    command = [sys.executable, "-c", code, *line.split()]
    ran = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert "star-net" in ran.stdout and "report.html" in ran.stdout, ran.stderr
    assert ran.stderr.endswith("pip install '.[train]'\n")


def test_finished_episodes_survive_an_interruption(tmp_path, monkeypatch):
    started, reset = [], Random.reset

    def counted(policy, env):
        started.append(env.np_random_seed)
        if len(started) == 3:
            raise KeyboardInterrupt
        reset(policy, env)

    monkeypatch.setattr(Random, "reset", counted)
    settings = {"policies": ["random"], "episodes": 4, "seed": 0, "rounds": 3, "store": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        star_bench.compare(**settings)
    star_bench.compare(**settings)
    assert started == [0, 1, 2, 2, 3]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    from star_env.plumbing.files import atomic

    (tmp_path / "kept.json").write_text("{}")
    with pytest.raises(OSError, match="full"), atomic(tmp_path / "kept.json") as scratch:
        scratch.write_text("{")
        raise OSError("disk full")
    assert [json.loads(path.read_text()) for path in tmp_path.iterdir()] == [{}]


def test_compiling_is_announced_once(monkeypatch, capsys):
    monkeypatch.setattr(compiling, "_NOTICE", compiling._Notice())
    with compiling.announced_compiling():
        for _ in range(2):
            numba.njit(lambda: 1)()
    assert capsys.readouterr().err.count("Compiling") == 1
