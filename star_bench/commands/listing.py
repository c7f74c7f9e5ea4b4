"""`star-airfl list`."""

import json
from typing import Any

from agents.catalogue import ALGORITHMS
from agents.loading import SHIPPED
from baselines.catalogue import POLICIES
from star_bench.commands import options
from star_bench.play.metrics import METRICS
from star_bench.suites.tasks import SUITE
from star_env.controls import CONTROLS
from star_env.registry import ENVIRONMENTS
from star_env.scenario import DEFAULTS, KEYWORDS
from star_env.systems.catalogue import BUILT_IN_SYSTEMS
from star_env.tasks.catalogue import TASKS


def add_commands(commands: Any) -> None:
    options.add_command(commands, "list", list_names)


def _assignments(keywords: dict[str, Any]) -> str:
    return " ".join(f"{key}={json.dumps(value)}" for key, value in keywords.items())


def list_names(_: options.Arguments) -> None:
    """List the ids, policies, agents, metrics, algorithms, systems, tasks and keywords."""
    environments = {
        env: _assignments(keywords) or "The benchmark." for env, keywords in ENVIRONMENTS.items()
    }
    metrics = {name: f"{one.meaning}." for name, one in METRICS.items()}
    metrics["mse, power_0, …"] = (
        "Any number in info, also a system's or a wrapper's: its mean over the rounds."
    )
    for title, entries in (
        ("Environments", environments),
        ("Policies", POLICIES),
        ("Agents", SHIPPED),
        ("Metrics", metrics),
        ("Suite tasks", {name: task.env for name, task in SUITE.items()}),
    ):
        print(title, *(f"  {name:<24}{about}" for name, about in entries.items()), "", sep="\n")
    for title, names in (
        ("Algorithms", ALGORITHMS),
        ("Controls", CONTROLS),
        ("Systems", BUILT_IN_SYSTEMS),
        ("Tasks", TASKS),
    ):
        print(title, f"  {', '.join(names)}", "", sep="\n")
    print("Scenario keywords, with their defaults")
    for name, keyword in KEYWORDS.items():
        print(f"  {_assignments({name: DEFAULTS[name]}):<28}{keyword.meaning} [{keyword.accepts}]")
