"""The layout that docs/architecture.md describes."""

import ast
import graphlib
import pkgutil
import re

from tests.helpers import ROOT

PACKAGES = ["star_env", "baselines", "agents", "star_bench"]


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


def test_few_files_lie_loose():
    assert len([path for path in (ROOT / "star_env").iterdir() if path.is_file()]) <= 12


def test_the_table_leads_from_the_paper_to_functions_and_tests_that_exist():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    table = page.split("## From the paper to the code")[1].split("\n## ")[0]
    rows = re.findall(r"\| `([\w.]+)` \| `([\w/.]+)::(\w+)` \|", table)
    assert len(rows) == table.count("\n|") - 2 > 15
    for function, file, test in rows:
        assert callable(pkgutil.resolve_name(function))
        assert f"def {test}(" in (ROOT / "tests" / file).read_text(encoding="utf-8")
