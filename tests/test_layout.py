"""The layout that docs/architecture.md describes."""

import ast
import graphlib
import pkgutil
import re
from functools import cache

import pytest

from tests.helpers import ROOT

PACKAGES = ["star_env", "baselines", "agents", "star_bench"]
PAGE = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")


@cache
def imports():
    """Each module's imports of ours, with those in functions and those for types alone."""
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for package in PACKAGES
        for path in (ROOT / package).rglob("*.py")
    }
    graph = {module: set() for module in files}
    for module, path in files.items():
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                graph[module] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                inner = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[module] |= {name if name in files else node.module for name in inner}
    return {module: used & files.keys() for module, used in graph.items()}


def test_imports_point_one_way_and_form_no_circle():
    graph = imports()
    assert "star_env.tasks.catalogue" in graph["star_env.scenario"]
    graphlib.TopologicalSorter(graph).prepare()
    for module, used in graph.items():
        allowed = PACKAGES[: PACKAGES.index(module.split(".")[0]) + 1]
        assert {name.split(".")[0] for name in used} <= set(allowed), module


def test_only_the_command_reaches_into_the_published_figures():
    users = {
        module
        for module, used in imports().items()
        if any(".published" in name for name in used) and ".published" not in module
    }
    assert users == {"star_bench.cli"}


@pytest.mark.parametrize(
    ("package", "most"), [("star_env", 12), ("agents", 10), ("star_bench", 10)]
)
def test_few_files_lie_loose(package, most):
    assert len([path for path in (ROOT / package).iterdir() if path.is_file()]) <= most


def test_the_paths_on_the_page_exist():
    paths = re.findall(r"`(\w+/[\w/.]*)`", PAGE)
    assert len(paths) > 15
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_the_table_leads_from_the_paper_to_functions_that_exist():
    table = PAGE.split("## From the paper to the code")[1].split("\n## ")[0]
    rows = [re.findall(r"`([\w.]+)`", line) for line in table.splitlines() if "`" in line]
    assert len(rows) > 10
    for module, *functions in rows:
        assert all(callable(pkgutil.resolve_name(f"{module}:{name}")) for name in functions)


def test_the_page_has_each_formats_version():
    versions = {
        "agent": "agents.saved:AGENT_FORMAT",
        "checkpoint": "agents.training.checkpoints:CHECKPOINT_FORMAT",
        "results": "star_bench.results:RESULTS_FORMAT",
        "suite": "star_bench.suites.results:SUITE_FORMAT",
        "figure": "star_bench.published.reproduce.page:FIGURE_FORMAT",
        "sweep": "star_bench.sweeps.results:SWEEP_FORMAT",
        "config": "star_env.scenario:CONFIG_FORMAT",
        "plan": "baselines.planner:PLAN_FORMAT",
        "channels": "star_env.channels.storage:FORMAT_VERSION",
    }
    rows = re.findall(r"^\| ([\w, ]+) \| (\d+) \|", PAGE.lower(), re.MULTILINE)
    listed = {file: int(version) for files, version in rows for file in files.split(", ")}
    assert listed == {file: pkgutil.resolve_name(name) for file, name in versions.items()}
