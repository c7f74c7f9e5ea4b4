"""The leaderboard's page, CSV files and picture, from its result files alone."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from star_bench.published.leaderboard import search, suite, tables
from star_bench.published.leaderboard.entries import DOING_NOTHING
from star_bench.report.plots import line_style, new_figure, save
from star_bench.report.tables import csv_text, markdown, percent, printable
from star_bench.results import Results, Row
from star_bench.suites.results import UNTRAINED_SUFFIX, Suite, describe
from star_bench.suites.table import NONE, effort_cells
from star_bench.suites.tasks import SUITE
from star_env.plumbing.files import write_text

_OFTEN_INFEASIBLE = 0.9
_ONLY_IN_CSV = {"online", "lyapunov", "surface-ppo", *DOING_NOTHING} - {"zero through power"}

_PAGE = """\
# Leaderboard

## The suite

In [version 2](suite.md), 0 is the best rule that learns nothing and 100 the best causal solver. A
random surface, or an unplayed task, counts −100. † marks under 90% feasible rounds. Brackets are
95% intervals, and IQM is the interquartile mean.

{suite}

Control names any [aid](train.md#aids). Steps and Time are the costliest task's. Time is a
decision's median CPU time, taken on [a busy machine](speed.md) and so rough. "Older networks" plays
each task with the one made for it.

{sections}

## All results

[suite.csv](leaderboard/suite.csv) has every entry and task, and
[tables.csv](leaderboard/tables.csv) every policy and id, with intervals, paired leads and training
times. `star-airfl leaderboard` measures what `results/` lacks, and writes them.
"""


class _Excerpt(NamedTuple):
    """Some rows of a table. A name that the table lacks is the suite's entry on that `task`."""

    title: str
    table: str
    task: str
    names: Sequence[str]
    remark: str = ""


_EXCERPTS = [
    _Excerpt(
        "The paper's problem",
        table="full",
        task="fixed-order",
        names=["alternating", "online", "surface-q", "star-net", "matched"],
        remark=" `alternating` is our refinement of the paper's optimiser; \\* sees the future.",
    ),
    _Excerpt(
        "The adaptive order",
        table="surface",
        task="surface",
        names=["online", "surface-q", "surface-ppo", "ppo on mix", "sac on mix", "matched"],
    ),
    _Excerpt(
        "Batteries and queues",
        table="dynamic",
        task="dynamic",
        names=["drift-es", "lyapunov", "surface-q", "ppo", "zero", "matched"],
    ),
]


def _text(text: str) -> str:
    """What a result file says stays text."""
    return re.sub(r"([\\`*_<>\[\]{}&$~])", r"\\\1", printable(text))


def _markdown(lines: Sequence[Mapping[str, str]]) -> str:
    if not lines:
        return "Nothing is measured yet."
    return markdown([list(lines[0]), *(list(line.values()) for line in lines)], text_columns=2)


def _score(record: Mapping[str, Any]) -> str:
    if not record["played"]:
        return "unplayed"
    return f"{record['score']:z.0f}" + "†" * (record["feasible"] < _OFTEN_INFEASIBLE)


def _suite_line(entry: Suite, untrained: Suite | None) -> dict[str, str]:
    records = entry.records()
    played = [record for record in records if record["played"]]
    effort = effort_cells(played)
    low, high = entry.mean_interval()
    return {
        "Entry": _text(entry.name) + " \\*" * (not all(record["causal"] for record in played)),
        "Control": _text(effort["Control"]),
        "Mean": f"{entry.mean():z.0f} [{low:z.0f}, {high:z.0f}]",
        "IQM": f"{entry.iqm():z.0f}",
        "Untrained": f"{untrained.mean():z.0f}" if untrained else NONE,
        **{record["task"]: _score(record) for record in records},
        "Steps": f"{entry.runs}×" * (entry.runs > 1 and effort["Steps"] != NONE) + effort["Steps"],
        "Time": effort["Time"],
    }


def _suite_table(entries: Mapping[str, Suite]) -> str:
    hidden = _ONLY_IN_CSV | {name + UNTRAINED_SUFFIX for name in entries}
    shown = [entry for name, entry in entries.items() if name not in hidden]
    return _markdown([_suite_line(one, entries.get(one.name + UNTRAINED_SUFFIX)) for one in shown])


def _first_episodes(results: Results, count: int) -> list[Row]:
    return [
        replace(row, metrics={name: values[:count] for name, values in row.metrics.items()})
        for row in results.rows
    ]


def _excerpt(excerpt: _Excerpt, stored: tables.Stored, entries: Mapping[str, Suite]) -> str:
    """All its rows are cut to the episodes that each of them played."""
    task = excerpt.task
    known = {name: one.played[task] for name, one in entries.items() if task in one.played}
    known |= stored[excerpt.table]
    names = [name for name in excerpt.names if name in known]
    episodes = min((len(known[name].seeds) for name in names), default=0)
    records = {name: describe(_first_episodes(one, episodes)) for name, one in known.items()}
    lines = []
    for name in sorted(names, key=lambda name: -records[name]["return"]):
        record = records[name]
        untrained = records.get(name + UNTRAINED_SUFFIX)
        effort = effort_cells([record])
        lines.append(
            {
                "Policy": name + "\\*" * (not record["causal"]),
                "Control": _text(effort["Control"]),
                "Return": f"{record['return']:.4f}",
                "Feasible": percent(record["feasible"]),
                "Untrained": f"{untrained['return']:.4f}" if untrained else NONE,
                "Time": effort["Time"],
            }
        )
    caption = f"`{SUITE[task].env}`, {episodes} episodes.{excerpt.remark}"
    return f"## {excerpt.title}\n\n{caption}\n\n{_markdown(lines)}"


def _plot_iterations(printed: Mapping[str, Results], path: Path) -> None:
    variants = {"with our refinements": "alternating", "as printed": "alternating:printed=true"}
    if not printed.keys() >= {*variants.values()}:
        return
    figure, (axes,) = new_figure(1, size=(7, 3.8))
    for i, (about, name) in enumerate(variants.items()):
        for episode, history in enumerate(printed[name].rows[0].histories):
            style = line_style(i, about) | ({"label": None} if episode else {})
            axes.semilogy(history, marker="os"[i], **style)
    axes.set(
        title="alternating with rounds=10, learning_rate=0.2; a line for each episode",
        xlabel="Alternations after the start",
        ylabel="Loss (minus the return)",
    )
    axes.locator_params(axis="x", integer=True)
    axes.legend(frameon=False)
    save(figure, path)


def _write_csv(path: Path, records: Sequence[Mapping[str, Any]]) -> None:
    rounded = [
        {name: float(f"{own:.5g}") if isinstance(own, float) else own for name, own in one.items()}
        for one in records
    ]
    write_text(path, csv_text(rounded))


def write_page(results: Path, docs: Path) -> Path:
    stored = tables.load(results)
    entries = suite.load(results.with_name("suite"))
    _plot_iterations(stored["printed"], docs / "images" / "iterations.png")
    _write_csv(docs / "leaderboard" / "suite.csv", suite.records(entries))
    _write_csv(docs / "leaderboard" / "tables.csv", tables.records(stored))
    sections = [_excerpt(one, stored, entries) for one in _EXCERPTS]
    sections.append(search.section(entries, stored, docs))
    page = _PAGE.format(suite=_suite_table(entries), sections="\n\n".join(filter(None, sections)))
    write_text(docs / "leaderboard.md", page)
    return docs / "leaderboard.md"
