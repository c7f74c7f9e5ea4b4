"""Flags, encodings and scripts at the command line and in reports."""

import io
import shlex
import sys

import pytest

import star_bench
from star_bench.cli import main
from star_bench.report import fonts
from star_bench.report.latex import latex
from star_bench.report.page import write_report
from star_bench.report.tables import caption, cells
from star_env.plumbing.checks import IgnoredSetting
from tests.star_bench.small_runs import COMPARE, SMALL


def test_repeated_flags_add_up_or_are_warned_of(cli, undrawn):
    out = cli(
        "compare --policies random:control=POWER --policies star-net+search:effort=2",
        *["--episodes", 1, "--workers", 1, "--set", "rounds=2", "--out", "out"],
    )
    assert star_bench.load_results("out").rows[0].control == "power"
    assert "star-net+search:effort=2" in out
    with pytest.warns(IgnoredSetting, match="--env is given twice"):
        star_bench.cli._parse(["compare", "--env", "a", "--env", "b"])


@pytest.mark.parametrize("encoding", ["gbk", "ascii", "cp1252"])
def test_no_command_fails_on_the_consoles_encoding(tmp_path, monkeypatch, undrawn, encoding):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding))
    assert main(f"{COMPARE} zero".split()) == main(["list"]) == 0
    for command in ("compare", "train", "record", "leaderboard"):
        with pytest.raises(SystemExit) as stopped:
            main([command, "--help"])
        assert stopped.value.code == 0
    sys.stdout.flush()
    assert b" us" in sys.stdout.buffer.getvalue() or encoding == "cp1252"


@pytest.mark.filterwarnings("error:Glyph")
def test_names_in_any_script_are_set_or_replaced(tmp_path):
    names = ["α-Γé", "策略", "\U00013000"]
    results = star_bench.compare(dict.fromkeys(names, "zero"), **SMALL)
    write_report(results, tmp_path)
    table = "".join(
        line
        for line in latex(cells(results), caption(results)).splitlines()
        if not line.startswith("%")
    )
    assert table.isascii()
    assert r"$\alpha$-$\Gamma$\'{e} &" in table
    assert "Policy 2 &" in table and "Policy N is row N" in table
    assert fonts.can_draw(names[0]) and not fonts.can_draw("\U0010fff0")


def test_the_command_that_training_suggests_runs_from_a_folder_with_a_space(cli, undrawn):
    line = "train --algo schedule --steps 128 --validations 1 --set rounds=2 control=mix --out"
    suggested = cli(line, "my run").partition("Next: star-airfl ")[2]
    cli("", *shlex.split(suggested), "--episodes", 1, "--workers", 1, "--out", "out")
    assert [row.name for row in star_bench.load_results("out").rows[:2]] == ["my run", "online"]
