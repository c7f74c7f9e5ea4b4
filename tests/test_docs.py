"""The docs are short, their code runs, their links lead somewhere, and their tables are current."""

import json
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import zlib

import pytest

import agents
import baselines
import star_bench
import star_env
from agents.loading import SHIPPED
from baselines.catalogue import POLICIES
from star_bench.cli import _parse
from star_bench.play.metrics import METRICS
from star_bench.published.keywords import with_current_table
from star_bench.published.leaderboard.page import write_page as write_leaderboard
from star_bench.published.reproduce.page import write_page as write_reproduction
from star_bench.run.jobs import Runner
from star_bench.suites.tasks import SUITE
from star_env.channels.models import MODELS
from star_env.controls import CONTROLS
from star_env.physics.objectives import OBJECTIVES
from star_env.registry import ENVIRONMENTS
from star_env.scenario import BUILT_IN_OBJECTIVES
from star_env.systems.catalogue import SYSTEMS
from star_env.tasks.catalogue import BUILT_IN, TASKS
from tests.helpers import ROOT

PAGES = {
    page: page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
}


def text_of(name):
    return PAGES[ROOT / "docs" / f"{name}.md"]


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def unnamed(names, page):
    return [name for name in names if f"`{name}`" not in text_of(page)]


COMMANDS = [
    shlex.split(line, comments=True)[1:]
    for text in PAGES.values()
    for block in blocks(text, "sh")
    for line in block.replace("\\\n", " ").splitlines()
    if line.startswith("star-airfl ")
]


def test_the_manual_is_short():
    assert sum(len(text.split()) for text in PAGES.values()) <= 18_000


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(PAGES[page], "python")], ids=lambda page: page.name
)
def test_the_python_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    program = tmp_path / "page.py"
    program.write_text("\n".join(blocks(PAGES[page], "python")), encoding="utf-8")
    try:
        names = runpy.run_path(str(program))
    finally:
        for name in TASKS.keys() - set(BUILT_IN):
            del TASKS[name]
        MODELS.clear()
        OBJECTIVES.clear()
        SYSTEMS.clear()
    played = [value for value in names.values() if isinstance(value, star_bench.Results)]
    for entry in (value for value in names.values() if isinstance(value, star_bench.Suite)):
        assert entry.played
    assert [failure for results in played for failure in results.failures()] == []


def test_the_commands_parse():
    assert len(COMMANDS) > 10
    assert all(callable(_parse(words).run) for words in COMMANDS)


class Started(Exception):
    pass


@pytest.mark.filterwarnings("error::star_env.plumbing.checks.IgnoredSetting")
@pytest.mark.parametrize(
    "words",
    [
        words
        for words in COMMANDS
        if words[0] in ("compare", "sweep", "suite") and "--scheduler" not in words
    ],
    ids=" ".join,
)
def test_a_command_passes_its_checks_and_starts_its_work(words, tmp_path, monkeypatch):
    def start(*_):
        raise Started

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Runner, "run", start)
    shutil.copytree(ROOT / "examples", "examples")
    # A reference policy stands in for an agent that an earlier command trains.
    arguments = _parse([re.sub(r"^(code:)?runs/\w+,", "zero,", word) for word in words])
    with pytest.raises(Started):
        arguments.run(arguments)


def test_the_example_config_runs(cli, tmp_path):
    (config,) = blocks(text_of("command-line"), "toml")
    (tmp_path / "run.toml").write_text(config)
    assert star_bench.load_config(tmp_path / "run.toml").scenario.elements == 32
    small = "--config run.toml --workers 1 --episodes 1 --set rounds=2"
    assert "StarAirFL-Blocked-v0" in cli(f"sweep {small}")


def test_links_lead_somewhere_and_each_picture_is_shown():
    targets = {
        (page.parent / target).resolve()
        for page, text in PAGES.items()
        for target in re.findall(r"\]\((?!http)([^)#]+)", text)
    }
    assert [target for target in targets if not target.exists()] == []
    pictures = {
        *(ROOT / "docs").resolve().rglob("*.png"),
        *(ROOT / "docs").resolve().rglob("*.svg"),
    }
    assert pictures <= targets


def test_the_reference_has_each_keyword_and_id_as_it_is():
    page = text_of("environment")
    assert with_current_table(page) == page
    for env_id, keywords in ENVIRONMENTS.items():
        (row,) = re.findall(rf"^\| `{env_id}` \|(.*)", page, re.MULTILINE)
        listed = re.findall(r"(\w+)=([^,`]+)", row)
        assert {name: json.loads(value.lower()) for name, value in listed} == keywords


@pytest.mark.parametrize("control", CONTROLS)
def test_the_reference_names_each_field(control):
    scenario = star_env.scenario_of("StarAirFL-Discrete-v0", control=control, protocol="split")
    fields = star_env.observation_fields(scenario), star_env.action_fields(scenario)
    names = [name for own in fields for name in own.shapes]
    assert unnamed(unnamed(names, "controls"), "older") == []


def test_the_pages_name_each_policy_metric_and_objective(cli):
    assert unnamed(unnamed([*POLICIES, *SHIPPED], "policies"), "older") == []
    assert unnamed(BUILT_IN_OBJECTIVES, "your-paper") == []
    assert unnamed(METRICS, "compare") == []
    listed = cli("list")
    assert [name for name in METRICS if name not in listed] == []


def test_the_suites_page_has_its_tasks():
    for name, task in SUITE.items():
        cells = f"`{name}`", f"`{task.env}`", task.episodes, f"`{task.reference_solver}`"
        assert f"| {' | '.join(map(str, cells))} |" in text_of("suite")


def test_generated_pages_match_their_data(tmp_path):
    shutil.copytree(ROOT / "docs/reproduction", tmp_path / "reproduction")
    write_leaderboard(ROOT / "results/leaderboard", tmp_path)
    write_reproduction(tmp_path / "reproduction")
    for file in (*tmp_path.rglob("*.md"), *tmp_path.rglob("*.csv")):
        assert file.read_bytes() == (ROOT / "docs" / file.relative_to(tmp_path)).read_bytes()


def test_the_site_builds_strictly_and_offline_with_every_public_name(tmp_path):
    subprocess.run([sys.executable, "-m", "sphinx", "-qW", ROOT / "docs", tmp_path], check=True)
    inventory = zlib.decompress((tmp_path / "objects.inv").read_bytes().split(b"\n", 4)[4]).decode()
    for module in (star_env, star_env.theory, baselines, agents, star_bench):
        assert [
            name for name in module.__all__ if f"{module.__name__}.{name} py:" not in inventory
        ] == []
    # Sphinx takes what stands before a colon in a property's first line for its type.
    assert ">Type<" not in (tmp_path / "api.html").read_text(encoding="utf-8")
    for page in tmp_path.rglob("*.html"):
        assert not re.search(
            r'<(script|link|img)[^>]+"(https?:)?//', page.read_text(encoding="utf-8")
        )
