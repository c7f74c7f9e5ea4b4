"""The docs' code runs, their links lead somewhere, and generated pages match their data."""

import re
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
from star_bench.cli import _parse
from star_bench.play.metrics import METRICS
from star_bench.published.keywords import with_current_table
from star_bench.published.leaderboard.page import write_page as write_leaderboard
from star_bench.published.reproduce.page import write_page as write_reproduction
from star_bench.suites.tasks import SUITE
from star_env.channels.models import MODELS
from star_env.registry import ENVIRONMENTS
from star_env.scenario import KEYWORDS
from star_env.tasks.catalogue import BUILT_IN, TASKS
from tests import recipes
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    text = page.read_text(encoding="utf-8")
    if language == "python":
        text = text.partition(recipes.HEADING)[0]  # `make integrations` runs those.
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python")],
    ids=lambda page: page.name,
)
def test_the_python_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    names = {"__name__": "docs"}
    try:
        for block in blocks(page, "python"):
            exec(compile(block, str(page), "exec"), names)
    finally:
        for name in TASKS.keys() - set(BUILT_IN):
            del TASKS[name]
        MODELS.clear()
    assert len(names) > 2


def test_each_recipe_has_a_pinned_library_and_code():
    found = list(recipes.recipes())
    assert len(found) == 7
    assert all("==" in requirement and code for _, requirement, code in found)


def test_the_commands_parse():
    lines = [
        line
        for page in PAGES
        for block in blocks(page, "sh")
        for line in block.replace("\\\n", " ").splitlines()
    ]
    commands = [
        shlex.split(line, comments=True)[1:] for line in lines if line.startswith("star-airfl ")
    ]
    assert len(commands) > 10
    assert all(callable(_parse(words).run) for words in commands)


def test_the_example_config_runs(cli, tmp_path):
    (config,) = blocks(ROOT / "docs/command-line.md", "toml")
    (tmp_path / "run.toml").write_text(config)
    assert "StarAirFL-Blocked-v0" in cli(
        "compare --config run.toml --workers 1 --episodes 1 --set rounds=2"
    )


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_reference_names_each_keyword_and_id():
    reference = (ROOT / "docs/environment.md").read_text(encoding="utf-8")
    assert with_current_table(reference) == reference
    names = [*ENVIRONMENTS, *KEYWORDS]
    assert [name for name in names if f"`{name}`" not in reference] == []


def test_generated_pages_match_their_data(tmp_path):
    shutil.copytree(ROOT / "docs/reproduction", tmp_path / "reproduction")
    for page in (
        write_leaderboard(ROOT / "results/leaderboard", tmp_path),
        write_reproduction(tmp_path / "reproduction"),
    ):
        assert page.read_bytes() == (ROOT / "docs" / page.relative_to(tmp_path)).read_bytes()


def test_the_docs_and_the_command_name_each_metric_and_the_suites_pins(cli):
    page, listed = (ROOT / "docs/your-paper.md").read_text(encoding="utf-8"), cli("list")
    table = page.partition("### Metrics")[2].partition("\n## ")[0]
    assert [name for name in METRICS if f"`{name}`" not in table or name not in listed] == []
    page = (ROOT / "docs/suite.md").read_text(encoding="utf-8")
    for task in SUITE.values():
        assert f"| {task.episodes} | {task.random} | `{task.solver}` | {task.reference} |" in page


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
