"""A sweep's tables and files."""

import math
from collections.abc import Callable, Iterable, Sequence
from html import escape
from pathlib import Path

from star_bench.play.metrics import METRICS, metric_of
from star_bench.report.latex import latex
from star_bench.report.page import html_notes, html_page, html_picture, html_table, write_records
from star_bench.report.tables import Cells, give_or_take, printable
from star_bench.results import Results
from star_bench.sweeps.figure import FORMATS, save_figure
from star_bench.sweeps.grid import point_text, within_a_sentence
from star_bench.sweeps.results import SWEEP_FILE, Sweep
from star_bench.sweeps.series import ROUND, Series, series_of
from star_env.plumbing.files import write_text

LEGEND = "Mean ± 95% interval. † marks a point at which most rounds are infeasible."

_MOST_PLACES = 3  # That a note lists.


def figure_files(metrics: Iterable[str]) -> list[str]:
    return [metric + suffix for metric in metrics for suffix in (*FORMATS, ".tex")]


SWEEP_FILES = (SWEEP_FILE, "sweep.csv", "rounds.csv", "report.html", *figure_files(METRICS))


def _cell(series: Series, step: int) -> str:
    if math.isnan(series.mean[step]):
        return "failed" if series.failed[step] else "–"
    half = (series.high[step] - series.low[step]) / 2
    return give_or_take(series.mean[step], half) + "†" * bool(series.infeasible[step])


def text_columns(sweep: Sweep) -> int:
    """How many of a table's columns say whose line it is."""
    return 1 + len(sweep.axes)


def cells(sweep: Sweep, metric: str) -> Cells:
    """A line for each policy and step of the second axis, and a column for each of the first."""
    first, *second = sweep.axes
    steps = range(len(first.values))
    head = ["Policy", "Control", *(axis.words() for axis in second), *map(first.text, steps)]
    table = [list(map(printable, head))]
    for series in series_of(sweep.axes, sweep.results, sweep.schemes, metric):
        control = ", ".join(sweep.controls(series.scheme))
        names = [series.scheme, control, *(axis.text(series.variant) for axis in second)]
        table.append([*map(printable, names), *(_cell(series, step) for step in steps)])
    return table


def caption(sweep: Sweep, metric: str) -> str:
    first = sweep.results[0]
    swept = " / ".join(map(within_a_sentence, sweep.axes[0].keywords))
    fewest, *more = sorted({len(results.seeds) for results in sweep.results})
    count = f"{fewest} to {more[-1]} episodes" if more else f"{fewest} episode{'s' * (fewest > 1)}"
    return f"{metric_of(metric).axis} by {swept}: {first.env}, {count} from seed {first.seeds[0]}"


def _placed(sweep: Sweep, notes_of: Callable[[Results], list[str]]) -> list[str]:
    """Each note once, and with its points unless it holds at all of them."""
    places: dict[str, list[str]] = {}
    for point, results in zip(sweep.points, sweep.results, strict=True):
        for note in dict.fromkeys(notes_of(results)):
            places.setdefault(note, []).append(point_text(point))
    placed = []
    for note, points in places.items():
        more = f" and {len(points) - _MOST_PLACES} more" * (len(points) > _MOST_PLACES)
        where = f"At {'; '.join(points[:_MOST_PLACES])}{more}: "
        placed.append(where * (len(points) < len(sweep.results)) + note)
    return placed


def remarks(sweep: Sweep) -> list[str]:
    """All that a reader of the tables should know."""
    planners = dict.fromkeys(
        row.name for results in sweep.results for row in results.rows if row.causal is False
    )
    foresight = [f"These see the future: {', '.join(planners)}."] * bool(planners)
    return foresight + _placed(sweep, Results.remarks)


def _write_figure(sweep: Sweep, metric: str, x: str | None, folder: Path) -> list[str]:
    """Its files, and its part of the page."""
    table = cells(sweep, metric)
    title = caption(sweep, metric)
    about = " ".join([f"{title}.", LEGEND, *_placed(sweep, lambda results: results.notes)])
    write_text(folder / f"{metric}.tex", latex(table, about, text_columns(sweep)))
    figure = sweep.figure(metric, None if metric == x else x)
    *_, picture = (save_figure(figure, folder / f"{metric}{suffix}") for suffix in FORMATS)
    return [
        f"<h2>{escape(title)}</h2>",
        html_picture(title, picture, "36rem"),
        html_table(table, text_columns(sweep)),
    ]


def _folded_table(sweep: Sweep, metric: str) -> str:
    words = dict.fromkeys([metric, metric_of(metric).axis])
    table = html_table(cells(sweep, metric), text_columns(sweep))
    return f"<details><summary>{escape(': '.join(words))}</summary>{table}</details>"


def write_report(sweep: Sweep, metrics: Sequence[str], x: str | None, folder: Path) -> None:
    """`metrics` get a figure. The page has a table for each of the others."""
    sweep.save(folder / SWEEP_FILE)
    # A number in `info` has no mean where an episode lacks it.
    drawn = [name for name in metrics if series_of(sweep.axes, sweep.results, sweep.schemes, name)]
    across = x if x in (ROUND, *drawn) else None
    parts = [part for metric in drawn for part in _write_figure(sweep, metric, across, folder)]
    parts += [html_notes(LEGEND, remarks(sweep)), "<h2>The other metrics</h2>"]
    parts += [_folded_table(sweep, name) for name in sweep.metrics() if name not in drawn]
    first = sweep.results[0]
    swept = sweep.points[0]
    fixed = {
        key: value
        for key, value in first.scenario.items()
        if key not in swept and all(one.scenario[key] == value for one in sweep.results)
    }
    title = f"A sweep over {', '.join(swept)}"
    write_text(folder / "report.html", html_page(title, parts, fixed, first.package_version))
    by_round = any(results.has_rounds for results in sweep.results)
    write_records(folder / "sweep.csv", sweep.records, by_round)
