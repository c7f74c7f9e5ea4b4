"""An output folder loses no finished work, and no file of the user's."""

import errno
from pathlib import Path

import numpy as np
import pytest

import star_bench
from star_bench.cli import main
from star_env.plumbing.locks import locked
from tests.star_bench.small_runs import COMPARE, SWEEP

pytestmark = pytest.mark.usefixtures("undrawn")


TRAIN = (
    "train --set rounds=5 --steps 400 --validation-episodes 1 --workers 1 --out run --tune n_envs=2"
)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("[!.]*") if path.is_file()}


@pytest.mark.parametrize("seeds", ["", "--seeds 0,1"])
def test_nothing_is_deleted_until_the_new_run_is_known_to_start(cli, seeds):
    cli(f"{TRAIN} {seeds}")
    board = next(Path("run").rglob("tensorboard"))
    (board / "exp1").mkdir()
    own = [board / "exp1/events.out.tfevents.1", board / "events.out.tfevents.2"]
    for path in own:
        path.write_text("mine")
    before = contents("run")
    for mistake in ("batchsize=256", "n_epochs=many"):
        cli(f"{TRAIN} {mistake} {seeds} --overwrite", fails=True)
        assert contents("run") == before
    cli(f"{TRAIN} gamma=0.5 {seeds} --overwrite")
    assert before.keys() & {*board.rglob("events*")} == {*own}
    assert "0.5" in (board.parent / "config.json").read_text()


@pytest.mark.parametrize(
    ("line", "name"), [(TRAIN, "run/progress.csv"), (f"{COMPARE} zero", "out/results.csv")]
)
def test_overwriting_spares_a_file_that_is_not_ours(cli, line, name):
    Path(name).parent.mkdir()
    Path(name).write_text("mine")
    assert "only that is overwritten" in cli(line, "--overwrite", fails=True)
    assert Path(name).read_text() == "mine"


def test_a_file_that_a_spreadsheet_holds_open_ends_nothing(cli, monkeypatch):
    replace = Path.replace

    def held(scratch, target):
        if target.suffix == ".csv":
            raise PermissionError(13, "in use")
        return replace(scratch, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", held)
        cli(TRAIN)
        assert "results.csv is open" in cli(f"{COMPARE} zero", fails=True)
    assert Path("out/report.html").exists()
    cli("train --resume --out run")
    assert len(Path("run/progress.csv").read_text().splitlines()) == 3


def test_one_folder_takes_one_comparison_at_a_time(cli):
    with locked(Path("out")):
        assert "Another run" in cli(f"{COMPARE} zero", fails=True)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_folder_works_on_a_file_system_without_locks(tmp_path, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, "No locks")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    (tmp_path / ".lock").touch()  # As a job that was killed would leave it.
    with pytest.warns(UserWarning, match="has no locks"):
        star_bench.sweep(["zero"], {"rounds": [2]}, episodes=1, workers=1, out=tmp_path)
    assert len(star_bench.load_sweep(tmp_path).results) == 1


@pytest.mark.parametrize("fault", ["1 / 0", "return np.full(46, np.nan)", "sys.exit(0)"])
def test_a_failed_episode_is_named_and_the_rest_are_reported(cli, fault):
    Path("mine.py").write_text(f"""
import sys, numpy as np, baselines
class Mine(baselines.Policy):
    def reset(self, env):
        self.seed = env.np_random_seed
    def __call__(self, observation):
        if self.seed == 1:
            {fault}
        return np.zeros(46)
""")
    assert "mine.py:Mine: Seed 1 failed" in cli(f"{COMPARE} mine.py:Mine,zero", fails=True)
    mine, zero, _ = star_bench.load_results("out").rows
    np.testing.assert_array_equal(
        mine.metrics["return"], np.multiply(zero.metrics["return"], [1, np.nan, 1])
    )
    assert "1 of 3 failed" in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "line",
    [
        f"{COMPARE} mine.py:act",
        f"{SWEEP} mine.py:act",
        "suite --tasks surface --episodes 1 --out out --workers 1 --policy mine.py:act",
    ],
    ids=lambda line: line.split()[0],
)
def test_a_typo_replaces_no_finished_results(cli, capsys, line):
    def reports():
        return {path: own for path, own in contents("out").items() if path.parent.name == "out"}

    code = f"import numpy as np\ndef act(_): return np.zeros({86 if 'suite' in line else 46})"
    Path("mine.py").write_text(code)
    cli(line)
    before = reports()
    Path("mine.py").write_text(code.replace("zeros", "zeroes"))
    assert main(line.split()) == 2
    error = capsys.readouterr().err
    assert "left as it was" in error and "mine.py, line 2" in error and reports() == before
    assert main([*line.split(), "--overwrite"]) == 2
    assert reports() != before
