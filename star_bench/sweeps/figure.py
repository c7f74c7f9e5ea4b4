"""A sweep's figure. Markers and dashes tell the lines apart, so that it survives in grey."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from star_bench.play.metrics import metric_of
from star_bench.report.fonts import can_draw, families
from star_bench.report.plots import COLOURS, label
from star_bench.results import NOISE_FREE
from star_bench.sweeps.grid import Axis
from star_bench.sweeps.series import ROUND, Series
from star_env.plumbing.arrays import Floats
from star_env.plumbing.files import atomic

COLUMN_INCHES = 3.5
FORMATS = ".pdf", ".svg", ".png"

_MARKERS = "os^Dv<>phP*"
_DASHES: list[Any] = ["-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2))]
_WIDE = 30  # Values that span a larger factor get a logarithmic axis.
_LEGEND_LETTERS = 58  # That fit across a column.
_CROSS: dict[str, Any] = {
    "marker": "x",
    "color": "k",
    "markersize": 8,
    "markeredgewidth": 0.7,
    "linestyle": "",
}
_FAILED: dict[str, Any] = {"marker": "$!$", "markersize": 6, "markeredgewidth": 0, "linestyle": ""}
_MOST_MARKERS = 12  # On a line by round.
_STYLE: dict[Any, Any] = {
    "font.size": 8,
    "mathtext.fontset": "stix",
    "axes.linewidth": 0.6,
    "lines.linewidth": 1.0,
    "lines.markersize": 4.5,
    "xtick.direction": "in",
    "ytick.direction": "in",
}


def _scale(axes: Axes, side: str, values: Floats) -> None:
    values = values[np.isfinite(values)]
    sizes = np.abs(values[values != 0])
    set_scale = getattr(axes, f"set_{side}scale")
    if not len(sizes) or sizes.max() < _WIDE * sizes.min() or values.min() < 0 < values.max():
        axes.ticklabel_format(axis=side, useOffset=False, useMathText=True)  # type: ignore[arg-type]
        return
    if values.min() > 0:
        set_scale("log")
    else:
        set_scale("symlog", linthresh=10 ** np.floor(np.log10(sizes.min())), linscale=0.5)
    getattr(axes, f"{side}axis").set_minor_formatter(ticker.NullFormatter())


def _places(axes: Axes, axis: Axis) -> Floats:
    """Numbers stand at their values, and anything else at even steps."""
    firsts = [values[0] for values in axis.values]
    steps = range(len(firsts))
    numeric = all(type(value) in (int, float) for value in firsts) and len({*firsts}) == len(firsts)
    places = np.array(firsts if numeric else steps, float)
    even = len(places) < 3 or np.ptp(np.diff(np.sort(places))) < 0.01 * np.ptp(places)
    if not even:
        _scale(axes, "x", places)
    if (
        not numeric
        or axis.keywords[1:]
        or (len(places) <= 8 and places.max() < 1e4 and (even or places.min() >= 1))
    ):
        texts = [
            label(axis.text(step)).replace("-", "−") if numeric else label(axis.text(step))
            for step in steps
        ]
        crowded = sum(map(len, texts)) > 45
        axes.set_xticks(places, texts, rotation=30 * crowded, ha="right" if crowded else "center")
    axes.set_xlabel(axis.words().replace("$", r"\$"))
    return places


def _error_bars(series: Series, logarithmic: bool) -> Floats:
    """An interval that nears 0 would swamp a logarithmic axis, so it ends at mean / 10."""
    low = series.low
    high = series.high
    if logarithmic:
        low = np.where(series.mean > 0, np.maximum(low, series.mean / 10), low)
        high = np.where(series.mean < 0, np.minimum(high, series.mean / 10), high)
    return np.nan_to_num([series.mean - low, high - series.mean])


def _style(index: int, series: Series, by_variant: bool) -> dict[str, Any]:
    ideal = series.scheme == NOISE_FREE
    return {
        "color": "k" if ideal else COLOURS[index % len(COLOURS)],
        "marker": "" if ideal else _MARKERS[index % len(_MARKERS)],
        "markerfacecolor": "none",
        "linestyle": _DASHES[(series.variant if by_variant else index) % len(_DASHES)],
    }


def _label_metric(axes: Axes, side: str, lines: Sequence[Series], by_round: bool) -> None:
    if by_round and side == "x":
        axes.set_xlabel("Round")
    elif lines:
        _scale(axes, side, np.concatenate([series.mean for series in lines]))
        metric = metric_of(lines[0].metric)
        axes.set(**{f"{side}label": metric.axis_by_round if by_round else metric.axis})


def _line(axes: Axes, series: Series, across: Series | Floats, style: dict[str, Any]) -> None:
    """Against another metric, or against the places of the first axis's steps."""
    bars: dict[str, Any] = {"elinewidth": 0.5, "capsize": 1.5, "capthick": 0.5}
    if isinstance(across, Series):
        x = across.mean
        order = np.arange(len(x))
        bars["xerr"] = _error_bars(across, axes.get_xscale() != "linear")
    else:
        order = np.argsort(across)
        x = across[order]
    y = series.mean[order]
    bars["yerr"] = _error_bars(series, axes.get_yscale() != "linear")[:, order]
    if isinstance(across, Series) and across.metric == ROUND:
        bars = {"markevery": -(-len(x) // _MOST_MARKERS)}
    axes.errorbar(x, y, **bars, **style)
    axes.plot(x[series.infeasible[order]], y[series.infeasible[order]], **_CROSS)


def _mark_failures(axes: Axes, x: Floats, colour: str, earlier: int) -> None:
    """They have no height, so they stand along the top, beneath those of `earlier` lines."""
    heights = np.full(len(x), 0.95 - 0.06 * earlier)
    axes.plot(x, heights, color=colour, transform=axes.get_xaxis_transform(), **_FAILED)
    axes.update_datalim(np.column_stack([x, heights]), updatey=False)


def draw(
    axes: Axes, grid: Sequence[Axis], heights: Sequence[Series], places: Sequence[Series] | None
) -> list[Line2D]:
    """Draw into any axes, and return the legend's entries."""
    by_round = any(series.metric == ROUND for series in places or ())
    along: dict[tuple[str, int], Series | Floats]
    if places is None:
        steps = _places(axes, grid[0])
        along = {(series.scheme, series.variant): steps for series in heights}
    else:
        _label_metric(axes, "x", places, by_round)
        along = {(series.scheme, series.variant): series for series in places}
    _label_metric(axes, "y", heights, by_round)
    schemes = list(dict.fromkeys(series.scheme for series in heights))
    entries: dict[str, Line2D] = {}
    failing = 0
    for series in heights:
        if (across := along.get((series.scheme, series.variant))) is None:
            continue
        index = schemes.index(series.scheme)
        style = _style(index, series, by_variant=len(grid) > 1)
        _line(axes, series, across, style)
        if series.failed.any() and not isinstance(across, Series):
            _mark_failures(axes, across[series.failed], style["color"], failing)
            failing += 1
        name = label(series.scheme) if can_draw(series.scheme) else f"Policy {index + 1}"
        entries.setdefault(series.scheme, Line2D([], [], label=name, **style))
    legend = list(entries.values())
    for step in range(len(grid[1].values)) if grid[1:] else ():
        name = label(f"{grid[1].words()}: {grid[1].text(step)}")
        dashes = _DASHES[step % len(_DASHES)]
        legend.append(Line2D([], [], color="0.3", linestyle=dashes, label=name))
    if any(series.infeasible.any() for series in heights):
        legend.append(Line2D([], [], label="mostly infeasible", **_CROSS))
    if failing:
        legend.append(Line2D([], [], label="failed or diverged", color="k", **_FAILED))
    axes.grid(linewidth=0.3, color="0.85")
    return legend


def column_figure(
    grid: Sequence[Axis], heights: Sequence[Series], places: Sequence[Series] | None
) -> Figure:
    """The legend lies beneath, where it hides nothing."""
    others = families(series.scheme for series in heights)
    with rc_context(_STYLE | {"font.family": ["STIXGeneral", *others]}):
        figure = Figure(figsize=(COLUMN_INCHES, 2.4), layout="constrained")
        entries = draw(figure.subplots(), grid, heights, places)
        longest = max((len(str(entry.get_label())) for entry in entries), default=0)
        columns = (
            min(max(_LEGEND_LETTERS // (longest + 7), 1), 3)
            if longest > 26 or len(entries) > 4
            else 2
        )
        figure.set_figheight(2.4 + 0.15 * -(-len(entries) // columns))
        figure.legend(
            handles=entries,
            loc="outside lower center",
            ncols=columns,
            frameon=False,
            columnspacing=1,
            labelspacing=0.25,
            handlelength=2.4,
        )
        figure.draw_without_rendering()  # Ticks are made late, and must get this style too.
    return figure


def save_figure(figure: Figure, path: Path) -> Path:
    """IEEE refuses matplotlib's usual Type 3 fonts. An SVG holds its letters as outlines."""
    if path.suffix.lower() not in FORMATS:
        raise ValueError(f"A figure's name must end in .pdf, .svg or .png, unlike {path}.")
    saving: dict[Any, Any] = {
        "pdf.fonttype": 42,
        "svg.fonttype": "path",
        "font.family": "STIXGeneral",
    }
    with rc_context(_STYLE | saving), atomic(path) as scratch:
        figure.savefig(scratch, dpi=300)
    return path
