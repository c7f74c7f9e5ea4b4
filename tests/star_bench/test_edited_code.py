"""A user's files are played as they were when the command began."""

from pathlib import Path

import numpy as np
import pytest

import agents
import star_bench
from star_bench.cli import main
from tests.star_bench.small_runs import SMALL, SWEEP, returns

pytestmark = pytest.mark.usefixtures("undrawn")


def test_files_that_are_saved_during_a_run_change_nothing(tmp_path):
    code, weights = tmp_path / "own.py", tmp_path / "agent"
    code.write_text("import numpy\ndef act(_): return numpy.zeros(46)")
    agents.load("star-net").saved.write(weights)

    def saves(_):
        code.write_text("import numpy\ndef act(_): return numpy.ones(46)")
        agents.load("star-net-mobile").saved.write(weights)
        return np.zeros(46)

    policies = {"saves": saves, "code": f"{code}:act", "weights": weights, "old": "star-net"}
    saving, coded, read, old, _ = star_bench.compare(policies, **SMALL).rows
    assert coded.metrics["return"] == saving.metrics["return"]
    assert read.metrics["return"] == old.metrics["return"]


def test_a_policy_file_is_played_as_it_is_now_with_the_modules_beside_it(cli, tmp_path, undrawn):
    (tmp_path / "own").mkdir()
    (tmp_path / "own/beside.py").write_text("import numpy\nACTION = numpy.load('w.npy')")
    (tmp_path / "own/net.py").write_text("def act(_):\n    import beside\n    return beside.ACTION")
    for level in (0, -1):
        np.save("w.npy", np.full(46, level))
        cli("compare --policies own/net.py:act --episodes 3 --workers 1 --set rounds=3 --out out")
        stored = star_bench.load_results("out").rows[0].metrics["return"]
        assert stored == returns(lambda _, level=level: np.full(46, level))


@pytest.mark.parametrize("where", ["here", "workers", "cluster"])
def test_the_module_beside_a_wrapper_is_read_again(tmp_path, request, where):
    (tmp_path / "paid.py").write_text(
        "import gymnasium as gym, wage\n"
        "def paid(env): return gym.wrappers.TransformReward(env, lambda _: wage.WAGE)"
    )
    settings = {"wrapper": f"{tmp_path}/paid.py:paid", "store": tmp_path}
    settings["workers"] = 2 if where == "workers" else 1
    settings["scheduler"] = request.getfixturevalue("scheduler") if where == "cluster" else None
    for wage in (1, 2):
        (tmp_path / "wage.py").write_text(f"WAGE = {wage}")
        assert returns("zero", **settings) == [3 * wage] * 3


def test_a_sweep_plays_the_code_that_it_began_with_and_goes_on_when_told_to(cli):
    """The policy edits its neighbour, and then is interrupted at the second point."""
    Path("level.py").write_text("LEVEL = 0.0")
    Path("mine.py").write_text("""
import pathlib, numpy as np, level
def act(_):
    pathlib.Path("level.py").write_text("LEVEL = 0.5")
    with open("calls", "a") as calls:
        if calls.tell() == 2 and pathlib.Path("stop").exists():
            raise KeyboardInterrupt
        calls.write("x")
    return np.full(46, level.LEVEL)
""")

    def energy(*flags):
        Path("calls").write_text("")
        cli(f"{SWEEP} mine.py:act", *flags)
        used = [one.rows[0].mean("energy_used") for one in star_bench.load_sweep("out").results]
        return pytest.approx(used, rel=1e-3), len(Path("calls").read_text())

    low, high = ([10**0.3 * ((level + 1) / 2) ** 4] * 2 for level in (0.0, 0.5))
    assert energy() == (low, 4)
    Path("stop").touch()
    Path("calls").write_text("")
    assert main(f"{SWEEP} mine.py:act".split()) == 130
    Path("stop").unlink()
    assert energy("--resume") == (high, 2)
    assert energy() == (high, 4)
