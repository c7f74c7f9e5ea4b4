"""Drawing sweeps as the panels of one figure."""

from collections.abc import Iterable, Mapping

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from star_bench.sweeps.figure import Chart, draw
from star_bench.sweeps.results import Sweep
from star_bench.sweeps.series import series_of


def draw_sweep(
    axes: Axes,
    swept: Sweep,
    metric: str,
    schemes: Mapping[str, str] | None = None,
    x: str | None = None,
) -> list[Line2D]:
    """One panel. `schemes` picks rows, and names them for the legend."""
    rows = {name: [row] for name, row in schemes.items()} if schemes else swept.schemes
    across = series_of(swept.axes, swept.results, rows, x) if x else swept.axes[0]
    return draw(axes, Chart(series_of(swept.axes, swept.results, rows, metric), across))


def legend_of(figure: Figure, entries: Iterable[Line2D], columns: int = 4) -> None:
    once = {entry.get_label(): entry for entry in entries}
    figure.legend(
        handles=list(once.values()), loc="outside lower center", ncols=columns, frameon=False
    )
