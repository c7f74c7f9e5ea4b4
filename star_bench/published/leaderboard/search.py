"""The leaderboard's section on the agent that searches: its leads, and what time buys."""

from collections.abc import Mapping
from pathlib import Path

from matplotlib.ticker import LogLocator

from star_bench.published.leaderboard.entries import MORE_TIME
from star_bench.published.leaderboard.tables import Stored, lead
from star_bench.report.plots import COLOURS, line_style, new_figure, save
from star_bench.report.tables import duration, markdown
from star_bench.results import Results
from star_bench.suites.results import Suite, describe

_AGENT = "surface-q"
_BEST = "best causal solver"

_SECTION = """\
## surface-q and the solvers

A lead is the paired difference in return, over three training seeds. The solver with more time has
more `effort` and, on `imperfect`, [tuned margins](policies.md).

{table}

Its lead over `alternating` is {over_optimiser}, on {episodes} episodes.

![Return against decision time](images/effort.png)"""


def _lead_text(results: Results, baseline: Results) -> str:
    mean, low, high = lead(results, baseline)
    return f"{mean:+.4f} [{low:+.4f}, {high:+.4f}]"


def _time(results: Results) -> str:
    return duration(describe(results.rows)["decision_seconds"])


def _plot_efforts(efforts: Mapping[str, Results], path: Path) -> None:
    figure, (axes,) = new_figure(1, size=(7, 3.8))
    for i, policy in enumerate((_AGENT, "online")):
        points = {
            name.partition("=")[2]: describe(results.rows)
            for name, results in efforts.items()
            if name.startswith(policy)
        }
        times = [1e3 * point["decision_seconds"] for point in points.values()]
        returns = [point["return"] for point in points.values()]
        axes.semilogx(times, returns, marker="os"[i], **line_style(i, policy))
        offset = (4, 6) if policy == _AGENT else (4, -13)
        for effort, time, value in zip(points, times, returns, strict=True):
            axes.annotate(
                effort, (time, value), offset, textcoords="offset points", color=COLOURS[i]
            )
    played = next(iter(efforts.values()))
    axes.set(
        title=f"{played.env}, {len(played.seeds)} episodes; the numbers are efforts",
        xlabel="CPU time of a decision (ms)",
        ylabel="Return",
    )
    axes.margins(0.08)
    axes.xaxis.set_minor_locator(LogLocator(subs=(2, 3, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("{x:g}")
    axes.legend(frameon=False, loc="lower right")
    save(figure, path)


def section(entries: Mapping[str, Suite], stored: Stored, docs: Path) -> str:
    """Empty until all that it shows is measured."""
    optimiser = stored["full"].get("alternating")
    if not (entries.keys() >= {_AGENT, _BEST, MORE_TIME} and optimiser and stored["effort"]):
        return ""
    _plot_efforts(stored["effort"], docs / "images" / "effort.png")
    cells = [["Task", "Time", "Lead over the best causal solver", "And with more time", "Its time"]]
    for task, own in entries[_AGENT].played.items():
        best, slower = (entries[name].played[task] for name in (_BEST, MORE_TIME))
        cells.append(
            [task, _time(own), _lead_text(own, best), _lead_text(own, slower), _time(slower)]
        )
    return _SECTION.format(
        table=markdown(cells, text_columns=1),
        over_optimiser=_lead_text(entries[_AGENT].played["fixed-order"], optimiser),
        episodes=len(optimiser.seeds),
    )
