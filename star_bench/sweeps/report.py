"""A sweep's tables and files."""

import math
from collections.abc import Callable, Iterable, Sequence
from html import escape
from pathlib import Path

from star_bench.play.metrics import METRICS, metric_of
from star_bench.report.choices import Figures
from star_bench.report.latex import latex
from star_bench.report.names import with_names
from star_bench.report.page import html_notes, html_page, html_picture, html_table, write_records
from star_bench.report.tables import (
    Cells,
    about_the_system,
    control_text,
    give_or_take,
    lead_text,
    played_on,
    printable,
)
from star_bench.results import FEASIBLE_ENOUGH, NOISE_FREE, Results
from star_bench.sweeps.figure import FORMATS, save_in_all_formats
from star_bench.sweeps.grid import CASE, point_text, within_a_sentence
from star_bench.sweeps.results import SWEEP_FILE, Sweep, names_of, rows_everywhere, shown_schemes
from star_bench.sweeps.series import CDF, ROUND, Series, cautions, lead_of, series_of
from star_env.plumbing.files import write_text

LEGEND = (
    f"Mean ± 95% interval. † marks a point with under {FEASIBLE_ENOUGH:.0%} of rounds feasible."
)

_MOST_PLACES = 3  # That a note lists.


def figure_files(metrics: Iterable[str]) -> list[str]:
    return [metric + suffix for metric in metrics for suffix in (*FORMATS, ".tex", "-lead.tex")]


SWEEP_FILES = (SWEEP_FILE, "sweep.csv", "rounds.csv", "report.html", *figure_files(METRICS))


def _cell(series: Series, step: int) -> str:
    if math.isnan(series.mean[step]):
        return "failed" if series.failed[step] else "–"
    half = (series.high[step] - series.low[step]) / 2
    return give_or_take(series.mean[step], half) + "†" * bool(series.infeasible[step])


def text_columns(sweep: Sweep) -> int:
    """How many of a table's columns say whose line it is."""
    return 1 + len(sweep.axes)


def _header(sweep: Sweep) -> list[str]:
    first, *second = sweep.axes
    steps = map(first.text, range(len(first.values)))
    return list(map(printable, ["Policy", "Control", *(axis.words() for axis in second), *steps]))


def _text_cells(sweep: Sweep, series: Series, names: Sequence[str]) -> list[str]:
    controls = {control_text(row): None for row in rows_everywhere(sweep, names)}
    variant = (axis.text(series.variant) for axis in sweep.axes[1:])
    return list(map(printable, [series.scheme, ", ".join(controls), *variant]))


def cells(sweep: Sweep, metric: str, omit: Sequence[str] = ()) -> Cells:
    """A line for each policy and step of the second axis, and a column for each of the first."""
    schemes = shown_schemes(sweep, omit)
    table = [_header(sweep)]
    for series in series_of(sweep.axes, sweep.results, schemes, metric):
        values = (_cell(series, step) for step in range(len(series.mean)))
        table.append([*_text_cells(sweep, series, schemes[series.scheme]), *values])
    return table


def leads(sweep: Sweep, metric: str, omit: Sequence[str] = ()) -> tuple[Cells, str] | None:
    """A table of each line less the first policy's, with its caption. None if it has no lines.

    With cases, or with a single policy, the lead is over the second axis's first step.
    """
    schemes = shown_schemes(sweep, omit)
    every = series_of(sweep.axes, sweep.results, schemes, metric)
    lines = [one for one in every if one.scheme != NOISE_FREE]
    variants = len(sweep.results) // len(sweep.axes[0].values)
    alone = variants > 1 and len({one.scheme for one in lines}) == 1
    cases = alone or sweep.axes[-1].keywords == [CASE]
    table = [_header(sweep)]
    for series in lines:
        first = lines[0]
        variant = first.variant if cases else series.variant
        if (series.scheme, series.variant) == (first.scheme, variant):
            continue
        line = _text_cells(sweep, series, schemes[series.scheme])
        own, bases = sweep.results[series.variant :: variants], sweep.results[variant::variants]
        for results, base, infeasible in zip(own, bases, series.infeasible, strict=True):
            lead = lead_of(results, schemes[series.scheme], base, schemes[first.scheme], metric)
            line.append("–" if lead is None else lead_text(lead) + "†" * bool(infeasible))
        table.append(line)
    if not table[1:]:
        return None
    rival = lines[0].scheme + f" ({sweep.axes[-1].text(lines[0].variant)})" * cases
    return table, printable(f"{metric_of(metric).axis}: the lead over {rival}, paired by episode")


def caption(sweep: Sweep, metric: str) -> str:
    first = sweep.results[0]
    swept = " / ".join(map(within_a_sentence, sweep.axes[0].keywords))
    fewest, *more = sorted({len(results.seeds) for results in sweep.results})
    count = f"{fewest} to {more[-1]} episodes" if more else f"{fewest} episode{'s' * (fewest > 1)}"
    where = played_on(sweep.results)
    return f"{metric_of(metric).axis} by {swept}: {where}, {count} from seed {first.seeds[0]}"


def _notes_with_points(sweep: Sweep, notes_of: Callable[[Results], list[str]]) -> list[str]:
    """Each note once, and with its points unless it holds at all of them."""
    places: dict[str, list[str]] = {}
    for point, results in zip(sweep.points, sweep.results, strict=True):
        for note in dict.fromkeys(notes_of(results)):
            places.setdefault(note, []).append(point_text(point))
    names = names_of(sweep)
    placed = cautions(sweep.axes, sweep.results)
    for note, points in places.items():
        more = f" and {len(points) - _MOST_PLACES} more" * (len(points) > _MOST_PLACES)
        where = f"At {'; '.join(points[:_MOST_PLACES])}{more}: "
        placed.append(where * (len(points) < len(sweep.results)) + with_names(note, names))
    return placed


def remarks(sweep: Sweep) -> list[str]:
    """All that a reader of the tables should know."""
    planners = [
        name
        for name, rows in shown_schemes(sweep).items()
        if any(row.causal is False for row in rows_everywhere(sweep, rows))
    ]
    foresight = [f"These see the future: {'; '.join(planners)}."] * bool(planners)
    return foresight + _notes_with_points(sweep, Results.remarks)


def _write_figure(sweep: Sweep, metric: str, figures: Figures, folder: Path) -> list[str]:
    """Its files, and its part of the page."""
    table = cells(sweep, metric, figures.omit)
    title = caption(sweep, metric)
    schemes = shown_schemes(sweep, figures.omit)
    lines = {name: rows_everywhere(sweep, rows) for name, rows in schemes.items()}
    notes = _notes_with_points(sweep, lambda results: results.notes) + about_the_system(lines)
    about = " ".join([f"{title}.", LEGEND, *notes])
    write_text(folder / f"{metric}.tex", latex(table, about, text_columns(sweep)))
    x, xlabel = (None, None) if metric == figures.x else (figures.x, figures.xlabel)
    ylabel = figures.ylabels.get(metric)
    figure = sweep.figure(metric, x, xlabel=xlabel, ylabel=ylabel, omit=figures.omit)
    parts = [
        f"<h2>{escape(title)}</h2>",
        html_picture(title, save_in_all_formats(figure, folder, metric), "36rem"),
        html_table(table, text_columns(sweep)),
    ]
    file = folder / f"{metric}-lead.tex"
    if paired := leads(sweep, metric, figures.omit):
        table, title = paired
        write_text(file, latex(table, f"{title}. {LEGEND}", text_columns(sweep)))
        return [*parts, f"<h3>{escape(title)}</h3>", html_table(table, text_columns(sweep))]
    file.unlink(missing_ok=True)
    return parts


def _folded_table(sweep: Sweep, metric: str, omit: Sequence[str]) -> str:
    words = dict.fromkeys([metric, metric_of(metric).axis])
    table = html_table(cells(sweep, metric, omit), text_columns(sweep))
    return f"<details><summary>{escape(': '.join(words))}</summary>{table}</details>"


def drawn_metrics(figures: Figures) -> list[str]:
    """Each has files of its own."""
    across = [figures.x] if figures.x and figures.x not in (ROUND, CDF) else []
    return list(dict.fromkeys([*figures.ylabels, *across]))


def write_report(sweep: Sweep, figures: Figures, folder: Path) -> None:
    """The chosen metrics get a figure. The page has a table for each of the others."""
    sweep.save(folder / SWEEP_FILE)
    # A number in `info` has no mean where an episode lacks it.
    drawn = [name for name in drawn_metrics(figures) if cells(sweep, name, figures.omit)[1:]]
    if figures.x not in (None, ROUND, CDF, *drawn):
        figures = figures._replace(x=None, xlabel=None)
    parts = [part for metric in drawn for part in _write_figure(sweep, metric, figures, folder)]
    parts += [html_notes(LEGEND, remarks(sweep)), "<h2>The other metrics</h2>"]
    parts += [
        _folded_table(sweep, name, figures.omit) for name in sweep.metrics() if name not in drawn
    ]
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
