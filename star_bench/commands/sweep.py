"""`star-airfl sweep`."""

from pathlib import Path
from typing import Any

from star_bench.commands import options
from star_bench.comparison import failure_summary
from star_bench.report.tables import printable, show
from star_bench.run.jobs import digest
from star_bench.sweeps.grid import MAX_POINTS, parse_over
from star_bench.sweeps.running import SweepPlan, checked_metrics, run_into
from star_env import EVALUATION_SEEDS

_DEFAULTS: dict[str, Any] = {
    "env": "StarAirFL-v0",
    "over": None,
    "policies": [],
    "metric": ["return"],
    "x": None,
    "episodes": 10,
    "seed": EVALUATION_SEEDS[0],
    "wrapper": None,
} | options.TRAINING


def add_commands(commands: Any) -> None:
    parser = options.add_command(commands, "sweep", sweep)
    parser.add_argument(
        "--over",
        action="extend",
        nargs="+",
        metavar="KEY=A,B,…",
        help=f"one or two keywords with their values, for at most {MAX_POINTS} points; "
        "KEY:KEY=A:A,B:B moves several together",
    )
    options.add_list(parser, "--policies", "as for compare")
    options.add_list(parser, "--metric", "metrics from `star-airfl list` to draw (default: return)")
    parser.add_argument("--x", metavar="METRIC", help="draw against this metric, as a trade-off")
    options.add_scenario(parser)
    options.add_wrapper(parser)
    options.add_number(parser, "--episodes", "episodes for each policy and point (default: 10)")
    options.add_number(parser, "--seed", "the first episode's seed (default: 10000)")
    options.add_training(parser, "point")
    options.add_out(parser, "sweep")
    options.add_runner(parser)


def _over(given: Any) -> Any:
    """Flags give assignments, and a config file a table."""
    if isinstance(given, dict):
        texts = [f"{key}={own}" for key, own in given.items() if isinstance(own, str)]
        return given | parse_over(texts)
    return given and parse_over([given] if isinstance(given, str) else list(map(str, given)))


def sweep(arguments: options.Arguments) -> None:
    """Compare policies while keywords vary, and draw figures for a paper."""
    from star_bench.sweeps.report import LEGEND, caption, cells, remarks

    settings, keywords = options.merged(arguments, _DEFAULTS)
    training, over = options.training(arguments, settings), _over(settings["over"])
    alike = (
        [settings[name] for name in ("env", "seed", "wrapper", "train")],
        keywords,
        [*(over or ())],
    )
    out = arguments.out or Path("runs", f"sweep-{digest(alike)[:8]}")
    episodes = settings["env"], settings["episodes"], settings["seed"], keywords
    policies, runner = options.listed("policies", settings["policies"]), options.runner(arguments)
    plan = SweepPlan(policies, over, *episodes, settings["wrapper"], training, out / "agents")
    metrics, x = checked_metrics(plan, options.listed("metric", settings["metric"]), settings["x"])
    played = run_into(out, plan, metrics, x, runner, arguments.overwrite)
    for metric in dict.fromkeys([*metrics, *([x] if x else [])]):
        show(cells(played, metric), caption(played, metric), len(played.axes))
    print(LEGEND, *map(printable, remarks(played)), sep="\n")
    print(f"Wrote {out / 'report.html'}, with PDF, SVG, CSV and LaTeX beside it.")
    if played.failures():
        raise RuntimeError(failure_summary(played.failures()))
