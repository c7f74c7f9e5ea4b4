"""`star-airfl plot`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from star_bench.commands import options
from star_bench.play.metrics import checked_metric
from star_bench.plotting import suites
from star_bench.plotting.curves import BANDS, curves_of
from star_bench.plotting.runs import VALIDATED, named_paths
from star_bench.report.choices import Figures, chosen_figures
from star_bench.report.latex import latex
from star_bench.report.tables import csv_text, printable, show
from star_bench.results import load_results
from star_bench.run.jobs import digest
from star_bench.sweeps.results import load_sweep, sweep_of_comparison
from star_bench.sweeps.series import CDF, ROUND
from star_env.plumbing import checks
from star_env.plumbing.files import write_text
from star_env.plumbing.folders import OutputFolder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NUMBERS = "plot.csv"


class _Output(NamedTuple):
    """Figures by their metrics, LaTeX tables by their files' names, and the numbers behind both."""

    figures: dict[str, "Figure"]
    tables: dict[str, str]
    records: list[dict[str, Any]]


def add_commands(commands: Any) -> None:
    parser = options.add_command(commands, "plot", plot)
    parser.add_argument(
        "runs",
        nargs="+",
        metavar="RUN",
        help="folders of `train` or of `suite`, or one of `compare` or `sweep`; NAME= before a "
        "folder names its line",
    )
    options.add_list(
        parser, "--metric", f"for training runs, of {', '.join(VALIDATED)} (default: return)"
    )
    options.add_list(parser, "--against", "policies, as for compare, to draw as level lines")
    parser.add_argument(
        "--band", help="shade the seeds' 95%% `interval` (the default), or their whole `range`"
    )
    parser.add_argument(
        "--x", metavar="METRIC", help=f"for a comparison or sweep: {ROUND}, {CDF} or a metric"
    )
    options.add_labels(parser)
    options.add_omit(parser)
    options.add_folder(parser)


def _curves(arguments: options.Arguments, chosen: Figures) -> _Output:
    ylabels = {
        checks.choice("metric", name, VALIDATED): own for name, own in chosen.ylabels.items()
    }
    curves = curves_of(arguments.runs, arguments.against or (), arguments.band or "interval")
    for name, runs in curves.lines.items():
        print(printable(f"{name}: {len(runs)} seed{'s' * (len(runs) > 1)}."))
    print(BANDS[curves.band])
    figures = {name: curves.figure(name, chosen.xlabel, own) for name, own in ylabels.items()}
    return _Output(figures, {}, [record for name in ylabels for record in curves.records(name)])


def _suites(arguments: options.Arguments, _: Figures) -> _Output:
    entries = suites.suites_of(arguments.runs)
    scores, improvements = suites.tables_of(entries)
    show(scores, suites.SCORES_CAPTION, text_columns=2)
    tables = {"table.tex": latex(scores, suites.SCORES_CAPTION, text_columns=2)}
    if len(entries) > 1:
        show(improvements, suites.IMPROVEMENT_CAPTION)
        tables["improvement.tex"] = latex(improvements, suites.IMPROVEMENT_CAPTION)
    return _Output({}, tables, suites.records_of(entries))


def _redrawn(arguments: options.Arguments, chosen: Figures) -> _Output:
    (name, path), *others = named_paths(arguments.runs)
    if name or others:
        raise ValueError("Give one comparison or sweep, without a name. Its lines have their own.")
    if _kind(path) == "sweep":
        swept, x = load_sweep(path), chosen.x
    else:
        swept, x = sweep_of_comparison(load_results(path)), chosen.x or ROUND
    for metric in map(checked_metric, chosen.ylabels):  # `figure` excuses it if any episode failed.
        if metric not in swept.metrics():
            raise checks.unknown("metric", metric, swept.metrics())
    figures = {
        metric: swept.figure(metric, x, xlabel=chosen.xlabel, ylabel=own, omit=chosen.omit)
        for metric, own in chosen.ylabels.items()
    }
    return _Output(figures, {}, swept.records(references=True))


_KINDS = {
    "training run": (_curves, ("x", "omit")),
    "suite": (_suites, ("metric", "against", "band", "x", "xlabel", "ylabel", "omit")),
    "sweep": (_redrawn, ("against", "band")),
    "comparison": (_redrawn, ("against", "band")),
}
"""What makes the output for each kind of folder, and the options that it has no use for."""


def _kind(path: Path) -> str:
    """A file tells its kind in its first entry. A folder has a file of that kind."""
    files = {"suite": "suite.json", "sweep": "sweep.json", "comparison": "results.json"}
    if path.is_file():
        with path.open(encoding="utf-8", errors="replace") as file:
            start = file.read(80)
        found = (kind for kind, name in files.items() if f"star-airfl {Path(name).stem}" in start)
    else:
        found = (kind for kind, name in files.items() if (path / name).is_file())
    return next(found, "training run")


def plot(arguments: options.Arguments) -> None:
    """Draw learning curves, tabulate suites together, or redraw a comparison or sweep."""
    from star_bench.sweeps.figure import FORMATS, save_in_all_formats

    paths = [path for _, path in named_paths(arguments.runs)]
    kind, *others = dict.fromkeys(map(_kind, paths))
    if others:
        raise ValueError(f"A {kind} and a {others[0]} make no joint figure. Plot each kind apart.")
    make, useless = _KINDS[kind]
    for name in useless:
        if getattr(arguments, name):
            raise ValueError(f"--{name} does not apply to a {kind}. Omit it.")
    choices = {name: getattr(arguments, name) for name in ("x", "xlabel", "ylabel", "omit")}
    chosen = chosen_figures(arguments.metric or ["return"], **choices)
    out = arguments.out or Path("runs", f"plot-{digest([*map(str, paths), arguments.x])[:8]}")
    if out.suffix.lower() in FORMATS:
        raise ValueError(
            f"--out is a folder, which gets all formats. Write --out {out.with_suffix('')}."
        )
    output = make(arguments, chosen)
    files = [*output.tables, *(name + suffix for name in output.figures for suffix in FORMATS)]
    with OutputFolder(out, "plot", files, overwrite=True, proof=_NUMBERS).claimed():
        write_text(out / _NUMBERS, csv_text(output.records))
        for name, text in output.tables.items():
            write_text(out / name, text)
        for name, figure in output.figures.items():
            save_in_all_formats(figure, out, name)
    print(f"Wrote {', '.join(files)} and {_NUMBERS} in {out}.")
