"""Tables for a terminal, a page and a spreadsheet. Policy names stay text."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from star_bench.results import Results, Row, t_interval

Cells = list[list[str]]

STAND_IN_NOTE = "Policy N is row N of the report, whose name has letters that cannot be set here."
_TELLING = (
    "Return",
    "Feasible",
    "Bound ratio",
    "Accuracy",
    "Metric",
    "Time per decision",
    "Sum rate",
)
_PIPE_WIDTH = 100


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


def _row_cells(row: Row, measured: set[str]) -> dict[str, str]:
    def shown(metric: str, form: str = "") -> str:
        if metric not in row.metrics or row.failures:
            return "–"
        return format(row.mean(metric), form) if form else percent(row.mean(metric))

    half, seconds = t_interval(row.metrics["return"]), row.metrics.get("decision_seconds")
    returned = shown("return", ".3f") + (f" ± {half:.3f}" if half else "")
    if row.failures:
        returned, seconds = f"{len(row.failures)} of {len(row.metrics['return'])} failed", None
    return {
        "Policy": printable(row.name),
        "Solver": printable(row.solver) or "–",
        "Control": row.control or "–",
        "Sees future": {True: "no", False: "yes", None: "–"}[row.causal],
        "Return": returned,
        "Bound ratio": shown("bound_ratio", ".3f"),
        "Feasible": shown("feasible"),
        "QoS missed": shown("qos_violated"),
        "MSE missed": shown("mse_violated"),
        "Order missed": shown("order_violated"),
        **({"Gap": shown("gap", ".2e")} if "gap" in measured else {"Loss": shown("loss", ".4f")}),
        **({"Accuracy": shown("accuracy")} if "accuracy" in measured else {}),
        **({"Metric": shown("metric", ".4g")} if "metric" in measured else {}),
        "Sum rate": shown("sum_rate", ".2f"),
        "Energy used": shown("energy_used", ".0%"),
        "Time per decision": duration(float(np.median(seconds))) if seconds else "–",
    }


def cells(results: Results) -> Cells:
    """The header, then one line for each policy."""
    measured = {metric for row in results.rows for metric in row.metrics}
    rows = [_row_cells(row, measured) for row in results.rows]
    return [list(rows[0]), *(list(row.values()) for row in rows)]


def brief(results: Results, width: int) -> Cells:
    """The columns that fit a terminal, the most telling first. The report has them all."""
    header, *lines = cells(results)
    for line in lines:
        line[0] += " *" * (line[header.index("Sees future")] == "yes")
    table, kept = [header, *lines], [0]
    sizes = _column_sizes(table)
    for name in _TELLING:
        if name in header and (
            len(kept) < 3 or sum(sizes[i] for i in [*kept, header.index(name)]) <= width
        ):
            kept.append(header.index(name))
    return [[line[i] for i in sorted(kept)] for line in table]


def caption(results: Results) -> str:
    seeds = results.seeds
    episodes = (
        f"{len(seeds)} episodes (seeds {seeds[0]} to {seeds[-1]})"
        if seeds[1:]
        else f"1 episode (seed {seeds[0]})"
    )
    file = results.scenario.get("channel_file")
    source = f" from {printable(PurePath(file).name)}" if file else ""
    return f"{results.env}, {episodes} of {results.scenario['rounds']} rounds{source}"


LEGEND = (
    "Return: mean ± 95% interval; 0 is noise-free FL. Feasible and missed: shares of rounds. "
    "Gap: the last test loss, less the least possible. "
    "Sum rate: bit/s/Hz. Time: CPU time on one core, planning included."
)


BRIEF_LEGEND = "Return: mean ± 95% interval; 0 is noise-free FL. * sees the future."


def terminal_width() -> int:
    console = Console()
    return console.width if console.is_terminal else _PIPE_WIDTH


def _column_sizes(table: Cells) -> list[int]:
    """A heading may wrap between its words."""
    return [
        max(*map(len, column[0].split() or [""]), *map(len, column[1:])) + 2
        for column in zip(*table, strict=True)
    ]


def show(table: Cells, title: str = "", text_columns: int = 1) -> None:
    """Print a table whole. On a narrow terminal its columns are split over several tables."""
    console = Console(highlight=False, markup=False, emoji=False)
    width = console.width if console.is_terminal else 250
    sizes = _column_sizes(table)
    groups: list[list[int]] = [[0]]
    for column in range(1, len(sizes)):
        if groups[-1][1:] and sum(sizes[i] for i in [*groups[-1], column]) > width:
            groups.append([0])
        groups[-1].append(column)
    console.width = width
    console.print(title, style="bold")
    for group in groups:
        part = Table(box=box.SIMPLE_HEAD, padding=(0, 1, 0, 0), show_edge=False)
        for i in group:
            part.add_column(
                Text(table[0][i]),
                justify="left" if i < text_columns else "right",
                width=sizes[i] - 2,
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
