"""`star-airfl compare`."""

import contextlib
import json
from pathlib import Path
from typing import Any

from baselines.schemes import SCHEMES
from star_bench.commands import options
from star_bench.comparison import enter, failure_summary, prepare, run_all
from star_bench.jobs import digest
from star_bench.report.tables import LEGEND, caption, cells, printable, show
from star_env import EVALUATION_SEEDS, scenario_of
from star_env.plumbing.files import locked, own_config, write_json
from star_env.scenario import DEFAULTS, run_config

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
    options.add_number(parser, "--episodes", "episodes for each policy (default: 10)")
    options.add_number(parser, "--seed", "the first episode's seed (default: 10000)")
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="output folder (default: under runs/)"
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="replace another comparison in the folder"
    )
    options.add_runner(parser)


def _fitting_defaults(env: str, keywords: dict[str, Any]) -> list[str]:
    scenario, fitting = scenario_of(env, **keywords), []
    for spec in ["surface-ppo"] * (scenario.control == "surface") + _DEFAULT_POLICIES:
        with contextlib.suppress(ValueError):
            fitting.append(enter(spec, spec, scenario).name)
    return fitting


def _check_free(out: Path, config: dict[str, Any], overwrite: bool) -> None:
    """A folder is free for the same comparison, or for any if it has no results yet."""
    from star_bench.report.page import REPORT_FILES

    if out.exists() and not out.is_dir():
        raise FileExistsError(f"{out} is a file. Give a folder as --out.")
    present, stored = {path.name for path in out.glob("[!.]*")}, own_config(out, "policies")
    if stored:
        stored["scenario"] = DEFAULTS | stored.get("scenario", {})  # Keywords may be newer.
    elif taken := sorted(present & {"config.json", *REPORT_FILES}):
        raise FileExistsError(
            f"{out} holds {', '.join(taken)}, but no comparison of star-airfl, and only that is "
            "overwritten. Choose another --out."
        )
    if not (overwrite or present <= {"episodes"} or stored == json.loads(json.dumps(config))):
        raise FileExistsError(f"{out} holds other work. Choose another --out, or pass --overwrite.")


def compare(arguments: options.Arguments) -> None:
    """Play policies on the same episodes, and write a report."""
    from star_bench.report.page import write_report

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
    _check_free(out, config, arguments.overwrite)
    with locked(out):
        _check_free(out, config, arguments.overwrite)  # Another run may just have ended there.
        (results,) = run_all("Episodes", [comparison], runner, out / "episodes", tolerant=True)
        show(cells(results), caption(results), text_columns=4)
        print(LEGEND, *map(printable, results.remarks()), sep="\n")
        write_json(out / "config.json", config)
        write_report(results, out)
    print(f"Wrote {out / 'report.html'}, with JSON, CSV, LaTeX and plots beside it.")
    if results.failures():
        raise RuntimeError(failure_summary(results))
