"""`star-airfl sweep`."""

import re
from pathlib import Path
from typing import Any

from star_bench.commands import options
from star_bench.comparison import MAX_EPISODES, failure_summary
from star_bench.config import load_config
from star_bench.report.choices import chosen_figures
from star_bench.report.tables import printable, show
from star_bench.run.jobs import digest
from star_bench.sweeps.grid import MAX_POINTS, axes_of, points_of
from star_bench.sweeps.plan import SweepPlan
from star_bench.sweeps.running import checked_figures, free_folder, run_into
from star_bench.sweeps.series import CDF, ROUND
from star_bench.values import listed, parse_assignments

_DEFAULTS = {
    **options.PLAYING,
    **dict.fromkeys(["over", "cases", "x", "xlabel", "ylabel"]),
    "policies": [],
    "metric": ["return"],
}


def add_commands(commands: Any) -> None:
    parser = options.add_command(commands, "sweep", sweep)
    options.add_assignments(
        parser,
        "--over",
        f"one or two keywords with their values or a range such as 10..40:10, for at most "
        f"{MAX_POINTS} points; KEY:KEY=A:A,B:B moves several together; with --train "
        "also steps, and a hyperparameter as tune.NAME",
        form="KEY=A,B,…",
    )
    parser.add_argument(
        "--case",
        action="append",
        nargs="+",
        metavar=("NAME", "KEY=VALUE"),
        help="a named set of keywords that every policy plays, such as Active system=active; "
        "repeat it for each, in place of a second keyword",
    )
    options.add_list(
        parser,
        "--policies",
        "as for compare; NAME=A,NAME=B or a folder of `train --seeds` gives training seeds, and "
        "runs/m{elements} an agent for each point",
    )
    options.add_list(parser, "--metric", "metrics from `star-airfl list` to draw (default: return)")
    parser.add_argument(
        "--x",
        metavar="METRIC",
        help=f"draw against this metric as a trade-off, by {ROUND}, or as a {CDF}",
    )
    options.add_labels(parser)
    options.add_playing(parser, f"each policy and point, {MAX_EPISODES:,} over all points")
    options.add_training(parser, "point")
    options.add_out(parser, "sweep")
    options.add_runner(parser)


def _cases(arguments: options.Arguments) -> dict[str, Any]:
    cases = {}
    for name, *assignments in arguments.case or ():
        if name in cases or re.match(r"[a-z_]{3,}(\.\w+)*=", name):
            raise ValueError(f"Each --case begins with a name of its own, unlike {name!r}.")
        cases[name] = parse_assignments(assignments)
    return cases


def _settings(arguments: options.Arguments) -> tuple[dict[str, Any], dict[str, Any]]:
    """Without an algorithm to train, a file's `steps` and the like are those of `train`."""
    in_file = arguments.config and load_config(arguments.config).settings.get("train")
    training = options.TRAINING if arguments.train or in_file else {}
    settings, keywords = options.merged(arguments, _DEFAULTS | training)
    settings["cases"] = _cases(arguments) or settings["cases"]
    swept = points_of(axes_of(settings["over"]))[0]
    for keyword in swept.keys() & parse_assignments(arguments.set).keys():
        raise ValueError(f"{keyword} is both swept and set. Omit one.")
    unswept = {keyword: value for keyword, value in keywords.items() if keyword not in swept}
    return options.TRAINING | vars(arguments) | settings, unswept


def sweep(arguments: options.Arguments) -> None:
    """Compare policies while keywords vary, and draw figures for a paper."""
    from star_bench.sweeps import report

    runner = options.runner(arguments)
    settings, keywords = _settings(arguments)
    plan = SweepPlan(
        listed("policies", settings["policies"]),
        **{name: settings[name] for name in ("over", "env", "episodes", "seed", "wrapper")},
        keywords=keywords,
        training=options.training(arguments, settings),
        by_round=settings["by_round"] or settings["x"] in (ROUND, CDF),
        cases=settings["cases"],
    )
    choices = {name: settings[name] for name in ("x", "xlabel", "ylabel", "omit")}
    figures = checked_figures(plan, chosen_figures(listed("metric", settings["metric"]), **choices))
    alike = (
        [settings[name] for name in ("env", "seed", "wrapper", "train")],
        keywords,
        [":".join(axis.keywords) for axis in plan.axes],
    )
    out = arguments.out or free_folder(Path("runs", f"sweep-{digest(alike)[:8]}"), plan, figures)
    played = run_into(out, plan, figures, runner, arguments.overwrite)
    text_columns = report.text_columns(played)
    for metric in report.drawn_metrics(figures):
        table = report.cells(played, metric, figures.omit)
        show(table, report.caption(played, metric), text_columns)
        if paired := report.leads(played, metric, figures.omit):
            table, title = paired
            show(table, title, text_columns)
    print(report.LEGEND, *map(printable, report.remarks(played)), sep="\n")
    print(f"Wrote {out / 'report.html'}, with PDF, SVG, CSV and LaTeX beside it.")
    if played.failures():
        raise RuntimeError(failure_summary(played.failures()))
