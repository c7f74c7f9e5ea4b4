"""The leaderboard's section on the agent that searches: its leads, and what time buys."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.ticker import LogLocator

from star_bench.published.leaderboard.tables import Stored, lead
from star_bench.report.plots import COLOURS, line_style, new_figure, save
from star_bench.report.tables import duration, markdown
from star_bench.results import Results
from star_bench.suites.references import REFERENCE
from star_bench.suites.results import Suite, describe

_AGENT = "surface-q"

_SECTION = """\
## surface-q and the solvers

surface-q learns a model of one round, and searches it with the ascent that our solver uses. Its
lead is its return less the reference solver's, on the same episodes. Where the lead's 95% interval
includes 0, the two draw level.

{table}

So surface-q {verdict}.
The two do not take quite the same time, so read a narrow lead together with the times.

![Return against decision time](images/effort.png)"""


def _in_words(items: Sequence[str], last_joint: str = " and ") -> str:
    return last_joint.join(filter(None, [", ".join(items[:-1]), items[-1]]))


def verdict(entry: Suite, rival: Suite) -> str:
    """Such as "leads on `large`, and draws level on `surface` and `mimo`"."""
    tasks: dict[str, list[str]] = {"leads": [], "draws level": [], "trails": []}
    for task, own in entry.played.items():
        _, low, high = lead(own, rival.played[task])
        tasks["leads" if low > 0 else "trails" if high < 0 else "draws level"].append(f"`{task}`")
    clauses = [f"{verb} on {_in_words(own)}" for verb, own in tasks.items() if own]
    return _in_words(clauses, last_joint=", and ")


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
        offset = (6, -13) if policy == _AGENT else (-4, 7)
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
    if not (entries.keys() >= {_AGENT, REFERENCE} and stored["effort"]):
        return ""
    _plot_efforts(stored["effort"], docs / "images" / "effort.png")
    agent, reference = entries[_AGENT], entries[REFERENCE]
    cells = [["Task", "Return", "Lead over the reference", "Time", "The reference's time"]]
    for task, own in agent.played.items():
        rival = reference.played[task]
        earned = f"{describe(own.rows)['return']:.4f}"
        mean, low, high = lead(own, rival)
        ahead = f"{mean:+z.4f} [{low:+.4f}, {high:+.4f}]"
        cells.append([task, earned, ahead, _time(own), _time(rival)])
    return _SECTION.format(table=markdown(cells, text_columns=1), verdict=verdict(agent, reference))
