"""A sweep's figure. Markers and dashes tell the lines apart, so that it survives in grey."""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import rc_context, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from star_bench.play.metrics import metric_of
from star_bench.report.curves import TESTED
from star_bench.report.fonts import can_draw, families
from star_bench.report.plots import COLOURS, SHARES, fit_legend, label
from star_bench.results import FEASIBLE_ENOUGH, NOISE_FREE
from star_bench.sweeps.grid import CASE, STEPS, Axis
from star_bench.sweeps.series import CDF, ROUND, Series
from star_env.plumbing.arrays import Floats
from star_env.plumbing.files import atomic

COLUMN_INCHES = 3.5
FORMATS = ".pdf", ".svg", ".png"

_MARKERS = "os^Dv<>phP*"
_DASHES: list[Any] = ["-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2))]
_WIDE = 30  # Values that span a larger factor get a logarithmic axis.
_LINEAR = *SHARES, CDF, ROUND, STEPS
_CROSS: dict[str, Any] = {
    "marker": "x",
    "color": "k",
    "markersize": 7,
    "markeredgewidth": 0.7,
    "linestyle": "",
}
_FAILED: dict[str, Any] = {"marker": "$!$", "markersize": 6, "markeredgewidth": 0, "linestyle": ""}
_MOST_MARKERS = 8  # On a curve.
_STYLE: dict[Any, Any] = {
    "font.size": 8,
    "legend.fontsize": 7.5,
    "legend.title_fontsize": 7.5,
    "mathtext.fontset": "stix",
    "axes.linewidth": 0.6,
    "lines.linewidth": 1.0,
    "lines.markersize": 4.5,
    "xtick.direction": "in",
    "ytick.direction": "in",
}


class Chart(NamedTuple):
    """What one pair of axes shows.

    Attributes:
        heights: The lines.
        across: The swept axis, or for each line its horizontal values.
        variants: The axis whose steps the dashes stand for.
        curves: Whether the lines have many points. They then get bands in place of error bars.
        levels: The schemes that are horizontal lines for reference, and get no markers.
    """

    heights: Sequence[Series]
    across: Axis | Sequence[Series]
    variants: Axis | None = None
    curves: bool = False
    levels: Sequence[str] = ()


def _scale(axes: Axes, side: str, values: Floats, linear: bool = False) -> None:
    values = values[np.isfinite(values)]
    sizes = np.abs(values[values != 0])
    set_scale = getattr(axes, f"set_{side}scale")
    narrow = not len(sizes) or sizes.max() < _WIDE * sizes.min()
    if linear or narrow or values.min() < 0 < values.max():
        plain: dict[str, Any] = {"useOffset": False, "useMathText": True, "scilimits": (-3, 4)}
        axes.ticklabel_format(axis=side, **plain)  # type: ignore[arg-type]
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
    each_fits = len(places) <= 8 and places.max() < 1e4 and (even or places.min() >= 1)
    if each_fits or not numeric or axis.keywords[1:]:
        minus = "−" if numeric else "-"
        texts = [label(axis.text(step)).replace("-", minus) for step in steps]
        crowded = sum(map(len, texts)) > 45
        axes.set_xticks(places, texts, rotation=30 * crowded, ha="right" if crowded else "center")
    axes.set_xlabel(label(axis.words(), 64))
    return places


def _error_bars(series: Series, logarithmic: bool) -> Floats:
    """An interval that nears 0 would swamp a logarithmic axis, so it ends at mean / 10."""
    low, high = series.low, series.high
    if series.metric in SHARES:
        low, high = np.maximum(low, 0), np.minimum(high, np.maximum(series.mean, 1))
    if logarithmic:
        low = np.where(series.mean > 0, np.maximum(low, series.mean / 10), low)
        high = np.where(series.mean < 0, np.minimum(high, series.mean / 10), high)
    return np.nan_to_num([series.mean - low, high - series.mean])


def _style(index: int, dashes: int, ideal: bool = False) -> dict[str, Any]:
    return {
        "color": "k" if ideal else COLOURS[index % len(COLOURS)],
        "marker": "" if ideal else _MARKERS[index % len(_MARKERS)],
        "markerfacecolor": "none",
        "linestyle": _DASHES[dashes % len(_DASHES)],
    }


def _label_metric(axes: Axes, side: str, lines: Sequence[Series], by_round: bool) -> None:
    if not lines:
        return
    name = lines[0].metric
    values = np.concatenate([series.mean for series in lines])
    # In a CDF, the smallest few of thousands of values would decide on a logarithmic axis.
    tail = side == "x" and by_round and values.min() <= 0
    _scale(axes, side, values, linear=name in _LINEAR or tail)
    if name in (ROUND, STEPS):
        axes.locator_params(axis="x", nbins=6, integer=True, steps=[1, 2, 5, 10])
    metric = metric_of(name)
    words = {ROUND: "Round", STEPS: "Training steps"}.get(name)
    words = words or (metric.axis_by_round if by_round else metric.axis)
    axes.set(**{f"{side}label": label(words, 64 if side == "x" else 40)})


def _points(axes: Axes, series: Series, across: Series | Floats, style: dict[str, Any]) -> None:
    """Against another metric, or against the places of the first axis's steps."""
    x = across.mean if isinstance(across, Series) else across
    order = np.arange(len(x)) if isinstance(across, Series) else np.argsort(x)
    gaps = np.flatnonzero(np.diff(series.episodes[order])) + 1

    def broken(values: Floats) -> Floats:
        return np.insert(values[..., order], gaps, np.nan, axis=-1)

    bars: dict[str, Any] = {"elinewidth": 0.5, "capsize": 1.5, "capthick": 0.5}
    if isinstance(across, Series):
        bars["xerr"] = broken(_error_bars(across, axes.get_xscale() != "linear"))
    bars["yerr"] = broken(_error_bars(series, axes.get_yscale() != "linear"))
    axes.errorbar(broken(x), broken(series.mean), **bars, **style)
    axes.plot(x[series.infeasible], series.mean[series.infeasible], **_CROSS)


def _curve(axes: Axes, series: Series, x: Floats, style: dict[str, Any]) -> None:
    """A test's measurements all get markers, unless they are too many to tell apart."""
    most = 3 * _MOST_MARKERS if series.metric in TESTED else _MOST_MARKERS
    stride = -(-len(x) // most)
    marked = np.arange(stride // 2, len(x), stride)
    steps = "steps-post" if series.metric == CDF else "default"
    axes.plot(x, series.mean, markevery=marked.tolist(), drawstyle=steps, **style)
    crossed = marked[series.infeasible[marked]]
    axes.plot(x[crossed], series.mean[crossed], **_CROSS)
    if (series.high > series.low).any():
        below, above = _error_bars(series, axes.get_yscale() != "linear")
        band: dict[str, Any] = {"color": style["color"], "alpha": 0.18, "linewidth": 0}
        axes.fill_between(x, series.mean - below, series.mean + above, **band)


def _mark_failures(axes: Axes, x: Floats, colour: str, earlier: int) -> None:
    """They have no height, so they stand along the top, beneath those of `earlier` lines."""
    heights = np.full(len(x), 0.95 - 0.06 * earlier)
    axes.plot(x, heights, color=colour, transform=axes.get_xaxis_transform(), **_FAILED)
    axes.update_datalim(np.column_stack([x, heights]), updatey=False)


def _coloured_by_variant(chart: Chart) -> bool:
    """With a single policy, the variants are what must be told apart."""
    return bool(chart.variants) and len({one.scheme for one in chart.heights} - {NOISE_FREE}) == 1


def draw(axes: Axes, chart: Chart) -> list[Line2D]:
    """Draw into any axes, and return the legend's entries."""
    heights, across, variants, curves, levels = chart
    along: dict[tuple[str, int], Series | Floats]
    if isinstance(across, Axis):
        steps = _places(axes, across)
        along = {(series.scheme, series.variant): steps for series in heights}
    else:
        _label_metric(axes, "x", across, curves)
        along = {(series.scheme, series.variant): series for series in across}
    _label_metric(axes, "y", heights, curves)
    schemes = list(dict.fromkeys(series.scheme for series in heights))
    by_variant = _coloured_by_variant(chart)
    entries: dict[str, Line2D] = {}
    failing = 0
    for series in heights:
        if (x := along.get((series.scheme, series.variant))) is None:
            continue
        index = schemes.index(series.scheme)
        ideal = series.scheme == NOISE_FREE
        dashes = series.variant if variants else index
        style = _style(series.variant if by_variant else index, dashes, ideal)
        style |= {"marker": ""} if series.scheme in levels else {}
        if curves and isinstance(x, Series):
            _curve(axes, series, x.mean, style)
        else:
            _points(axes, series, x, style)
        if series.failed.any() and not isinstance(x, Series):
            _mark_failures(axes, x[series.failed], style["color"], failing)
            failing += 1
        name = series.scheme if can_draw(series.scheme) else f"Policy {index + 1}"
        if variants and by_variant and not ideal:
            name = variants.text(series.variant)
        entries.setdefault(name, Line2D([], [], label=label(name), **style))
    legend = list(entries.values())
    if variants and not by_variant:
        for step in range(len(variants.values)):
            dashed = _DASHES[step % len(_DASHES)]
            legend.append(
                Line2D([], [], color="0.3", linestyle=dashed, label=label(variants.text(step)))
            )
    if any(series.infeasible.any() for series in heights):
        legend.append(Line2D([], [], label=f"under {FEASIBLE_ENOUGH:.0%} feasible", **_CROSS))
    if failing:
        legend.append(Line2D([], [], label="failed or diverged", color="k", **_FAILED))
    axes.grid(linewidth=0.3, color="0.85")
    return legend


def _legend_title(chart: Chart) -> str | None:
    """It says what the variants' values are of. Cases have names that need no such help."""
    if not chart.variants or chart.variants.keywords == [CASE]:
        return None
    words = chart.variants.words()
    if not _coloured_by_variant(chart):
        return label(f"Line style: {words}", 64)
    (scheme,) = {series.scheme for series in chart.heights} - {NOISE_FREE}
    return label(f"{words}, for {scheme}" if can_draw(scheme) else words, 64)


def column_figure(chart: Chart, xlabel: str | None = None, ylabel: str | None = None) -> Figure:
    """The legend lies beneath, where it hides nothing."""
    texts = [xlabel or "", ylabel or "", *(series.scheme for series in chart.heights)]
    texts += map(chart.variants.text, range(len(chart.variants.values))) if chart.variants else []
    with rc_context(_STYLE | {"font.family": ["STIXGeneral", *families(texts)]}):
        figure = Figure(figsize=(COLUMN_INCHES, 2.4), layout="constrained")
        axes = figure.subplots()
        entries = draw(axes, chart)
        for set_label, text, width in (
            (axes.set_xlabel, xlabel, 64),
            (axes.set_ylabel, ylabel, 40),
        ):
            if text is not None:  # Wrapping could split its mathematics.
                set_label(text if "$" in text or "\n" in text else textwrap.fill(text, width))
        fit_legend(figure, entries, _legend_title(chart))
        figure.draw_without_rendering()  # Ticks are made late, and must get this style too.
    return figure


def save_figure(figure: Figure, path: Path) -> None:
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


def save_in_all_formats(figure: Figure, folder: Path, name: str) -> Path:
    """Returns the path of the PNG."""
    for suffix in FORMATS:
        save_figure(figure, folder / f"{name}{suffix}")
    return folder / f"{name}.png"
