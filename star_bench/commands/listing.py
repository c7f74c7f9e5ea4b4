"""`star-airfl list`."""

import json
import textwrap
from typing import Any

from agents.loading import SHIPPED
from agents.settings import ALGORITHMS
from baselines.catalogue import POLICIES
from star_bench.commands import options
from star_env import Scenario
from star_env.registry import ENVIRONMENTS
from star_env.tasks.catalogue import TASKS


def add_commands(commands: Any) -> None:
    options.add_command(commands, "list", list_names)


def _assignments(keywords: dict[str, Any]) -> str:
    return " ".join(f"{key}={json.dumps(value)}" for key, value in keywords.items())


def list_names(_: options.Arguments) -> None:
    """List the environments, policies, agents, algorithms, tasks and scenario keywords."""
    environments = {
        env: _assignments(keywords) or "The benchmark." for env, keywords in ENVIRONMENTS.items()
    }
    for title, entries in (
        ("Environments", environments),
        ("Policies", POLICIES),
        ("Agents", SHIPPED),
    ):
        print(title, *(f"  {name:<24}{about}" for name, about in entries.items()), "", sep="\n")
    lists = {
        "Algorithms": ", ".join(ALGORITHMS),
        "Tasks": ", ".join(TASKS),
        "Scenario keywords": _assignments(Scenario().keywords()),
    }
    for title, text in lists.items():
        print(title, textwrap.indent(textwrap.fill(text, 90), "  "), "", sep="\n")
