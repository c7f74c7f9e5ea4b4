"""Tables for a terminal, a page and a spreadsheet. Policy names stay text."""

import csv
import io
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from baselines.support import UNKNOWN_SYSTEM
from star_bench.intervals import Estimate, lead_estimate, t_interval
from star_bench.play.metrics import metric_of
from star_bench.report.names import names_in
from star_bench.results import DIVERGED, NOISE_FREE, Results, Row, metric_names

Cells = list[list[str]]

STAND_IN_NOTE = "Policy N is row N of the report, whose name has letters that cannot be set here."
_LEAD = "Lead"
_STEPS = "Training steps"
_ALWAYS = "policy", "control", "return", _LEAD, "env_return", "wrapper_feasible", "feasible"
_USEFUL = "objective", "bound_ratio", "accuracy", "metric", "decision_seconds", "sum_rate", _STEPS
_PIPE_WIDTH = 125


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)


def duration(seconds: float) -> str:
    seconds = float(f"{seconds:.3g}")  # First, or 0.9999 ms would be 1000 µs.
    size, unit = (1e-6, "µs") if seconds < 1e-3 else (1e-3, "ms") if seconds < 1 else (1, "s")
    return f"{seconds / size:g} {unit}"


def percent(share: float) -> str:
    """Never rounds to 0% or 100% what is not."""
    digits = 1 if share in (0, 1) or 0.001 <= share <= 0.999 else 3
    return f"{share:.{digits}%}"


def _fixed(places: int) -> Callable[[float], str]:
    """With so many places, unless they would show nothing of the value, or far too much."""

    def form(value: float) -> str:
        legible = not value or 10**-places <= abs(value) < 1e6
        return f"{value:.{places}f}" if legible else f"{value:.2g}"

    return form


def give_or_take(mean: float, half: float) -> str:
    """The interval has two digits, and the mean as many places."""
    if not half > 1e-6 * abs(mean):
        return f"{mean:.4g}"
    places = 1 - math.floor(math.log10(float(f"{half:.2g}")))
    if not -4 <= places <= 6:
        digits = math.floor(math.log10(max(abs(mean), half))) + places
        return f"{mean:.{min(max(digits, 1), 4)}e} ± {half:.1e}"
    return f"{mean:.{max(places, 0)}f} ± {half:.{max(places, 0)}f}"


def lead_text(lead: Estimate) -> str:
    return "+" * (lead.mean > 0) + give_or_take(lead.mean, lead.half_width)


_SHORT = "{:.4g}".format
_COLUMNS: dict[str, tuple[str, Callable[[float], str]]] = {
    "objective": ("Objective", _SHORT),
    "bound_ratio": ("Bound ratio", _fixed(3)),
    "env_return": ("Environment's return", _SHORT),
    "wrapper_feasible": ("Wrapper's feasible", percent),
    "wrapper_rates": ("Wrapper's rates", _SHORT),
    "feasible": ("Feasible", percent),
    "qos_violated": ("QoS missed", percent),
    "mse_violated": ("MSE missed", percent),
    "order_violated": ("Order missed", percent),
    "gap": ("Gap", "{:.3g}".format),
    "loss": ("Loss", _fixed(4)),
    "accuracy": ("Accuracy", percent),
    "metric": ("Metric", _SHORT),
    "sum_rate": ("Sum rate", _fixed(2)),
    "energy_used": ("Energy used", "{:.0%}".format),
    "decision_seconds": ("Time per decision", duration),
}
"""The metrics of the main table, with their headings and forms. The report lists all others."""


def control_text(row: Row) -> str:
    """The control, and any aid."""
    return printable(" + ".join([row.control, *row.aids])) or "–"


def _has(results: Results, row: Row, metric: str) -> bool:
    if row.name == NOISE_FREE and metric == "return" and results.own_reward:
        return False
    return metric in row.metrics and not np.isnan(row.mean(metric))


def _with_interval(results: Results, row: Row, metric: str) -> str:
    if not _has(results, row, metric):
        return "–"
    return give_or_take(row.mean(metric), t_interval(row.metrics[metric]) or 0.0)


def _return_text(results: Results, row: Row) -> str:
    if not row.failures:
        return _with_interval(results, row, "return")
    how = "diverged" if all(DIVERGED in failure for failure in row.failures) else "failed"
    return f"{len(row.failures)} of {len(results.seeds)} {how}"


def _has_leads(results: Results) -> bool:
    first, *others = results.shown
    rivals = any(row.name != NOISE_FREE for row in others)
    return rivals and len(results.seeds) > 1 and not first.failures


def _lead_text(results: Results, row: Row) -> str:
    """Episodes differ far more than policies do, and pairing takes that out of the interval."""
    first = results.rows[0]
    if row is first or row.name == NOISE_FREE or row.failures:
        return "–"
    return lead_text(lead_estimate(row.metrics["return"], first.metrics["return"]))


def _column(results: Results, metric: str) -> list[str]:
    heading, form = _COLUMNS.get(metric, (metric, _SHORT))
    middle: Any = np.median if metric == "decision_seconds" else np.mean
    return [heading] + [
        form(float(middle(row.metrics[metric]))) if _has(results, row, metric) else "–"
        for row in results.shown
    ]


def _columns(results: Results, metrics: Sequence[str]) -> dict[str, list[str]]:
    """The main table's columns by name, each under its heading."""
    rows = results.shown
    sees = {True: "no", False: "yes", None: "–"}
    columns = {
        "policy": ["Policy", *map(printable, names_in(results).values())],
        "solver": ["Solver", *(printable(row.solver) or "–" for row in rows)],
        "control": ["Control", *map(control_text, rows)],
        "causal": ["Sees future", *(sees[row.causal] for row in rows)],
        "return": [
            "Wrapper's return" if results.wrapper else "Return",
            *(_return_text(results, row) for row in rows),
        ],
    }
    if _has_leads(results):
        columns[_LEAD] = [_LEAD, *(_lead_text(results, row) for row in rows)]
    measured = metric_names(rows)
    usual = [name for name in _COLUMNS if name in measured]
    if "gap" in usual:
        usual.remove("loss")
    columns |= {name: _column(results, name) for name in (*metrics, *usual) if name != "return"}
    steps = [row.training_steps for row in rows]
    if {*steps} != {None}:
        columns[_STEPS] = [_STEPS, *("–" if own is None else f"{own:,}" for own in steps)]
    return columns


def _transposed(columns: Iterable[list[str]]) -> Cells:
    return [list(line) for line in zip(*columns, strict=True)]


def cells(results: Results, metrics: Sequence[str] = ()) -> Cells:
    """The header, then one line for each policy. `metrics` adds columns."""
    return _transposed(_columns(results, metrics).values())


def brief(results: Results, width: int, metrics: Sequence[str] = ()) -> Cells:
    """`metrics`, and the most useful columns that fit so many letters. The report has them all."""
    columns = _columns(results, metrics)
    for i, row in enumerate(results.shown, start=1):
        columns["policy"][i] += " *" * (row.causal is False)
    kept = {*_ALWAYS, *metrics} & columns.keys()
    for name in filter(columns.get, _USEFUL):
        if sum(_width(columns[one]) for one in kept | {name}) <= width:
            kept.add(name)
    return _transposed(column for name, column in columns.items() if name in kept)


def every_metric(results: Results) -> Cells:
    """A line for each metric, and a column for each policy."""
    table = [["Metric", "Meaning", *map(printable, names_in(results).values())]]
    for name in metric_names(results.shown):
        values = (_with_interval(results, row, name) for row in results.shown)
        table.append([name, metric_of(name).meaning, *values])
    return table


def played_on(results: Sequence[Results]) -> str:
    """The id, with the system if all these results share one."""
    system, *others = {one.scenario.get("system") for one in results}
    named = f" with the system {printable(PurePath(system).name)}" if system and not others else ""
    return results[0].env + named


def about_the_system(lines: Mapping[str, Sequence[Row]]) -> list[str]:
    """A caption has no room for each row's notes, but must name those that ignore the system."""
    unaware = [
        name
        for name, rows in lines.items()
        if any(UNKNOWN_SYSTEM in note for row in rows for note in row.notes)
    ]
    return [f"These were designed for the paper's system: {'; '.join(unaware)}."] * bool(unaware)


def caption(results: Results) -> str:
    seeds = results.seeds
    episodes = (
        f"{len(seeds)} episodes (seeds {seeds[0]} to {seeds[-1]})"
        if seeds[1:]
        else f"1 episode (seed {seeds[0]})"
    )
    file = results.scenario.get("channel_file")
    source = f" from {printable(PurePath(file).name)}" if file else ""
    rounds = results.scenario["rounds"]
    return f"{played_on([results])}, {episodes} of {rounds} round{'s' * (rounds > 1)}{source}"


_EXPLAINED = {
    "objective": "Objective: its mean over all rounds, in which an infeasible round gains nothing.",
    "feasible": "Feasible: the share of rounds that meet every constraint.",
    "gap": "Gap: the last test loss, less the least possible.",
    "sum_rate": "Sum rate: bit/s/Hz.",
    "decision_seconds": "Time: CPU time on one core, with planning and the control's work.",
}


def _about_return(results: Results) -> list[str]:
    ideal = "; 0 is noise-free FL" * results.zero_is_ideal
    lead = "Lead: the return less the first policy's, paired by episode."
    return [f"Return: mean ± 95% interval{ideal}."] + [lead] * _has_leads(results)


def legend(results: Results, table: Cells | None = None) -> str:
    """What the columns of the table mean; by default those of the main table."""
    headings = (table or cells(results))[0]
    explained = (text for name, text in _EXPLAINED.items() if _COLUMNS[name][0] in headings)
    return " ".join([*_about_return(results), *explained])


def brief_legend(results: Results) -> str:
    planners = any(row.causal is False for row in results.shown)
    return "\n".join(_about_return(results)) + " * sees the future." * planners


def terminal_width() -> int:
    console = Console()
    return console.width if console.is_terminal else _PIPE_WIDTH


def _width(column: Sequence[str]) -> int:
    """A heading may wrap between its words."""
    return max(map(len, [*column[0].split(), *column[1:], ""])) + 2


def column_groups(table: Cells, repeated: int, width: int) -> list[list[int]]:
    """The columns in groups that each fit so many letters. The first `repeated` are in all."""
    sizes = [_width(column) for column in zip(*table, strict=True)]
    groups = [list(range(repeated))]
    for column in range(repeated, len(sizes)):
        if groups[-1][repeated:] and sum(sizes[i] for i in [*groups[-1], column]) > width:
            groups.append(list(range(repeated)))
        groups[-1].append(column)
    return groups


def show(table: Cells, title: str = "", text_columns: int = 1) -> None:
    """Print a table whole. On a narrow terminal its columns are split over several tables."""
    console = Console(highlight=False, markup=False, emoji=False)
    if not console.is_terminal:
        console.width = 250
    console.print(title, style="bold")
    for group in column_groups(table, 1, console.width):
        part = Table(box=box.SIMPLE_HEAD, padding=(0, 1, 0, 0), show_edge=False)
        for i in group:
            part.add_column(
                Text(table[0][i]),
                justify="left" if i < text_columns else "right",
                width=_width([line[i] for line in table]) - 2,
                overflow="fold",
            )
        for line in table[1:]:
            part.add_row(*(Text(line[i]) for i in group))
        console.print(part, "")


def markdown(table: Sequence[Sequence[str]], text_columns: int = 1) -> str:
    rule = ["---" if i < text_columns else "---:" for i in range(len(table[0]))]
    return "\n".join(
        "| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |"
        for line in (table[0], rule, *table[1:])
    )


def _as_text(name: str) -> str:
    """A leading apostrophe stops a spreadsheet from reading a formula."""
    name = printable(name)
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def csv_text(records: Sequence[Mapping[str, Any]]) -> str:
    """What is missing stays empty."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list({name: None for record in records for name in record}))
    writer.writeheader()
    for record in records:
        present = ((name, value) for name, value in record.items() if value == value)
        writer.writerow(
            {name: _as_text(own) if isinstance(own, str) else own for name, own in present}
        )
    return text.getvalue()
