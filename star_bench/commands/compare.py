"""`star-airfl compare`."""

import contextlib
from pathlib import Path
from typing import Any

from baselines.schemes import SCHEMES
from star_bench.commands import options
from star_bench.comparison import enter, failure_summary, prepare, run_all
from star_bench.report.tables import BRIEF_LEGEND, brief, caption, printable, show, terminal_width
from star_bench.run.folders import claimed
from star_bench.run.jobs import digest
from star_env import EVALUATION_SEEDS, scenario_of
from star_env.plumbing.files import write_json
from star_env.scenario import run_config

_DEFAULT_POLICIES = [
    "fast",
    "online",
    "star-net",
    *(f"{name}:solver=fast" for name in SCHEMES),
    "random",
]
_DEFAULTS = {
    "env": "StarAirFL-v0",
    "policies": None,
    "episodes": 10,
    "seed": EVALUATION_SEEDS[0],
    "wrapper": None,
}


def add_commands(commands: Any) -> None:
    parser = options.add_command(commands, "compare", compare)
    options.add_list(
        parser,
        "--policies",
        "names from `star-airfl list` (with :option=value), agents' folders, plans, "
        "FILE.py:FUNCTION, or sb3:FILE.zip, which can run code (default: all that are quick)",
    )
    options.add_scenario(parser)
    options.add_wrapper(parser)
    options.add_number(parser, "--episodes", "episodes for each policy (default: 10)")
    options.add_number(parser, "--seed", "the first episode's seed (default: 10000)")
    options.add_out(parser, "comparison")
    options.add_runner(parser)


def _fitting_defaults(env: str, keywords: dict[str, Any]) -> list[str]:
    scenario, fitting = scenario_of(env, **keywords), []
    own = ["surface-ppo"] * (scenario.control == "surface")
    for spec in own + ["lyapunov", "myopic", "drift-es"] * scenario.dynamic + _DEFAULT_POLICIES:
        with contextlib.suppress(ValueError):
            fitting.append(enter(spec, spec, scenario).name)
    return fitting


def compare(arguments: options.Arguments) -> None:
    """Play policies on the same episodes, and write a report."""
    from star_bench.report.page import REPORT_FILES, write_report

    settings, keywords = options.merged(arguments, _DEFAULTS)
    named = settings["policies"]
    settings["policies"] = (
        _fitting_defaults(settings["env"], keywords)
        if named is None
        else options.listed("policies", named)
    )
    comparison, runner = prepare(**settings, keywords=keywords), options.runner(arguments)
    config = run_config(settings, comparison.scenario)
    out = arguments.out or Path("runs", f"compare-{digest(config)[:8]}")
    with claimed(out, "comparison", REPORT_FILES, config, arguments.overwrite):
        (results,) = run_all("Episodes", [comparison], runner, out / "episodes", tolerant=True)
        show(brief(results, terminal_width()), caption(results))
        print(BRIEF_LEGEND, *map(printable, results.remarks()), sep="\n")
        write_json(out / "config.json", config)
        write_report(results, out)
    print(
        f"Wrote {out / 'report.html'}, with every column, and JSON, CSV, LaTeX and plots beside it."
    )
    if results.failures():
        raise RuntimeError(failure_summary(results.failures()))
