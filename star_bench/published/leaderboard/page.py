"""The leaderboard's page and picture, from its result files alone."""

from collections.abc import Iterable
from itertools import groupby
from pathlib import Path

import numpy as np

from agents.training.folder import UNTRAINED
from star_bench.published.leaderboard import suite
from star_bench.published.leaderboard.entries import TABLES, Entry, Table
from star_bench.published.leaderboard.measure import result_file
from star_bench.report.plots import line_style, new_figure, save
from star_bench.report.tables import duration, markdown, percent
from star_bench.results import Results, bootstrap_interval, load_results
from star_env.plumbing.arrays import Floats
from star_env.plumbing.files import write_text

_Stored = dict[tuple[str, str], Results]

_NONE = "–"
_INTRODUCTION = """\
# Leaderboard

## The suite

Each cell has a task's score and, rounded down, its share of feasible rounds. A score of 0 is random
actions, and 100 is the best causal solver. IQM is the interquartile mean of the six scores, with
its 95% interval; a task that was not played counts as 0. [Its page](suite.md) defines all of this,
and says how to add your own entry.

{suite}

"Best shipped agent" takes for each task the one that was made for it. On `dynamic` that is
`drift-es`, which chooses with `lyapunov`'s solver.

## How to read the other tables

- Episodes are the evaluation seeds from 10,000 on. A return of 0 is noise-free FL, and brackets are
  95% bootstrap intervals over episodes and, for trained agents, training seeds.
- \\* marks a planner, which sees the future. `alternating` and the schemes without `solver=fast`
  use SDR, with [our refinements](departures.md#our-refinements-of-the-optimiser) unless they
  say `printed=true`. They are slow, and play only the first few episodes, so judge them by their
  lead and not by their place.
- † marks a row in which some convex solves stopped short of their tolerance or were retried.
- "Untrained" is the same agent's return and feasible share before training. With `zero` and
  `random`, it shows what a control gives away without learning.
- "Lead over" is the paired difference in return, on the episodes that both played.
- Time is the median CPU time of a decision on one core of [this machine](speed.md), planning
  included. On another CPU, the returns of the SDR solvers, star-net and a newly trained `drift-es`
  may differ by a few percent.
- Training gives each seed's steps and CPU time. A run keeps its best checkpoint on the validation
  seeds, unless its row says "last". Returns are without any
  [training aid](agents.md#off-policy-agents). That page also covers the shipped networks.

`star-airfl leaderboard` writes this page from the files in `results/`, and first measures any file
that is missing. It goes on where it stopped. Delete a file, and `runs/`, to measure it again.
"""


def _metric(results: Results, name: str) -> Floats:
    """[training seeds, episodes]."""
    return np.array([row.metrics[name] for row in results.rows])


def _interval(values: Floats, form: str) -> str:
    low, high = bootstrap_interval(values.tolist())
    return f"{values.mean():{form}} [{low:{form}}, {high:{form}}]"


def _budget(entry: Entry, results: Results) -> str:
    if entry.training is None:
        return _NONE
    minutes = np.mean([row.training["cpu_seconds"] for row in results.rows]) / 60
    return f"{len(results.rows)} × {results.rows[0].training['budget']:,}, {minutes:.1f} min"


def _paired(results: Results, yardstick: Results | None) -> str:
    if yardstick is None or yardstick is results:
        return _NONE
    common = min(len(results.seeds), len(yardstick.seeds))
    own, other = (_metric(one, "return")[:, :common] for one in (results, yardstick))
    return _interval(own - other, "+z.4f")


def _untrained(results: Results | None) -> str:
    if results is None:
        return _NONE
    return f"{_metric(results, 'return').mean():.4f} ({_feasible(results)})"


def _feasible(results: Results) -> str:
    return percent(_metric(results, "feasible").mean())


def _line(table: Table, entry: Entry, stored: _Stored) -> dict[str, str]:
    results = stored[table.slug, entry.name]
    first = results.rows[0]
    stopped_short = any(note.startswith("Seed") for note in first.notes)
    return {
        "Case": table.case or _NONE,
        "Policy": f"`{entry.name}`" + " \\*" * (not first.causal) + " †" * stopped_short,
        "Episodes": str(len(results.seeds)),
        "Return": _interval(_metric(results, "return"), ".4f"),
        "Feasible": _feasible(results),
        "Bound ratio": f"{_metric(results, 'bound_ratio').mean():.3f}",
        "Untrained": _untrained(stored.get((table.slug, f"{entry.name}, untrained"))),
        f"Lead over `{table.against[1]}`": _paired(results, stored.get(table.against)),
        "Time": duration(float(np.median(_metric(results, "decision_seconds")))),
        "Training": _budget(entry, results),
    }


def _section(title: str, tables: Iterable[Table], stored: _Stored) -> str:
    lines, missing = [], []
    for table in tables:
        names = {entry.name for entry in table.entries if (table.slug, entry.name) in stored}
        shown = [one for one in table.entries if one.name in names and one.file != UNTRAINED]
        shown.sort(key=lambda entry: -_metric(stored[table.slug, entry.name], "return").mean())
        lines += [_line(table, entry, stored) for entry in shown]
        missing += [f"`{table.slug}/{one.slug}`" for one in table.entries if one.name not in names]
    parts = [f"## {title}"]
    if lines:
        header = [name for name in lines[0] if any(line[name] != _NONE for line in lines)]
        cells = [header, *([line[name] for name in header] for line in lines)]
        parts.append(markdown(cells, text_columns=header.index("Policy") + 1))
    if missing:
        parts.append(f"These are not measured: {', '.join(missing)}.")
    return "\n\n".join(parts)


def _plot_iterations(stored: _Stored, path: Path) -> None:
    variants = {"with our refinements": "", "as printed": ":printed=true"}
    figure, (axes,) = new_figure(1, size=(7, 3.8))
    for i, (about, printed) in enumerate(variants.items()):
        if (results := stored.get(("printed", f"alternating{printed}"))) is None:
            return
        for episode, history in enumerate(results.rows[0].histories):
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


def write_page(results: Path, docs: Path) -> Path:
    files = {
        (table.slug, entry.name): result_file(results, table.slug, entry.slug)
        for table in TABLES
        for entry in table.entries
    }
    stored = {key: load_results(path) for key, path in files.items() if path.exists()}
    opening = _INTRODUCTION.replace("{suite}", suite.table(results.with_name("suite")))
    _plot_iterations(stored, docs / "images" / "iterations.png")
    sections = (_section(*group, stored) for group in groupby(TABLES, lambda table: table.title))
    write_text(docs / "leaderboard.md", "\n\n".join([opening.rstrip(), *sections]) + "\n")
    return docs / "leaderboard.md"
