"""A sweep's tables and files."""

import math
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

from star_bench.play.metrics import METRICS
from star_bench.report.latex import latex
from star_bench.report.page import html_notes, html_page, html_picture, html_table, write_csv
from star_bench.report.tables import Cells, printable
from star_bench.sweeps.figure import FORMATS, save_figure
from star_bench.sweeps.results import SWEEP_FILE, Sweep
from star_bench.sweeps.series import Series, series_of
from star_env.plumbing.files import write_text

LEGEND = "Mean ± 95% interval. † marks a point at which most rounds are infeasible."


def figure_files(metrics: Iterable[str]) -> list[str]:
    return [metric + suffix for metric in metrics for suffix in (*FORMATS, ".tex")]


SWEEP_FILES = (SWEEP_FILE, "sweep.csv", "report.html", *figure_files(METRICS))


def _cell(series: Series, step: int) -> str:
    """The interval has two digits, and the mean as many places."""
    mean, half = series.mean[step], (series.high[step] - series.low[step]) / 2
    if math.isnan(mean):
        return "–"
    text = f"{mean:.4g}"
    if half > 1e-6 * abs(mean):
        places = 1 - math.floor(math.log10(half))
        text = (
            f"{mean:.{max(places, 0)}f} ± {half:.{max(places, 0)}f}"
            if places <= 7
            else f"{text} ± {half:.2g}"
        )
    return text + "†" * bool(series.infeasible[step])


def cells(sweep: Sweep, metric: str) -> Cells:
    """A line for each policy and step of the second axis, and a column for each of the first."""
    first, *second = sweep.axes
    steps = range(len(first.values))
    table = [
        [
            "Policy",
            *(axis.words() for axis in second),
            *(printable(first.text(step)) for step in steps),
        ]
    ]
    for series in series_of(sweep.axes, sweep.results, sweep.schemes, metric):
        names = [series.scheme, *(axis.text(series.variant) for axis in second)]
        table.append([*map(printable, names), *(_cell(series, step) for step in steps)])
    return table


def caption(sweep: Sweep, metric: str) -> str:
    first, words = sweep.results[0], sweep.axes[0].words()
    return (
        f"{METRICS[metric].axis} by {words[0].lower()}{words[1:]}: {first.env}, "
        f"{len(first.seeds)} episode{'s' * (len(first.seeds) > 1)} from seed {first.seeds[0]}"
    )


def remarks(sweep: Sweep) -> list[str]:
    """Each note once, and then the failures."""
    notes = [note for results in sweep.results for note in results.notes]
    notes += [
        f"{row.name}: {note}"
        for results in sweep.results
        for row in results.rows
        for note in row.notes
    ]
    planners = dict.fromkeys(
        row.name for results in sweep.results for row in results.rows if row.causal is False
    )
    notes += [f"These see the future: {', '.join(planners)}."] * bool(planners)
    return [*dict.fromkeys(notes), *sweep.failures()]


def write_report(sweep: Sweep, metrics: Sequence[str], x: str | None, folder: Path) -> None:
    sweep.save(folder / SWEEP_FILE)
    first, parts = sweep.results[0], []
    for metric in dict.fromkeys([*metrics, *([x] if x else [])]):
        table, title = cells(sweep, metric), caption(sweep, metric)
        write_text(
            folder / f"{metric}.tex",
            latex(table, " ".join([f"{title}.", LEGEND, *first.notes]), len(sweep.axes)),
        )
        figure = sweep.figure(metric, None if metric == x else x)
        *_, picture = (save_figure(figure, folder / f"{metric}{suffix}") for suffix in FORMATS)
        parts += [
            f"<h2>{escape(title)}</h2>",
            html_picture(title, picture, "36rem"),
            html_table(table, len(sweep.axes)),
        ]
    parts.append(html_notes(LEGEND, remarks(sweep)))
    fixed = {key: value for key, value in first.scenario.items() if key not in sweep.points[0]}
    title = f"A sweep over {', '.join(sweep.points[0])}"
    write_text(folder / "report.html", html_page(title, parts, fixed, first.package_version))
    write_csv(folder / "sweep.csv", sweep.records())
