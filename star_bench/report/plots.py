"""The comparison's pictures, and what all pictures share."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from star_bench.report.fonts import can_draw, families
from star_bench.report.tables import STAND_IN_NOTE, caption, percent, printable
from star_bench.results import NOISE_FREE, Results, t_interval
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
CAUSAL, PLANNER = COLOURS[0], COLOURS[4]


def label(name: str) -> str:
    """A name as matplotlib must get it to show it as it is."""
    name = printable(name if len(name) <= 48 else "…" + name[-47:]).replace("$", r"\$")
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
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=columns,
        frameon=False,
    )


def save(figure: Figure, path: Path) -> Path:
    with atomic(path) as scratch:
        figure.savefig(scratch, dpi=110)
    return path


def plot_shortfalls(axes: Axes, rows: list[tuple[str, float, float, float, float, bool]]) -> None:
    """Rows are (name, mean return, its low and high end, feasible share, causal)."""
    rows = sorted(rows, key=lambda row: row[1])
    positive = rows and all(mean < 0 for _, mean, *_ in rows)
    for causal, colour, kind in ((True, CAUSAL, "causal"), (False, PLANNER, "sees the future")):
        axes.barh([0], [0], color=colour, label=kind)
        for y, (_, mean, low, high, feasible, own) in enumerate(rows):
            if own == causal:
                axes.barh(
                    y,
                    -mean,
                    0.7,
                    color=colour,
                    xerr=[[max(high - mean, 0)], [max(mean - low, 0)]],
                    ecolor="0.25",
                )
                text = f"{mean:.3f}, {percent(feasible)} feasible"
                axes.annotate(
                    text,
                    (max(-low, 0), y),
                    xytext=(5, 0),
                    textcoords="offset points",
                    va="center",
                    fontsize="small",
                )
    axes.set_yticks(range(len(rows)), [label(row[0]) for row in rows])
    axes.set(
        xlabel="Minus the return (shorter is better; 0 is noise-free FL)",
        ylim=(-0.6, max(len(rows), 1) - 0.4),
    )
    if positive:
        least, most = -rows[-1][1], -min(row[2] for row in rows)
        axes.set(xscale="log", xlim=(least / 2, most * (2 * most / least) ** 0.4))
    axes.figure.legend(loc="outside lower center", ncols=2, frameon=False)


def _returns(results: Results) -> Figure:
    rows = []
    for row in results.rows:
        if row.causal is not None:
            mean, half = row.mean("return"), t_interval(row.metrics["return"]) or 0.0
            rows.append(
                (row.name, mean, mean - half, mean + half, row.mean("feasible"), row.causal)
            )
    figure, (axes,) = new_figure(1, size=(9.2, 1.5 + 0.3 * len(rows)))
    plot_shortfalls(axes, rows)
    return figure


def _curves(results: Results) -> Figure:
    ideal = results[NOISE_FREE].curves
    measured = [
        name for name in ("loss", "accuracy", "metric") if name in results[NOISE_FREE].metrics
    ]
    figure, panels = new_figure(
        1 + len(measured), size=(9.2 / (1 + len(measured)), 3.8 + len(results.rows) / 14)
    )
    for i, row in enumerate(results.rows):
        style = line_style(i, row.name)
        if row.causal is not None:
            style["label"] += f" ({percent(row.mean('feasible'))} feasible)"
        panels[0].semilogy(
            results.curve_rounds, np.divide(row.curves["bound"], ideal["bound"]), **style
        )
        for axes, name in zip(panels[1:], measured, strict=True):
            least = row.mean("loss") - row.mean("gap") if "gap" in row.metrics else 0.0
            axes.plot(results.curve_rounds, np.subtract(row.curves[name], least), **style)
            axes.set(
                xlabel="Round",
                ylabel="Measured gap" if least else f"Measured {name}",
                yscale="log" if name == "loss" and min(row.curves[name]) > least else "linear",
            )
    panels[0].set(xlabel="Round", ylabel="Bound ratio")
    shared_legend(figure, 2)
    return figure


def draw_all(results: Results, folder: Path) -> dict[str, Path]:
    """Save the pictures, and return their paths by description."""
    rows = [
        row if can_draw(printable(row.name)) else replace(row, name=f"Policy {i + 1}")
        for i, row in enumerate(results.rows)
    ]
    renamed = [row.name for row in rows] != [row.name for row in results.rows]
    title = "".join(c if can_draw(c) else "?" for c in caption(results)).replace("$", r"\$")
    title += f"\n{STAND_IN_NOTE}" if renamed else ""
    shown, drawn = replace(results, rows=[row for row in rows if not row.failures]), {}
    with rc_context({"font.family": families([title, *(row.name for row in rows)])}):
        for name, about, draw in (
            ("returns", "Mean return of each policy", _returns),
            ("curves", "Learning over the rounds", _curves),
        ):
            figure = draw(shown)
            figure.suptitle(title, fontsize="medium")
            drawn[about] = save(figure, folder / f"{name}.png")
    return drawn
