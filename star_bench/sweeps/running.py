"""Checking a sweep, training its agents, and playing it."""

import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from agents.saved import AGENT_FILE
from agents.training.folder import UNTRAINED
from agents.wrapping import Wrapper, name_of
from star_bench.comparison import Comparison, Source, failure_summary, named, prepare
from star_bench.play.metrics import METRICS, checked_metric
from star_bench.results import NOISE_FREE
from star_bench.run.folders import claimed
from star_bench.run.jobs import Runner
from star_bench.run.training import (
    Runs,
    Trained,
    Training,
    Trial,
    agents_of,
    planned_runs,
    train_and_score,
)
from star_bench.sweeps.grid import Over, axes_of, point_text, points_of
from star_bench.sweeps.results import Sweep
from star_env import EVALUATION_SEEDS
from star_env.plumbing import checks
from star_env.plumbing.files import PathLike, stamp, write_json
from star_env.plumbing.folders import Config
from star_env.scenario import CONFIG_FORMAT, with_paths


@contextmanager
def _at(point: Mapping[str, Any]) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"At {point_text(point)}: {error}") from None


@dataclass
class SweepPlan:
    """Every point is checked as this is made. `home` is the folder for the agents."""

    policies: Sequence[str] | Mapping[str, Source]
    over: Over
    env: str
    episodes: int
    seed: int
    keywords: Mapping[str, Any]
    wrapper: Wrapper | None = None
    training: Training | None = None
    home: Path = Path()
    by_round: bool = False
    runs: list[Runs] = field(init=False, default_factory=list)

    def __post_init__(self) -> None:
        self.axes, self._named = axes_of(self.over), named(self.policies)
        self._points = points_of(self.axes)
        for keyword in self._points[0].keys() & self.keywords.keys():
            raise ValueError(f"{keyword} is both swept and set. Omit one.")
        if self.training and self.training.algorithm in self._named:
            raise ValueError(
                f"{self.training.algorithm} names a policy and the trained agent. Rename it."
            )
        self.comparisons = []
        for point in self._points:
            with _at(point):
                stand_in = {"zero": "zero"} if self.training else {}  # Until the agents exist.
                self.comparisons.append(self._prepare(point, self._named or stand_in))
                setting = self.env, {**self.keywords, **point}, self.wrapper, self.home
                self.runs.append(planned_runs(self.training, *setting) if self.training else {})

    def _prepare(self, point: Mapping[str, Any], policies: Mapping[str, Source]) -> Comparison:
        keywords = {**self.keywords, **point}
        return prepare(
            policies, self.env, self.episodes, self.seed, keywords, self.wrapper, self.by_round
        )

    def _agents(self, runs: Runs) -> dict[str, dict[str, Trained]]:
        """For the agent and for its untrained self, the row of each seed."""
        if not self.training:
            return {}
        files = {self.training.name: AGENT_FILE, f"{self.training.name}, untrained": UNTRAINED}
        seed = ", seed {seed}" * (len(runs) > 1)
        return {name: agents_of(runs, name + seed, file) for name, file in files.items()}

    def _trial(self, point: Mapping[str, Any], runs: Runs) -> Trial:
        agents = {row: one for rows in self._agents(runs).values() for row, one in rows.items()}
        return Trial(agents, lambda trained: self._prepare(point, self._named | trained))

    def run(self, label: str, runner: Runner, store: Path | None, tolerant: bool = True) -> Sweep:
        trials = list(map(self._trial, self._points, self.runs))
        results = train_and_score(label, trials, runner, store, tolerant=tolerant)
        schemes = {name: [name] for name in self._named}
        schemes |= {name: list(rows) for name, rows in self._agents(self.runs[0]).items()}
        own_reward = self.wrapper or any(one.scenario.rate_weight for one in self.comparisons)
        return Sweep(
            self.axes, results, schemes | ({} if own_reward else {NOISE_FREE: [NOISE_FREE]})
        )

    def config(self, metrics: Sequence[str], x: str | None) -> Config:
        """The run as `--config` reads it."""
        specs = [own if isinstance(own, str) else name for name, own in self._named.items()]
        over = {
            ":".join(axis.keywords): [step if step[1:] else step[0] for step in axis.values]
            for axis in self.axes
        }
        training = self.training.config() if self.training else {}
        checked = self.comparisons[0].scenario.keywords()
        given = with_paths({key: checked[key] for key in self.keywords}, Path.resolve)
        settings: Config = {
            "env": self.comparisons[0].env,
            "policies": specs,
            "over": over,
            "metric": list(metrics),
            "x": x,
        }
        settings |= {"episodes": self.episodes, "seed": self.seed, "wrapper": name_of(self.wrapper)}
        settings |= {"train": training.pop("algorithm", None)} | training
        return stamp("config", CONFIG_FORMAT) | settings | {"scenario": given}


def _extends(old: Config, new: Config) -> bool:
    """Whether the new sweep holds all of the old one."""
    growing = "policies", "over", "metric", "x", "episodes"
    return (
        all(
            new.get(key) == value
            for key, value in old.items()
            if key not in growing and value is not None
        )
        and new["wrapper"] == old["wrapper"]
        and old["episodes"] <= new["episodes"]
        and {*old["policies"]} <= {*new["policies"]}
        and old["over"].keys() == new["over"].keys()
        and all(step in new["over"][key] for key, steps in old["over"].items() for step in steps)
    )


def run_into(
    out: Path,
    plan: SweepPlan,
    metrics: Sequence[str],
    x: str | None,
    runner: Runner,
    overwrite: bool,
) -> Sweep:
    from star_bench.sweeps.report import SWEEP_FILES, figure_files, write_report

    config = plan.config(metrics, x)
    with claimed(out, "sweep", SWEEP_FILES, config, overwrite, _extends) as old:
        played = plan.run("Episodes", runner, out / "episodes")
        earlier = [*old["metric"], *filter(None, [old["x"]])] if old else []
        if old and _extends(old, json.loads(json.dumps(config))):  # Their figures grow too.
            metrics = config["metric"] = list(dict.fromkeys([*metrics, *old["metric"]]))
        write_json(out / "config.json", config)
        write_report(played, metrics, x, out)
        for name in figure_files({*earlier} & METRICS.keys() - {*metrics, x}):
            (out / name).unlink(missing_ok=True)
    return played


def checked_metrics(
    plan: SweepPlan, metric: str | Sequence[str], x: str | None
) -> tuple[list[str], str | None]:
    names = [metric] if isinstance(metric, str) else list(metric)
    if not names:
        raise ValueError("Name at least one metric, such as return.")
    for comparison in plan.comparisons:
        names = [checked_metric(name, comparison.scenario) for name in names]
        x = x and checked_metric(x, comparison.scenario)
    return names, x


def sweep(
    policies: Sequence[str] | Mapping[str, Source],
    over: Over,
    env: str = "StarAirFL-v0",
    *,
    metric: str | Sequence[str] = "return",
    x: str | None = None,
    episodes: int = 10,
    seed: int = EVALUATION_SEEDS[0],
    out: PathLike | None = None,
    overwrite: bool = False,
    train: str | Training | None = None,
    wrapper: Wrapper | None = None,
    by_round: bool = False,
    workers: int = 1,
    scheduler: str | None = None,
    progress: bool = True,
    **keywords: Any,
) -> Sweep:
    """Compare policies at each point of a grid, on the same seeds. Other arguments are `compare`'s.

    Args:
        over: One or two keywords with their values, as `{"elements": [10, 20]}`. A tuple of
            keywords moves together: `{("peak_power_dbm", "average_power_dbm"): [(23, 20), …]}`.
        metric: One or several to draw into `out`. The result holds all metrics.
        x: A metric for the horizontal axis, to show a trade-off.
        out: A folder for the figures, tables, agents and finished episodes. A later sweep with
            more points, policies or episodes goes on there; any other needs `overwrite`.
        train: An algorithm's name or a `Training`, to train an agent for each point in `out`.
    """
    runner = Runner(workers, scheduler, progress)
    if train and out is None:
        raise ValueError("train needs a folder for its agents. Pass out.")
    training = Training(train) if isinstance(train, str) else train
    home = Path(out or "") / "agents"
    plan = SweepPlan(
        policies, over, env, episodes, seed, keywords, wrapper, training, home, by_round
    )
    metrics, x = checked_metrics(plan, metric, x)
    if out is None and (metrics != ["return"] or x):
        checks.ignored("metric and x have no effect without out. Pass them to the result's figure.")
    played = (
        plan.run("Episodes", runner, None)
        if out is None
        else run_into(Path(out), plan, metrics, x, runner, overwrite)
    )
    if played.failures():
        warnings.warn(failure_summary(played.failures()), RuntimeWarning, stacklevel=2)
    return played
