"""The comparison's pictures, and what all pictures share."""

import textwrap
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from star_bench.intervals import t_interval
from star_bench.play.metrics import metric_of
from star_bench.report.curves import TESTED, measured_curve
from star_bench.report.fonts import can_draw, families
from star_bench.report.names import names_in
from star_bench.report.tables import STAND_IN_NOTE, caption, percent, printable
from star_bench.results import FEASIBLE_ENOUGH, NOISE_FREE, Results, Row, metric_names
from star_env.plumbing.files import atomic

COLOURS = (
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#cc79a7",
    "#e69f00",
    "#56b4e9",
    "#7f3c8d",
    "#8c6d31",
    "#777777",
)
_CAUSAL = COLOURS[0]
_PLANNER = COLOURS[4]
SHARES = "accuracy", "feasible", "energy_used", "qos_violated", "mse_violated", "order_violated"
"""The metrics that always get a linear axis."""

_WIDE = 5  # Curves that span a larger factor get a logarithmic axis.
_LEGEND_SHARE = 0.25  # The most of a figure's height that its legend takes.


def label(name: str, width: int = 48) -> str:
    """A name as matplotlib must get it to show it whole, on lines of so many letters."""
    name = textwrap.fill(printable(name), width).replace("$", r"\$")
    return f" {name}" if name.startswith("_") else name


def line_style(index: int, name: str) -> dict[str, Any]:
    if name == NOISE_FREE:
        return {"label": name, "color": "k", "linestyle": "--", "linewidth": 1}
    lap, colour = divmod(index, len(COLOURS))
    return {"label": label(name), "color": COLOURS[colour], "linestyle": ("-", ":", "-.")[lap % 3]}


def new_figure(
    columns: int, rows: int = 1, size: tuple[float, float] = (4.6, 3.5)
) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False).ravel())
    for axes in panels:
        axes.grid(alpha=0.25)
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def shared_legend(figure: Figure, columns: int = 4) -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)


def fit_legend(figure: Figure, entries: Sequence[Artist], title: str | None = None) -> None:
    """Put a legend beneath the axes in the fewest rows that fit, and heighten the figure for it."""
    for rows in range(-(-len(entries) // 5), len(entries) + 1) if entries else ():
        legend = figure.legend(
            handles=entries,
            title=title,
            loc="outside lower center",
            ncols=-(-len(entries) // rows),
            frameon=False,
            borderpad=0,
            columnspacing=1,
            labelspacing=0.25,
            handlelength=2.4,
            handletextpad=0.5,
        )
        width, height = np.divide(legend.get_window_extent().size, figure.dpi)
        if width < 0.98 * figure.get_figwidth() or rows == len(entries):
            figure.set_figheight(max(figure.get_figheight() + height, height / _LEGEND_SHARE))
            figure.set_figwidth(max(figure.get_figwidth(), width / 0.98))
            return
        legend.remove()


def save(figure: Figure, path: Path) -> Path:
    with atomic(path) as scratch:
        figure.savefig(scratch, dpi=110)
    return path


def returns_figure(results: Results) -> Figure | None:
    """Bars from 0, the best on top. Where all returns are losses, those on a logarithmic axis."""
    rows = [row for row in results.shown if row.causal is not None]
    if not rows:
        return None
    rows.sort(key=lambda row: row.mean("return"))
    means = np.array([row.mean("return") for row in rows])
    halves = np.array([t_interval(row.metrics["return"]) or 0.0 for row in rows])
    losses = (means < 0).all()
    lengths = -means if losses else means
    figure, (axes,) = new_figure(1, size=(9.2, 1.5 + 0.3 * len(rows)))
    for causal, colour, kind in ((True, _CAUSAL, "causal"), (False, _PLANNER, "sees the future")):
        if own := [y for y, row in enumerate(rows) if row.causal == causal]:
            axes.barh(
                own, lengths[own], 0.7, xerr=halves[own], color=colour, ecolor="0.25", label=kind
            )
    ends = np.maximum(lengths + halves, 0)
    for y, row in enumerate(rows):
        text = f"{means[y]:.4g}, {percent(row.feasible_share)} feasible"
        shift: dict[str, Any] = {"xytext": (5, 0), "textcoords": "offset points"}
        axes.annotate(text, (ends[y], y), **shift, va="center", fontsize="small")
    axes.set_yticks(range(len(rows)), [label(row.name) for row in rows])
    axes.set_ylim(-0.6, len(rows) - 0.4)
    ideal = "; 0 is noise-free FL" * results.zero_is_ideal
    if losses:
        least = lengths.min() / 2
        axes.set(xscale="log", xlim=(least, ends.max() * (ends.max() / least) ** 0.4))
        axes.set_xlabel(f"Minus the return (shorter is better{ideal})")
    else:
        least = min((lengths - halves).min(), 0)
        span = ends.max() - least or 1
        axes.set_xlim(least - 0.02 * span * (least < 0), ends.max() + 0.4 * span)
        axes.axvline(0, color="k", linewidth=0.8)
        axes.set_xlabel(f"Return (further right is better{ideal})")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def _style(index: int, row: Row) -> dict[str, Any]:
    style = line_style(index, row.name)
    if row.causal is not None and row.feasible_share < FEASIBLE_ENOUGH:
        style["label"] += f" ({percent(row.feasible_share)} feasible)"
    return style


def rounds_figure(
    results: Results, metrics: Sequence[str], rows: Sequence[Row] | None = None
) -> Figure | None:
    """A panel for each of the metrics that has a value in each round, with these rows or all."""
    rows = results.shown if rows is None else rows
    every = {
        name: np.array([measured_curve(results, row, name) for row in rows]) for name in metrics
    }
    curves = {name: own for name, own in every.items() if rows and np.isfinite(own[:, 1]).any()}
    if not curves:
        return None
    columns = next(count for count in (3, 2, 1) if len(curves) % count == 0)
    figure, panels = new_figure(columns, len(curves) // columns, (9.2 / columns, 3.2))
    entries = {}
    for axes, (name, own) in zip(panels, curves.items(), strict=True):
        for i, (rounds, values) in enumerate(own):
            if np.isfinite(values).any():
                marker = "." * bool(name in TESTED or np.isnan(values).any())
                (entries[i],) = axes.plot(rounds, values, marker=marker, **_style(i, rows[i]))
        wide = name not in SHARES and 0 < _WIDE * np.nanmin(own[:, 1]) < np.nanmax(own[:, 1])
        axes.set(xlabel="Round", yscale="log" if wide else "linear")
        axes.set_ylabel(metric_of(name).axis_by_round)
        axes.locator_params(axis="x", integer=True)
    fit_legend(figure, [entries[i] for i in sorted(entries)])
    return figure


def draw_all(
    results: Results, folder: Path, metrics: Sequence[str], shown: Collection[str]
) -> dict[str, Path]:
    """Save pictures of the `shown` rows, and return their paths by description."""
    names = {spec: name for spec, name in names_in(results).items() if spec in shown}
    foreign = [spec for spec, name in names.items() if not can_draw(printable(name))]
    names |= {name: f"Policy {i + 1}" for i, name in enumerate(names) if name in foreign}
    title = "".join(c if can_draw(c) else "?" for c in caption(results)).replace("$", r"\$")
    title += f"\n{STAND_IN_NOTE}" if foreign else ""
    finished = (row for row in results.shown if row.name in shown and not row.failures)
    rows = [replace(row, name=names[row.name]) for row in finished]
    loss = "gap" if "gap" in metric_names(rows) else "loss"
    learning = ["bound_ratio", loss, "accuracy", "metric"]
    drawn = {}
    with rc_context({"font.family": families([title, *names.values(), *metrics])}):
        bars = returns_figure(replace(results, rows=rows, references=[]))
        for name, about, figure in (
            ("returns", "Mean return of each policy", bars),
            ("curves", "Learning over the rounds", rounds_figure(results, learning, rows)),
            ("rounds", "Metrics by round", rounds_figure(results, metrics, rows)),
        ):
            if figure is None:
                (folder / f"{name}.png").unlink(missing_ok=True)  # It would be another run's.
            else:
                figure.suptitle(title, fontsize="medium")
                drawn[about] = save(figure, folder / f"{name}.png")
    return drawn
