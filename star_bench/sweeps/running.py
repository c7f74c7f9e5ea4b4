"""Running a sweep, and keeping it in a folder."""

import itertools
import json
import warnings
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any

from agents.wrapping import Wrapper
from star_bench.comparison import failure_summary
from star_bench.play.compiling import announced_compiling
from star_bench.play.metrics import metric_of
from star_bench.report.choices import Figures, chosen_figures
from star_bench.results import Results
from star_bench.run.folders import claimed, keep_finished
from star_bench.run.jobs import Runner
from star_bench.run.training import Training
from star_bench.sweeps.grid import Cases, Over, axes_of, over_of, point_text
from star_bench.sweeps.lines import Policies, entries_of
from star_bench.sweeps.plan import SweepPlan
from star_bench.sweeps.results import Sweep, load_sweep
from star_bench.sweeps.series import CDF, ROUND
from star_env import EVALUATION_SEEDS
from star_env.plumbing import checks
from star_env.plumbing.files import PathLike, write_json
from star_env.plumbing.folders import Config


def _can_draw(metric: str, x: str | None) -> bool:
    return x != ROUND or metric_of(metric).by_round


def checked_figures(plan: SweepPlan, figures: Figures) -> Figures:
    x = figures.x if figures.x in (None, ROUND, CDF) else _checked_metric(plan, figures.x)
    ylabels = {_checked_metric(plan, name): own for name, own in figures.ylabels.items()}
    for name in ylabels:
        if not _can_draw(name, x):
            raise ValueError(f"{name} is of a whole episode. Choose another metric, or another x.")
    return figures._replace(ylabels=ylabels, x=x)


def _checked_metric(plan: SweepPlan, name: Any) -> str:
    """One point that has it is enough, as in a sweep of the sum rate from no NOMA users on."""
    refusals = []
    for comparison in plan.comparisons:
        try:
            return comparison.checked_metric(name)
        except ValueError as error:
            refusals.append(error)
    raise refusals[0]


def _extends(plan: SweepPlan, old: Config, new: Config) -> bool:
    """Whether the new sweep holds all of the old one."""
    growing = {"policies", "over", "metric", "x", "episodes", "by_round"}
    growing |= {"cases", "xlabel", "ylabel", "omit"}
    fixed = {*old, *new} if old.get("train") else {"env", "seed", "wrapper", "scenario"}
    specs = entries_of(plan.lines).values()  # A legend name may change.
    old_over = over_of(axes_of(old["over"]), Path.resolve)
    return (
        all((old.get(key) or None) == (new.get(key) or None) for key in fixed - growing)
        and old["episodes"] <= new["episodes"]
        and old.get("by_round", False) <= new["by_round"]
        and all(any(f"={own}".endswith(f"={spec}") for spec in specs) for own in old["policies"])
        and all(new.get("cases", {}).get(name) == own for name, own in old.get("cases", {}).items())
        and ("cases" in old or "cases" not in new or {} in new["cases"].values())
        and old_over.keys() == new["over"].keys()
        and all(step in new["over"][key] for key, steps in old_over.items() for step in steps)
    )


def _claimed(
    out: Path, plan: SweepPlan, figures: Figures, overwrite: bool
) -> AbstractContextManager[Config | None]:
    from star_bench.sweeps.report import SWEEP_FILES, drawn_metrics, figure_files

    files = [*SWEEP_FILES, *figure_files(drawn_metrics(figures))]
    return claimed(out, "sweep", files, plan.config(), overwrite, partial(_extends, plan))


def free_folder(first: Path, plan: SweepPlan, figures: Figures) -> Path:
    """`first`, or else NAME-2, NAME-3, …: one that is new, or whose sweep this one extends."""
    for number in itertools.count(1):
        out = first.with_name(f"{first.name}-{number}") if number > 1 else first
        try:
            with _claimed(out, plan, figures, overwrite=False):
                break
        except FileExistsError:
            if not out.exists():  # The fault lies further up, so no other name would help.
                raise
    return out


def _by_point(swept: Sweep) -> Mapping[str, Results]:
    return dict(zip(map(point_text, swept.points), swept.results, strict=True))


def run_into(
    out: Path, plan: SweepPlan, figures: Figures, runner: Runner, overwrite: bool
) -> Sweep:
    """Play and report. The figures of a sweep that this one extends are drawn again too."""
    from star_bench.sweeps.report import drawn_metrics, figure_files, write_report

    config = json.loads(json.dumps(plan.config()))
    with _claimed(out, plan, figures, overwrite) as old:
        played = plan.run(
            "Episodes", runner, out / "episodes", home=out / "agents", overwrite=overwrite
        )
        if (failures := played.failures()) and not overwrite:
            cause = failure_summary(failures)
            keep_finished(out, lambda: _by_point(load_sweep(out)), _by_point(played), cause)
        earlier = Figures(dict.fromkeys(old["metric"]), old["x"]) if old else Figures({})
        if old and _extends(plan, old, config):
            kept = [
                one
                for one in earlier.ylabels
                if one in played.metrics() and _can_draw(one, figures.x)
            ]
            ylabels = {name: figures.ylabels.get(name) for name in [*figures.ylabels, *kept]}
            figures = figures._replace(ylabels=ylabels)
        write_json(out / "config.json", config | figures.config())
        for name in figure_files({*drawn_metrics(earlier)} - {*drawn_metrics(figures)}):
            (out / Path(name).name).unlink(missing_ok=True)
        write_report(played, figures, out)
    return played


def sweep(
    policies: Policies,
    over: Over,
    env: str = "StarAirFL-v0",
    *,
    metric: str | Sequence[str] = "return",
    x: str | None = None,
    cases: Cases | None = None,
    xlabel: str | None = None,
    ylabel: str | Sequence[str] | None = None,
    omit: Sequence[str] = (),
    episodes: int = 10,
    seed: int = EVALUATION_SEEDS[0],
    out: PathLike | None = None,
    overwrite: bool = False,
    resume: bool = False,
    train: str | Training | None = None,
    wrapper: Wrapper | None = None,
    by_round: bool = False,
    workers: int = 1,
    scheduler: str | None = None,
    progress: bool = True,
    **keywords: Any,
) -> Sweep:
    """Compare policies at each point of a grid, on the same seeds. Other arguments are `compare`'s.

    There may be 400 points, and points times episodes may be 100,000.

    Args:
        policies: As for `compare`. In a dict, a list stands for training seeds, as does a folder
            of `train --seeds`. "runs/m{elements}" names an agent for each point, and so does
            `{10: "runs/a", 20: "runs/b"}`, by the first keyword's value or a tuple of all.
        over: One or two keywords with their values, as `{"elements": [10, 20]}`. A tuple of
            keywords moves together: `{("peak_power_dbm", "average_power_dbm"): [(23, 20), …]}`.
            With `train`, "steps" and a hyperparameter such as "tune.gamma" may be swept too.
        metric: One or several to draw into `out`. The result holds all metrics.
        x: A metric for the horizontal axis, to show a trade-off; "round"; or "cdf".
        cases: Named sets of keywords, in place of a second swept keyword. Every policy plays each,
            as in `{"Active": {"system": "active"}, "Passive": {"average_power_dbm": 21}}`.
        xlabel: Replaces the horizontal axis's label. $…$ in it is set as mathematics.
        ylabel: The same for the vertical axis, with one for each metric.
        omit: Automatic lines to leave out of figures and tables: "matched", "noise-free" or
            "untrained". The stored results keep them.
        out: A folder for the figures, tables, agents and finished episodes. A later sweep with
            more points, policies or episodes goes on there; any other needs `overwrite`.
        resume: Also reuse the agents and episodes in `out` that came from your own code. Pass it
            only if that code, and all that it reads, is as it was.
        train: An algorithm or a `Training`, to train an agent for each point in `out`.
    """
    runner = Runner(workers, scheduler, progress, resume)
    if train and out is None:
        raise ValueError("train needs a folder for its agents. Pass out.")
    training = train if isinstance(train, Training | None) else Training(train)
    by_round = by_round or x in (ROUND, CDF)
    metrics = [metric] if isinstance(metric, str) else list(metric)
    figures = chosen_figures(metrics, x, xlabel, ylabel, omit)
    if out is None and (metric != "return" or x or xlabel or ylabel or omit):
        checks.ignored(
            "metric, x, the labels and omit have no effect without out. Pass them to the result's "
            "figure."
        )
    if out is None and (resume or overwrite):
        checks.ignored("resume and overwrite have no effect without out.")
    with announced_compiling(progress):
        plan = SweepPlan(
            policies, over, env, episodes, seed, keywords, wrapper, training, by_round, cases
        )
        figures = checked_figures(plan, figures)
        if out is None:
            played = plan.run("Episodes", runner, None)
        else:
            played = run_into(Path(out), plan, figures, runner, overwrite)
    if played.failures():
        warnings.warn(failure_summary(played.failures()), RuntimeWarning, stacklevel=2)
    return played
