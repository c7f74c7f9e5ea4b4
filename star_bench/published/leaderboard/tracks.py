"""The leaderboard's tables of the suite's entries."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from star_bench.report.tables import markdown, printable
from star_bench.results import FEASIBLE_ENOUGH
from star_bench.suites.results import UNTRAINED_SUFFIX, Suite
from star_bench.suites.table import NONE, effort_cells, headline_text, percent_text

LEGEND = """\
- **Score** has its 95% interval over training seeds and episodes. An entry that did not play all
  six tasks has no score. **Untrained** is the score before training, of one seed or of all.
- **Control** also names any aid that the entry has.
- **Steps** is the number of training seeds, times the steps for the task that took the most. A §
  marks more than the standard budget of 200,000.
- **Time** is the median CPU time of a decision on the slowest task, with the work of the control.
  It was taken on a busy machine, so it is rough. After a ≥, the control's work was not timed.
- **Checked** says whether two episodes of each run were played again when the entry was added. That
  needs the run's policy.
- A † marks a task with under 90% feasible rounds. A ‡ marks an entry that runs one of our solvers,
  and a \\* one that sees the future."""


def as_text(text: str) -> str:
    """Escape what a result file says, so that it is not read as Markdown."""
    return re.sub(r"([\\`*_<>\[\]{}&$~])", r"\\\1", printable(text))


def table_of(lines: Sequence[Mapping[str, str]]) -> str:
    if not lines:
        return "Nothing is measured yet."
    return markdown([list(lines[0]), *(list(line.values()) for line in lines)], text_columns=2)


def _task_cell(record: Mapping[str, Any]) -> str:
    if not record["played"]:
        return NONE
    return percent_text(record["percent"]) + "†" * (record["feasible"] < FEASIBLE_ENOUGH)


def _checked_cell(entry: Suite) -> str:
    runs = sum(len(results.rows) for results in entry.played.values())
    return {0: "no", runs: "yes"}.get(entry.checked_runs, f"{entry.checked_runs} of {runs} runs")


def _line(entry: Suite, untrained: Suite | None) -> dict[str, str]:
    records = entry.records()
    played = [record for record in records if record["played"]]
    effort = effort_cells(played)
    solver_mark = " ‡" * any(record["runs_solver"] for record in played)
    future_mark = " \\*" * (not all(record["causal"] for record in played))
    seeds = f"{entry.runs} × " * (entry.runs > 1 and effort["Steps"] != NONE)
    before = untrained and untrained.headline()
    return {
        "Entry": as_text(entry.name) + solver_mark + future_mark,
        "Control": as_text(effort["Control"]),
        "Score": headline_text(entry),
        "Untrained": percent_text(before) if before else NONE,
        **{record["task"]: _task_cell(record) for record in records},
        "Steps": seeds + effort["Steps"] + " §" * entry.over_budget,
        "Time": effort["Time"],
        "Checked": _checked_cell(entry),
    }


def ranking(names: Iterable[str], entries: Mapping[str, Suite]) -> str:
    """A line for each name. An entry's untrained self is a column of that line."""
    return table_of([_line(entries[name], entries.get(name + UNTRAINED_SUFFIX)) for name in names])
