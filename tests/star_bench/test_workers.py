"""Workers and clusters give the serial results, and end with their command."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from joblib.externals.loky import process_executor

import star_bench
from star_bench.cli import main
from tests.star_bench.small_runs import COMPARE, returns, save_episodes

pytestmark = pytest.mark.usefixtures("undrawn")


OWN_POLICY = """
import os, pathlib, numpy as np

def act(observation):
    started = pathlib.Path(__file__).with_name("started")
    if observation[-2] == 1:
        with started.open("a") as log:
            log.write("x")
        if len(started.read_text()) == 3:
            os.kill(os.getpid(), 9)
    return np.tanh(observation[:46])
"""


def test_a_cluster_gives_the_serial_results_though_a_worker_is_killed(
    tmp_path, cli, undrawn, scheduler
):
    (tmp_path / "mine.py").write_text(OWN_POLICY)
    own = f"{tmp_path}/mine.py:act"
    cli(f"compare --episodes 6 --set rounds=3 --out out --policies {own} --scheduler {scheduler}")
    assert len((tmp_path / "started").read_text()) > 6
    assert star_bench.load_results("out")[own].metrics["return"] == returns(own, episodes=6)


def test_results_do_not_depend_on_the_workers(tmp_path, monkeypatch):
    generator = np.random.default_rng(0)

    def noisy(_):
        return generator.uniform(-1, 1, 46) * np.random.rand()  # noqa: NPY002

    assert returns(noisy) == returns(noisy, workers=2)
    for first in (0, 5):
        (tmp_path / str(first)).mkdir()
        monkeypatch.chdir(tmp_path / str(first))
        expected = save_episodes("site.npz", 3, first)
        assert sorted(returns("zero", workers=2, channel_file="site.npz")) == pytest.approx(
            sorted(expected)
        )


def test_sigterm_ends_a_command_like_ctrl_c_and_frees_its_folder(cli, capsys):
    Path("mine.py").write_text("import signal\ndef act(_): signal.raise_signal(signal.SIGTERM)")
    assert main(f"{COMPARE} mine.py:act".split()) == 143
    assert "--resume" in capsys.readouterr().err
    cli(f"{COMPARE} zero")


@pytest.mark.skipif(not Path("/proc").is_dir(), reason="needs /proc to see processes")
def test_no_worker_outlives_a_killed_command(tmp_path):
    (tmp_path / "slow.py").write_text(
        "import os, time\n"
        "def act(_):\n    open(f'{os.getpid()}.pid', 'w').close()\n    time.sleep(120)"
    )
    line = "compare --workers 2 --set rounds=2 --policies slow.py:act"
    process = subprocess.Popen([sys.executable, "-m", "star_bench", *line.split()], cwd=tmp_path)

    def eventually(condition):
        return any(condition() or time.sleep(0.1) for _ in range(900))

    def running(pid):
        try:
            return "zombie" not in Path("/proc", pid, "status").read_text()
        except OSError:
            return False

    try:
        assert eventually(lambda: len(list(tmp_path.glob("*.pid"))) == 2)
    finally:
        process.kill()
        process.wait(60)
    assert eventually(lambda: not any(running(path.stem) for path in tmp_path.glob("*.pid")))


def test_loky_still_has_the_limit_that_we_raise():
    code = process_executor._process_worker.__code__
    assert "_MAX_MEMORY_LEAK_SIZE" in code.co_names
