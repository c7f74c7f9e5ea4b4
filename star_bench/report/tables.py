"""The comparison's table for a terminal, a spreadsheet and LaTeX. Policy names stay text."""

import csv
import io
import unicodedata
from collections.abc import Sequence
from pathlib import PurePath

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from star_bench.results import Results, Row, t_interval

Cells = list[list[str]]

_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "±": r"$\pm$",
    "µ": r"$\mu$",
    "–": "--",
    "−": "$-$",
    "ß": r"\ss{}",
    "ø": r"\o{}",
}


_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
_LIKE_LATIN = dict(
    zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)
)  # LaTeX has no macros for these.

STAND_IN_NOTE = "Policy N is row N of the report, whose name has letters that cannot be set here."


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)


def duration(seconds: float) -> str:
    size, unit = (1e-6, "µs") if seconds < 1e-3 else (1e-3, "ms") if seconds < 1 else (1, "s")
    return f"{float(f'{seconds / size:.3g}'):g} {unit}"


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
        "Sum rate": shown("sum_rate", ".2f"),
        "Energy used": shown("energy_used", ".0%"),
        "Time per decision": duration(float(np.median(seconds))) if seconds else "–",
    }


def cells(results: Results) -> Cells:
    """The header, then one line for each policy."""
    measured = {metric for row in results.rows for metric in row.metrics}
    rows = [_row_cells(row, measured) for row in results.rows]
    return [list(rows[0]), *(list(row.values()) for row in rows)]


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


def show(table: Cells, title: str = "", text_columns: int = 1) -> None:
    """Print a table whole. On a narrow terminal its columns are split over several tables."""
    console = Console(highlight=False, markup=False, emoji=False)
    width = console.width if console.is_terminal else 250
    sizes = [
        max(*map(len, column[0].split() or [""]), *map(len, column[1:])) + 2
        for column in zip(*table, strict=True)
    ]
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


def csv_text(results: Results) -> str:
    """One line for each policy and episode."""
    metrics = list({name: None for row in results.rows for name in row.metrics})
    text = io.StringIO()
    writer = csv.DictWriter(text, ["policy", "solver", "control", "causal", "seed", *metrics])
    writer.writeheader()
    for row in results.rows:
        about = {
            "policy": _as_text(row.name),
            "solver": _as_text(row.solver),
            "control": row.control,
            "causal": row.causal,
        }
        for i, seed in enumerate(results.seeds):
            writer.writerow(
                about
                | {"seed": seed}
                | {name: own[i] for name, own in row.metrics.items() if not np.isnan(own[i])}
            )
    return text.getvalue()


def _latex_of(character: str) -> str | None:
    """What sets the character under pdflatex without further packages, if anything does."""
    if character in _LATEX or character.isascii():
        return _LATEX.get(character, character)
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return rf"\{_ACCENTS[marks[0]]}{{{letter}}}"
    if character in _LIKE_LATIN:
        return _LIKE_LATIN[character]
    words = unicodedata.name(character, "").split()
    if len(words) == 4 and words[0] == "GREEK" and "Α" <= character <= "ω":
        name = words[3].lower().replace("lamda", "lambda")
        return f"$\\{name.title() if words[1] == 'CAPITAL' else name}$"
    return None


def latex(results: Results) -> str:
    def escaped(text: str) -> str:
        return "".join(_latex_of(c) or "?" for c in printable(text)).replace("---", "-{}-{}-")

    table = cells(results)
    foreign = [i for i, line in enumerate(table) if None in map(_latex_of, line[0])]
    note = f" {STAND_IN_NOTE}" if foreign else ""
    originals = [f"% Policy {i} is {table[i][0]}" for i in foreign]
    for i in foreign:
        table[i][0] = f"Policy {i}"
    header, *lines = (" & ".join(map(escaped, line)) + r" \\" for line in table)
    return "\n".join(
        [
            r"% Needs \usepackage{booktabs,graphicx}",
            *originals,
            r"\begin{table*}",
            r"\centering",
            rf"\caption{{{escaped(caption(results))}. {escaped(LEGEND + note)}}}",
            r"\resizebox{\textwidth}{!}{%",
            rf"\begin{{tabular}}{{llll{'r' * (len(cells(results)[0]) - 4)}}}",
            r"\toprule",
            header,
            r"\midrule",
            *lines,
            r"\bottomrule",
            r"\end{tabular}}",
            r"\end{table*}",
            "",
        ]
    )
