"""An entry in words and cells, for the terminal and the leaderboard."""

from collections.abc import Mapping, Sequence
from typing import Any

from star_bench.report.tables import Cells, duration, percent, printable
from star_bench.results import Row
from star_bench.suites.results import Suite, describe
from star_bench.suites.tasks import SCALES, SUITE

NONE = "–"


def effort_cells(records: Sequence[Mapping[str, Any]]) -> dict[str, str]:
    """Of records from `describe`: each control with its aids, the most steps, the longest time."""
    controls = (" + ".join(filter(None, [one["control"], one["aids"]])) for one in records)
    steps, seconds = (
        max((one[key] for one in records if one[key] is not None), default=None)
        for key in ("training_steps", "decision_seconds")
    )
    return {
        "Control": printable(", ".join(dict.fromkeys(controls))),
        "Steps": NONE if steps is None else f"{steps:,}",
        "Time": NONE if seconds is None else duration(seconds),
    }


def _line(task: str, rows: Sequence[Row], score: float) -> dict[str, str]:
    record = describe(rows)
    policy = printable(rows[0].name) + f" and {len(rows) - 1} more" * (len(rows) > 1)
    effort = effort_cells([record])
    return {
        "Task": task,
        "Policy": policy + " *" * (not record["causal"]),
        "Control": effort["Control"],
        "Score": f"{score:z.1f}",
        "Return": f"{record['return']:.4f}",
        "Feasible": percent(record["feasible"]),
    } | effort


def cells(suite: Suite) -> Cells:
    """A line for each task, and under a learned agent's one for `matched`."""
    lines = []
    for task, score in zip(SUITE, suite.scores().mean(axis=0), strict=True):
        if task not in suite.played:
            lines.append({"Task": task, "Policy": "not played", "Score": f"{score:z.1f}"})
            continue
        lines.append(_line(task, suite.played[task].rows, score))
        for row in suite.played[task].references:
            if not row.failures:
                own = SCALES[suite.version].score(SUITE[task], row.mean("return"))
                lines.append(_line("", [row], float(own)))
    header = max(lines, key=len)
    return [list(header), *([line.get(name, NONE) for name in header] for line in lines)]


def summary(suite: Suite) -> str:
    over = f"{suite.runs} runs" if suite.runs > 1 else "episodes"
    low, high = suite.interval() if suite.version == 1 else suite.mean_interval()
    interval = f"95% interval over {over} [{low:z.1f}, {high:z.1f}]"
    iqm = f"Interquartile mean {suite.iqm():z.1f}"
    mean = f"Mean {suite.mean():z.1f}"
    sentences = [f"{iqm}, {interval}." if suite.version == 1 else f"{mean}, {interval}. {iqm}."]
    failed = sum(record.get("failed_runs", 0) for record in suite.records())
    for count, what in ((len(suite.not_played), "task{} not played"), (failed, "run{} failed")):
        if count:
            counted = f"and counted as {SCALES[suite.version].missing}"
            sentences.append(f"{count} {what.format('s' * (count > 1))}, {counted}.")
    return " ".join(sentences)
