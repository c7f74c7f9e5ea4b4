"""The leaderboard's page, CSV files and picture, from its result files alone."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from star_bench.published.leaderboard import search, suite, tables, tracks
from star_bench.published.leaderboard.entries import OLDER_NETWORKS, RANDOM_PINS
from star_bench.report.plots import line_style, new_figure, save
from star_bench.report.tables import csv_text, percent
from star_bench.results import Results, Row
from star_bench.suites.references import REFERENCE
from star_bench.suites.results import UNTRAINED_SUFFIX, Suite, describe
from star_bench.suites.table import effort_cells
from star_bench.suites.tasks import ELEMENTS, POWERS, SUITE
from star_env.plumbing.files import write_text

_ON_THE_PAPERS_PROBLEM = [
    *("alternating", "fast", "online", REFERENCE),
    *("surface-q", "ppo on level", "schedule on level", "matched"),
]

_PAGE = """\
# Leaderboard

Each of the [suite's](suite.md) six tasks has a reference solver. An entry's percent on a task is
100 times the reference's loss, divided by its own loss on the same episodes. So 50 means that it
loses twice as much as the solver. Its score is the geometric mean of the six percents. Entries are
ranked in two tracks, by who sets the elements of the STAR-RIS.

## The track `elements`

Here the entry sets the elements itself. `schedule` is a tuned rule that reads only the clock, and
`matched` is a fixed rule.

{elements}

## The track `powers`

Here the environment's own search sets the elements, and the entry chooses only the powers. `zero`
always sends the all-zero action, so it shows what the control gives away.

{powers}

## Reading the tables

{legend}

These are the returns that count as 100 percent.

{references}

{search}

## The paper's problem

`alternating` is our refinement of the paper's optimiser. It is slow, so this table has only the
first {episodes} episodes of `StarAirFL-v0`. A \\* marks a policy that sees the future.

{papers_problem}

## The older agents and score

This entry plays each task with the older network that was made for it: `surface-ppo`, `drift-es`,
`star-net` or `star-net-mobile`. None of them plays several antennas.

{older}

The older score is in the columns `score`, `mean` and `iqm` of suite.csv. We do not
rank by it, because a rule that reads only the clock earns much of it.

## All results

[suite.csv](leaderboard/suite.csv) has every entry's return on every task.
[tables.csv](leaderboard/tables.csv) has many more policies and ids, with intervals, paired leads
and training times. Where `control_seconds` is empty, `decision_seconds` leaves out the control's
work. The command `star-airfl leaderboard` measures what the folder `results` lacks, and writes this
page and both files.
"""


def _track(track: str, entries: Mapping[str, Suite]) -> str:
    elsewhere = {OLDER_NETWORKS, *RANDOM_PINS, *(name + UNTRAINED_SUFFIX for name in entries)}
    names = (name for name, one in entries.items() if one.track == track and name not in elsewhere)
    return tracks.ranking(names, entries)


def _outcome(record: Mapping[str, Any]) -> dict[str, str]:
    return {
        "Return": f"{record['return']:.4f}",
        "Feasible": percent(record["feasible"]),
        "Time": effort_cells([record])["Time"],
    }


def _references(entries: Mapping[str, Suite]) -> str:
    played = entries[REFERENCE].played if REFERENCE in entries else {}
    lines = [
        {"Task": task, "Reference": f"`{SUITE[task].reference_solver}` on `{results.env}`"}
        | _outcome(describe(results.rows))
        for task, results in played.items()
    ]
    return tracks.table_of(lines)


def _first_episodes(results: Results, count: int) -> list[Row]:
    return [
        replace(row, metrics={name: values[:count] for name, values in row.metrics.items()})
        for row in results.rows
    ]


def _papers_problem(stored: tables.Stored, entries: Mapping[str, Suite]) -> tuple[str, int]:
    """Its table, and the number of episodes that all the rows played."""
    task = "fixed-order"
    in_suite = {name: one.played[task] for name, one in entries.items() if task in one.played}
    known = stored["full"] | in_suite
    shown = {name: known[name] for name in _ON_THE_PAPERS_PROBLEM if name in known}
    episodes = min((len(results.seeds) for results in shown.values()), default=0)
    records = {name: describe(_first_episodes(one, episodes)) for name, one in shown.items()}
    lines = [
        {"Policy": name + " \\*" * (not record["causal"])}
        | {"Control": tracks.as_text(effort_cells([record])["Control"])}
        | _outcome(record)
        for name, record in sorted(records.items(), key=lambda item: -item[1]["return"])
    ]
    return tracks.table_of(lines), episodes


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
    papers_problem, episodes = _papers_problem(stored, entries)
    page = _PAGE.format(
        elements=_track(ELEMENTS, entries),
        powers=_track(POWERS, entries),
        legend=tracks.LEGEND,
        references=_references(entries),
        search=search.section(entries, stored, docs),
        episodes=episodes,
        papers_problem=papers_problem,
        older=tracks.ranking(entries.keys() & {OLDER_NETWORKS}, entries),
    )
    write_text(docs / "leaderboard.md", page)
    return docs / "leaderboard.md"
