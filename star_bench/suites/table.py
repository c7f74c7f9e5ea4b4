"""An entry in words and cells, for the terminal and the leaderboard."""

from collections.abc import Mapping, Sequence
from typing import Any

from star_bench.report.tables import Cells, duration, percent, printable
from star_bench.results import Row
from star_bench.suites.references import reference_returns
from star_bench.suites.results import Suite, describe, percent_of
from star_bench.suites.tasks import SCALES, STANDARD_BUDGET, SUITE

NONE = "–"
LEGEND = (
    "Percent: 100 × the reference solver's loss / the policy's loss, on the same episodes.\n"
    "* sees the future. Steps: of each run's training. Time: CPU time of a decision, with the "
    "control's work."
)


def effort_cells(records: Sequence[Mapping[str, Any]]) -> dict[str, str]:
    """Of records from `describe`: each control with its aids, the most steps, the longest time."""
    controls = (" + ".join(filter(None, [one["control"], one["aids"]])) for one in records)
    steps, seconds = (
        max((one[key] for one in records if one[key] is not None), default=None)
        for key in ("training_steps", "decision_seconds")
    )
    control_untimed = any(one["control_seconds"] is None for one in records)
    return {
        "Control": printable(", ".join(dict.fromkeys(controls))),
        "Steps": NONE if steps is None else f"{steps:,}",
        "Time": NONE if seconds is None else "≥ " * control_untimed + duration(seconds),
    }


def percent_text(value: float) -> str:
    """A whole number, or two digits for an entry that is far from the reference."""
    return f"{value:.0f}" if value >= 9.95 else f"{value:#.2g}"


def headline_text(suite: Suite) -> str:
    """The headline, with its 95% interval if anything was repeated. A partial entry has none."""
    if not suite.headline():
        return NONE
    low, high = map(percent_text, suite.headline_interval())
    repeated = suite.runs > 1 or all(len(results.seeds) > 1 for results in suite.played.values())
    return percent_text(suite.headline()) + f" [{low}, {high}]" * repeated


def _line(task: str, rows: Sequence[Row], scores: Mapping[str, str]) -> dict[str, str]:
    record = describe(rows)
    policy = printable(rows[0].name) + f" and {len(rows) - 1} more" * (len(rows) > 1)
    effort = effort_cells([record])
    return {
        "Task": task,
        "Policy": policy + " *" * (not record["causal"]),
        "Control": effort["Control"],
        **scores,
        "Return": f"{record['return']:.4f}",
        "Feasible": percent(record["feasible"]),
    } | effort


def cells(suite: Suite, with_scores: bool = False) -> Cells:
    """A line for each task, and one for each policy that was played beside the entry.

    `with_scores` adds the released scale.
    """

    def scores(own_percent: float, score: float) -> dict[str, str]:
        shown = {"Percent": percent_text(own_percent) if own_percent else "0"}
        return shown | ({"Score": f"{score:z.1f}"} if with_scores else {})

    lines = []
    for record in suite.records():
        task, own = record["task"], scores(record["percent"], record["score"])
        if not record["played"]:
            lines.append({"Task": task, "Policy": "not played"} | own)
            continue
        results = suite.played[task]
        lines.append(_line(task, results.rows, own))
        for row in results.references:
            beside = percent_of(row.mean("return"), reference_returns(task, results).mean())
            score = SCALES[suite.version].score(SUITE[task], row.mean("return"))
            lines.append(_line("", [row], scores(float(beside), float(score))))
    header = max(lines, key=len)
    return [list(header), *([line.get(name, NONE) for name in header] for line in lines)]


def _gaps(suite: Suite) -> list[str]:
    """Such as "2 tasks not played" and "1 run failed"."""
    failed = sum(record.get("failed_runs", 0) for record in suite.records())
    counts = {"task{} not played": len(suite.not_played), "run{} failed": failed}
    return [f"{n} {what.format('s' * (n > 1))}" for what, n in counts.items() if n]


def _sources_of_chance(suite: Suite) -> str:
    return f"{suite.runs} runs and episodes" if suite.runs > 1 else "episodes"


def summary(suite: Suite) -> str:
    """The headline, or why there is none."""
    if not suite.headline():
        return f"There is no headline, with {' and '.join(_gaps(suite))}."
    return (
        f"Headline {headline_text(suite)}. It is the geometric mean of the percents, and brackets "
        f"hold the 95% interval over {_sources_of_chance(suite)}."
    )


def remarks(suite: Suite) -> list[str]:
    """What a reader must know to compare the entry with another."""
    played = [record for record in suite.records() if record["played"]]
    lines = [f"{task} is not played. {reason}" for task, reason in suite.not_played.items()]
    if solved := [record["task"] for record in played if record["runs_solver"]]:
        lines.append(f"It runs one of our solvers on {', '.join(solved)}.")
    if suite.over_budget:
        lines.append(f"It trained for more than the standard {STANDARD_BUDGET:,} steps.")
    varied = (record for record in played if record["trained_on"])
    return lines + [f"For {one['task']}, it trained on {one['trained_on']}." for one in varied]


def released_summary(suite: Suite) -> str:
    """The mean and the interquartile mean on the entry's released scale."""
    low, high = suite.interval() if suite.version == 1 else suite.mean_interval()
    interval = f"95% interval over {_sources_of_chance(suite)} [{low:z.1f}, {high:z.1f}]"
    iqm = f"Interquartile mean {suite.iqm():z.1f}"
    mean = f"Mean {suite.mean():z.1f}"
    main = f"{iqm}, {interval}." if suite.version == 1 else f"{mean}, {interval}. {iqm}."
    missing = SCALES[suite.version].missing
    return " ".join([main, *(f"{gap}, and counted as {missing}." for gap in _gaps(suite))])
