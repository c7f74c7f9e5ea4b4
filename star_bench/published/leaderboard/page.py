"""The leaderboard's page and picture, from its result files alone."""

from pathlib import Path

import numpy as np

from agents.folder import UNTRAINED
from star_bench.published.leaderboard import suite
from star_bench.published.leaderboard.entries import TABLES, Entry, Table
from star_bench.published.leaderboard.measure import result_file
from star_bench.report.plots import line_style, new_figure, save
from star_bench.report.tables import duration, markdown, percent
from star_bench.results import Results, bootstrap_interval, load_results
from star_env.plumbing.arrays import Floats
from star_env.plumbing.files import write_text

_INTRODUCTION = """\
# Leaderboard

## The suite

Each cell has a task's score and, rounded down, its share of feasible rounds. A score of 0 is random
actions, and 100 is the best causal solver. IQM is the interquartile mean of the six scores, with
its 95% interval; a task that was not played counts as 0. [suite.md](suite.md) defines all of this,
and says how to add your own entry.

{suite}

"Best shipped agent" takes for each task the one that was made for it. On `dynamic` that is
`drift-es`, which chooses with `lyapunov`'s solver.

## How to read the other tables

`star-airfl leaderboard` writes this page from the files in `results/`, and first measures any file
that is missing. It goes on where it stopped. Delete a file, and `runs/`, to measure it again.

- Episodes are the evaluation seeds from 10,000 on; the SDR solver plays the first few. A return of
  0 is noise-free FL.
- Brackets are 95% bootstrap intervals over episodes and, for trained agents, training seeds.
- The paired difference is in return, on the episodes that both played. Positive is better.
- Time is the median CPU time of a decision on one core, planning included. The hardware is in
  [speed.md](speed.md).
- Training gives each seed's steps and CPU time. Each run keeps its best checkpoint on the
  validation seeds; a row that says "last" plays its end instead.
  [agents.md](agents.md) says how the shipped networks were trained.
- On the surface control, `sac`, `td3` and `ddpg` train with the
  [phasor mix](agents.md#off-policy-agents), and elsewhere with a price on energy. With batteries
  they have no price. All returns here are without it.
- `zero`, `random` and the untrained agents show what a control gives away without learning.
- SDR rows have [our refinements](departures.md#our-refinements-of-the-optimiser), unless they say
  `printed=true`.
"""


def _metric(results: Results, name: str) -> Floats:
    """[training seeds, episodes]."""
    return np.array([row.metrics[name] for row in results.rows])


def _interval(values: Floats, form: str) -> str:
    low, high = bootstrap_interval(values.tolist())
    return f"{values.mean():{form}} [{low:{form}}, {high:{form}}]"


def _budget(entry: Entry, results: Results) -> str:
    if entry.training is None or entry.file == UNTRAINED:
        return "–"
    minutes = np.mean([row.training["cpu_seconds"] for row in results.rows]) / 60
    return f"{len(results.rows)} × {results.rows[0].training['budget']:,} steps, {minutes:.1f} min"


def _line(entry: Entry, results: Results, yardstick: Results | None) -> list[str]:
    returns, first = _metric(results, "return"), results.rows[0]
    paired = "–"
    if yardstick is not None and yardstick is not results:
        common = min(len(results.seeds), len(yardstick.seeds))
        paired = _interval(returns[:, :common] - _metric(yardstick, "return")[:, :common], "+.4f")
    feasible = _metric(results, "feasible").mean(axis=1)
    spread = (
        f" ({percent(feasible.min())} to {percent(feasible.max())})" if len(feasible) > 1 else ""
    )
    return [
        f"`{entry.name}`",
        first.solver or "–",
        "no" if first.causal else "yes",
        str(len(results.seeds)),
        _interval(returns, ".4f"),
        f"{_metric(results, 'bound_ratio').mean():.3f}",
        percent(feasible.mean()) + spread,
        paired,
        duration(float(np.median(_metric(results, "decision_seconds")))),
        _budget(entry, results),
    ]


def _section(table: Table, stored: dict[tuple[str, str], Results]) -> str:
    header = ["Policy", "Solver", "Sees future", "Episodes", "Return", "Bound ratio", "Feasible"]
    header += [f"Paired with `{table.against[1]}`", "Time", "Training"]
    present = [
        (entry, stored[table.slug, entry.name])
        for entry in table.entries
        if (table.slug, entry.name) in stored
    ]
    present.sort(key=lambda pair: -_metric(pair[1], "return").mean())
    lines = [_line(entry, results, stored.get(table.against)) for entry, results in present]
    lines += [
        [f"`{entry.name}`", "not measured", *["–"] * 8]
        for entry in table.entries
        if (table.slug, entry.name) not in stored
    ]
    ideal = ["noise-free FL", "–", "–", "–", "0", "1", *["–"] * 4]
    notes = [
        f"`{entry.name}`: in {count} of its episodes, some solves stopped short of their "
        "tolerance or were retried. Its result file counts them."
        for entry, results in present
        if (
            count := len(
                {note.split(":")[0] for note in results.rows[0].notes if note.startswith("Seed")}
            )
        )
    ]
    return "\n\n".join(
        [f"## {table.title}", markdown([header, ideal, *lines], text_columns=3), *notes]
    )


def _plot_iterations(stored: dict[tuple[str, str], Results], path: Path) -> None:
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
    write_text(
        docs / "leaderboard.md",
        opening + "".join(f"\n{_section(table, stored)}\n" for table in TABLES),
    )
    return docs / "leaderboard.md"
