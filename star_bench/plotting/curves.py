"""Learning curves of several training runs, with their seeds shaded."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from star_bench.comparison import compare
from star_bench.intervals import mean_estimate
from star_bench.plotting.runs import VALIDATED, Inputs, Run, lines_of
from star_bench.policies import Source
from star_bench.report.choices import checked_label
from star_bench.report.names import names_in
from star_bench.results import FEASIBLE_ENOUGH, NOISE_FREE, Row
from star_bench.sweeps.grid import STEPS
from star_bench.sweeps.series import Series
from star_env import VALIDATION_SEEDS
from star_env.plumbing import checks
from star_env.plumbing.arrays import Floats
from star_env.plumbing.files import PathLike, differences

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BANDS = {
    "interval": "A band is the 95% interval of the seeds' mean.",
    "range": "A band reaches from the lowest seed to the highest.",
}

Against = Sequence[str] | Mapping[str, Source]

_LABELS = {
    "return": "Validation return",
    "feasible": "Feasible share of validation rounds",
    "bound_ratio": "Validation bound ratio",
}


def _shared_steps(name: str, runs: Sequence[Run]) -> Floats:
    """The steps at which any seed was validated, within the stretch that all seeds cover."""
    first = max(run.steps[0] for run in runs)
    last = min(run.steps[-1] for run in runs)
    if first > last:  # Each was validated once, after slightly different numbers of steps.
        return np.array([first])
    if last < 0.9 * max(run.steps[-1] for run in runs):
        checks.ignored(f"{name} is drawn up to {last:,.0f} steps, where its shortest run ends.")
    steps = np.unique(np.concatenate([run.steps for run in runs]))
    return steps[(first <= steps) & (steps <= last)]


def _over_seeds(name: str, runs: Sequence[Run], steps: Floats, metric: str, band: str) -> Series:
    def table(of: str) -> Floats:
        return np.array([np.interp(steps, run.steps, run.validated[of]) for run in runs])

    values = table(metric)
    mean, low, high = np.transpose([mean_estimate(seeds[:, None]) for seeds in values.T])
    if band == "range":
        low, high = values.min(axis=0), values.max(axis=0)
    infeasible = (table("feasible").mean(axis=0) < FEASIBLE_ENOUGH) & (metric != "feasible")
    return Series.curve(metric, name, 0, mean)._replace(low=low, high=high, infeasible=infeasible)


class Curves(NamedTuple):
    """Each line's runs, and the reference policies' rows on the same validation episodes."""

    lines: dict[str, list[Run]]
    references: dict[str, Row]
    band: str

    def series(self, metric: str) -> list[tuple[Floats, Series]]:
        """Each line with its steps. A reference policy's is level."""
        steps = {name: _shared_steps(name, runs) for name, runs in self.lines.items()}
        drawn = [
            (steps[name], _over_seeds(name, runs, steps[name], metric, self.band))
            for name, runs in self.lines.items()
        ]
        ends = np.array([0, max(own[-1] for own in steps.values())])
        for name, row in self.references.items():
            if metric in row.metrics:
                infeasible = row.feasible_share < FEASIBLE_ENOUGH and metric != "feasible"
                level = np.full(2, row.mean(metric))
                drawn.append((ends, Series.curve(metric, name, 0, level, infeasible)))
        return drawn

    def figure(self, metric: str, xlabel: str | None, ylabel: str | None) -> "Figure":
        from star_bench.sweeps.figure import Chart, column_figure

        drawn = self.series(metric)
        across = [Series.curve(STEPS, series.scheme, 0, steps) for steps, series in drawn]
        heights = [series for _, series in drawn]
        chart = Chart(heights, across, curves=True, levels=list(self.references))
        return column_figure(chart, xlabel, _LABELS[metric] if ylabel is None else ylabel)

    def records(self, metric: str) -> list[dict[str, Any]]:
        """The numbers behind the figure."""
        return [
            {"policy": one.scheme, "seeds": len(self.lines.get(one.scheme, ())) or None}
            | {"metric": metric, "steps": int(count), "mean": mean, "low": low, "high": high}
            for steps, one in self.series(metric)
            for count, mean, low, high in zip(steps, one.mean, one.low, one.high, strict=True)
        ]


def _references(run: Run, against: Against, workers: int, progress: bool) -> dict[str, Row]:
    config = run.config
    results = compare(
        against,
        config["env"],
        episodes=config["validation_episodes"],
        seed=VALIDATION_SEEDS[0],
        wrapper=config.get("wrapper"),
        workers=workers,
        progress=progress,
        **config["scenario"] | {"channel_episodes": config.get("validate_on")},
    )
    if failures := results.failures():
        raise RuntimeError(failures[0])
    names = names_in(results)
    return {names[row.name]: row for row in results.rows if row.name != NOISE_FREE}


def curves_of(
    runs: Inputs, against: Against, band: str, workers: int = 1, progress: bool = True
) -> Curves:
    band = checks.choice("band", band, BANDS)
    lines = lines_of(runs)
    first, *others = (own[0] for own in lines.values())
    for run in others:
        if changed := differences(first.problem, run.problem):
            cause = f"{run.folder} was not validated like {first.folder}: {changed}."
            if against:
                raise ValueError(f"{cause} A reference policy cannot serve both. Omit against.")
            checks.ignored(f"{cause} Their curves are of different problems.")
    references = _references(first, against, workers, progress) if against else {}
    for name in references.keys() & lines.keys():
        raise ValueError(f"{name} names both a run and a reference policy. Rename one, as NAME=….")
    return Curves(lines, references, band)


def plot(
    runs: Inputs,
    metric: str = "return",
    *,
    against: Against = (),
    band: str = "interval",
    xlabel: str | None = None,
    ylabel: str | None = None,
    out: PathLike | None = None,
    workers: int = 1,
    progress: bool = True,
) -> "Figure":
    """Draw learning curves for one IEEE column, each with its seeds shaded.

    Args:
        runs: Folders that `train` wrote, or a dict from legend names to one or several. Runs that
            differ only in their seed make one line.
        metric: "return", "feasible" or "bound_ratio", on the validation episodes.
        against: Policies as for `compare`. Each plays those episodes, and becomes a level line.
        band: "interval" shades the 95% interval of the seeds' mean, which is wide for two or
            three. "range" shades from the lowest seed to the highest.
        xlabel: Replaces the horizontal axis's label. $…$ in it is set as mathematics.
        ylabel: The same for the vertical axis.
        out: A PDF, SVG or PNG file in which to save the figure, with its fonts embedded.
    """
    from star_bench.sweeps.figure import save_figure

    metric = checks.choice("metric", metric, VALIDATED)
    xlabel = checked_label("xlabel", xlabel)
    ylabel = checked_label("ylabel", ylabel)
    figure = curves_of(runs, against, band, workers, progress).figure(metric, xlabel, ylabel)
    if out is not None:
        save_figure(figure, Path(out))
    return figure
