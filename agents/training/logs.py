"""A run's records: a CSV file, TensorBoard events and a learning curve."""

import csv
import io
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from matplotlib.figure import Figure
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from star_env.plumbing.files import atomic, naming, write_text

Row = dict[str, float]


@contextmanager
def _if_free(path: Path) -> Iterator[Path]:
    """On Windows a file that is open elsewhere cannot be replaced. That must not end a run."""
    try:
        yield path
    except PermissionError:
        warnings.warn(
            f"{path} is open in another program, so it is out of date. Once it is closed, the "
            "next validation or --resume writes it whole.",
            RuntimeWarning,
            stacklevel=1,
        )


def summary(row: Row) -> str:
    return (
        f"{row['steps']:>10,.0f} steps: return {row['validation/return']:.3f}, "
        f"{row['validation/feasible']:.1%} feasible, "
        f"bound ratio {row['validation/bound_ratio']:.3f}"
    )


def write_logs(folder: Path, history: list[Row]) -> None:
    """Rewrite the CSV from the whole history, and add its last row to TensorBoard."""
    table = io.StringIO()
    writer = csv.DictWriter(table, list({name: None for row in history for name in row}))
    writer.writeheader()
    writer.writerows(history)
    with _if_free(folder / "progress.csv") as path:
        write_text(path, table.getvalue())
    _write_events(folder / "tensorboard", history[-1])


def _write_events(folder: Path, row: Row) -> None:
    """SummaryWriter would write in a thread, whose disk errors come late or never."""
    values = [Summary.Value(tag=name, simple_value=row[name]) for name in row if "/" in name]
    at = {"wall_time": time.time(), "step": int(row["steps"])}
    events = [
        Event(wall_time=at["wall_time"], file_version="brain.Event:2"),
        Event(**at, session_log=SessionLog(status=SessionLog.START)),  # Drops any later steps.
        Event(**at, summary=Summary(value=values)),
    ]
    folder.mkdir(exist_ok=True)
    path = folder / f"events.out.tfevents.{at['wall_time']:.6f}"
    with naming(path), path.open("ab") as file:
        for event in events:
            RecordWriter(file).write(event.SerializeToString())


def plot_curve(folder: Path, history: list[Row], references: Mapping[str, Row]) -> None:
    """`references` are other policies' figures on the validation episodes, drawn as lines."""
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    steps = [row["steps"] / 1000 for row in history]
    panels = {"return": "Return", "feasible": "Feasible share", "bound_ratio": "Bound ratio"}
    for axes, (name, title) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        own = [row[f"validation/{name}"] for row in history]
        axes.plot(steps, own, "k", marker=".", zorder=3, label="the agent")
        levels = {label: figures[name] for label, figures in references.items() if name in figures}
        for i, (label, level) in enumerate(levels.items()):
            axes.axhline(level, color=f"C{i}", linestyle=("--", ":", "-.")[i % 3], label=label)
        axes.set(title=f"{title}, validation", xlabel="Thousands of steps")
        axes.grid(alpha=0.3)
        shown = [*own, *levels.values()]
        if name == "return" and 10 * min(map(abs, shown)) < -min(shown) and max(shown) < 0:
            axes.set_yscale("symlog", linthresh=-max(shown) / 2, subs=range(2, 10))
            axes.set_ylim(1.4 * min(shown), max(shown) / 1.4)
            axes.yaxis.set_major_formatter("{x:g}")
    if references:
        lines, labels = figure.axes[0].get_legend_handles_labels()
        figure.legend(lines, labels, loc="outside lower center", ncols=5, frameon=False)
    with _if_free(folder / "learning-curve.png") as path, atomic(path) as scratch:
        figure.savefig(scratch, dpi=120)
