"""A run's records: a CSV file, TensorBoard events and a learning curve."""

import csv
import io
from pathlib import Path

from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from star_env.plumbing.files import atomic, write_text

Row = dict[str, float]


def write_logs(folder: Path, history: list[Row]) -> None:
    """Rewrite the CSV from the whole history, and add its last row to TensorBoard."""
    table = io.StringIO()
    writer = csv.DictWriter(table, list({name: None for row in history for name in row}))
    writer.writeheader()
    writer.writerows(history)
    write_text(folder / "progress.csv", table.getvalue())
    steps = int(history[-1]["steps"])
    with SummaryWriter(str(folder / "tensorboard"), purge_step=steps) as board:
        for name, value in history[-1].items():
            if "/" in name:
                board.add_scalar(name, value, steps)


def plot_curve(folder: Path, history: list[Row]) -> None:
    figure = Figure(figsize=(10, 3), layout="constrained")
    steps = [row["steps"] / 1000 for row in history]
    panels = {"return": "Return", "feasible": "Feasible share", "bound_ratio": "Bound ratio"}
    for axes, (name, title) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        axes.plot(steps, [row[f"validation/{name}"] for row in history], marker=".")
        axes.set(title=f"{title}, validation", xlabel="Thousands of steps")
        axes.grid(alpha=0.3)
    with atomic(folder / "learning-curve.png") as scratch:
        figure.savefig(scratch, dpi=120)
