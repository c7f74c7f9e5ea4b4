"""`star-airfl compare`."""

import contextlib
from pathlib import Path
from typing import Any

from baselines.schemes import SCHEMES
from star_bench.commands import options
from star_bench.comparison import failure_summary, prepare, run_all
from star_bench.play.entrants import enter
from star_bench.report.choices import checked_omit
from star_bench.report.tables import brief, brief_legend, caption, printable, show, terminal_width
from star_bench.results import load_results
from star_bench.run.folders import claimed, keep_finished
from star_bench.run.jobs import digest
from star_bench.values import listed
from star_env import scenario_of
from star_env.plumbing.files import write_json
from star_env.scenario import run_config

_DEFAULT_POLICIES = [
    "fast",
    "online",
    "star-net",
    *(f"{name}:solver=fast" for name in SCHEMES),
    "random",
]
_UNDER_A_SYSTEM = ["gradient", *SCHEMES, "fast", "matched", "random"]
_DEFAULTS: dict[str, Any] = options.PLAYING | {"policies": None, "metric": []}


def add_commands(commands: Any) -> None:
    parser = options.add_command(commands, "compare", compare)
    options.add_list(
        parser,
        "--policies",
        "names from `star-airfl list`, agents' folders, plans, FILE.py:NAME, or sb3:FILE.zip and "
        "code:FOLDER, which can run code. :option=value follows any, and NAME= before one names "
        "its row (default: all that are quick)",
    )
    options.add_list(
        parser, "--metric", "metrics or numbers in info to show, and to draw and write by round"
    )
    options.add_playing(parser, "each policy")
    options.add_out(parser, "comparison")
    options.add_runner(parser)


def _fitting_defaults(env: str, keywords: dict[str, Any]) -> list[str]:
    """The quick policies that can play the scenario."""
    scenario = scenario_of(env, **keywords)
    fitting = []
    own = ["surface-ppo"] * (scenario.control == "surface")
    own += ["lyapunov", "myopic", "drift-es"] * scenario.dynamic
    for spec in own + (_UNDER_A_SYSTEM if scenario.system else _DEFAULT_POLICIES):
        with contextlib.suppress(ValueError):
            fitting.append(enter(spec, spec, scenario).name)
    return fitting


def compare(arguments: options.Arguments) -> None:
    """Play policies on the same episodes, and write a report."""
    from star_bench.report.page import REPORT_FILES, remarks_of, without_omitted, write_report

    settings, keywords = options.merged(arguments, _DEFAULTS)
    named = settings["policies"]
    settings["policies"] = (
        _fitting_defaults(settings["env"], keywords) if named is None else listed("policies", named)
    )
    asked = listed("metric", settings.pop("metric"))
    omit = checked_omit(settings.pop("omit"))
    by_round = settings.pop("by_round") or bool(asked)
    runner = options.runner(arguments)
    comparison = prepare(**settings, keywords=keywords, by_round=by_round, with_matched=True)
    metrics = [comparison.checked_metric(name) for name in asked]
    config = run_config(settings, comparison.scenario)  # Metrics choose a view of the same run.
    out = arguments.out or Path("runs", f"compare-{digest(config)[:8]}")
    with claimed(out, "comparison", REPORT_FILES, config, arguments.overwrite):
        (results,) = run_all("Episodes", [comparison], runner, out / "episodes", tolerant=True)
        failed = failure_summary(results.failures())
        if not arguments.overwrite:
            keep_finished(out, lambda: {"": load_results(out)}, {"": results}, failed)
        shown = without_omitted(results, omit)
        show(brief(shown, terminal_width(), metrics), caption(shown), text_columns=2)
        print(brief_legend(shown), *map(printable, remarks_of(shown)), sep="\n")
        write_json(out / "config.json", config)
        write_report(results, out, metrics, omit)
    print(
        f"Wrote {out / 'report.html'}, with every metric, and JSON, CSV, LaTeX and plots beside it."
    )
    if failed:
        raise RuntimeError(failed)
