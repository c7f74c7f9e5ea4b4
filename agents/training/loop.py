"""The training loop: validate, keep the best agent, checkpoint, resume."""

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import torch
from rich.console import Console
from rich.progress import Progress

from agents.loading import as_agent, load
from agents.saved import AGENT_FILE, Agent, Saved
from agents.training.checkpoints import Checkpoint, config_of, read_checkpoint, write_checkpoint
from agents.training.folder import (
    CHECKPOINT,
    LAST,
    UNTRAINED,
    clear_run,
    guard,
    holds_a_run,
)
from agents.training.logs import Row, plot_curve, write_logs
from agents.training.settings import TrainSettings
from agents.training.trainer import Trainer
from agents.wrapping import Wrapper, for_agents, name_of, wrapped
from star_env import VALIDATION_SEEDS, Scenario, StarAirFLVectorEnv
from star_env.plumbing.files import PathLike, write_json
from star_env.replay import distinct_seeds

_VALIDATED = "validation/return", "validation/feasible", "validation/bound_ratio"


def _behind_wrapper(agent: Agent, scenario: Scenario, wrapper: Wrapper, seed: int) -> list[float]:
    env, tap = wrapped(scenario, wrapper)
    env, total, ended = for_agents(env), 0.0, False
    observation, _ = env.reset(seed=seed)
    while not ended:
        observation, reward, *ends, _ = env.step(agent(observation))
        total, ended = total + float(reward), any(ends)
    feasible, last = np.mean([one["feasible"] for one in tap.rounds[1:]]), tap.rounds[-1]
    return [total, feasible, last["bound"] / last["ideal_bound"]]


def validate(
    agent: Agent, scenario: Scenario, episodes: int, wrapper: Wrapper | None = None
) -> Row:
    seeds = distinct_seeds(scenario, VALIDATION_SEEDS[0], episodes)
    agent.prepare(scenario)
    if wrapper:
        means = np.mean([_behind_wrapper(agent, scenario, wrapper, seed) for seed in seeds], axis=0)
        return dict(zip(_VALIDATED, means.tolist(), strict=True))
    envs = StarAirFLVectorEnv(len(seeds), **scenario.keywords())
    observations, infos = envs.reset(seed=seeds)
    total = feasible = 0.0
    for _ in range(scenario.rounds):
        observations, rewards, _, _, infos = envs.step(agent(observations))
        total += rewards.mean()
        feasible += infos["feasible"].mean()
    means = total, feasible / scenario.rounds, np.mean(infos["bound"] / infos["ideal_bound"])
    return dict(zip(_VALIDATED, map(float, means), strict=True))


class _Run:
    """A trainer, its history, and the folder that holds both."""

    def __init__(self, settings: TrainSettings, folder: Path, resume: bool) -> None:
        self._settings, self._folder = settings, folder
        path = folder / CHECKPOINT
        stored = read_checkpoint(path, settings) if resume and path.exists() else None
        self._tuned = stored.tuned if stored else settings.record.tuned(settings.scenario)
        self.trainer: Trainer = resolve_name(settings.record.trainer)(settings, self._tuned)
        self.history: list[Row] = stored.history if stored else []
        self._started = time.thread_time()
        if stored:
            self.trainer.load_state_dict(stored.trainer)
            self._started -= self.history[-1]["cpu_seconds"]

    def begin(self) -> None:
        if self.history:
            self._publish()
        else:
            write_json(self._folder / "config.json", config_of(self._settings))
            self.record(0, {})

    def record(self, stints: int, figures: Row) -> None:
        settings = self._settings
        scores = validate(
            as_agent(self._snapshot({}), **settings.record.validation_options),
            settings.scenario,
            settings.validation_episodes,
            settings.wrapper,
        )
        spent = {
            "steps": stints * self.trainer.steps_per_stint,
            "cpu_seconds": time.thread_time() - self._started,
        }
        self.history.append(spent | scores | figures)
        checkpoint = Checkpoint(self._tuned, self.history, self.trainer.state_dict())
        write_checkpoint(self._folder / CHECKPOINT, settings, checkpoint)
        self._publish()

    def _snapshot(self, progress: Row) -> Saved:
        settings = self._settings
        training = {name: getattr(settings, name) for name in ("algorithm", "seed", "start")}
        training["hyperparameters"] = self._tuned | dict(settings.hyperparameters)
        training |= {"wrapper": name_of(settings.wrapper)} if settings.wrapper else {}
        return Saved(
            settings.scenario,
            *self.trainer.export(),
            training | {"budget": settings.steps} | progress,
        )

    def _publish(self) -> None:
        """Write what follows from the checkpoint. Resuming repeats this, in case of a kill."""
        row = self.history[-1]
        saved = self._snapshot({name: row[name] for name in ("steps", "validation/return")})
        best = max(self.history, key=lambda one: one["validation/return"])
        if row is best or not (self._folder / AGENT_FILE).exists():
            saved.write(self._folder / AGENT_FILE)
        if row["steps"] == 0:
            saved.write(self._folder / UNTRAINED)
        saved.write(self._folder / LAST)
        write_logs(self._folder, self.history)


@contextmanager
def _one_thread() -> Iterator[None]:
    """The result then does not depend on the number of cores."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def rehearse(settings: TrainSettings) -> None:
    """Raise whatever would stop the run early on. Some settings are used only by an update."""
    with _one_thread():
        try:
            _Run(settings, Path(), resume=False).trainer.stint(0)
        except (
            TypeError,
            ArithmeticError,
            AssertionError,
            LookupError,
            UnboundLocalError,
        ) as error:
            raise ValueError(f"Training fails with these settings: {error!r}.") from error


def train(
    settings: TrainSettings,
    out: PathLike,
    *,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
    references: Mapping[str, Row] | None = None,
) -> Agent:
    """Train into the folder `out`, and return the agent that validated best.

    `resume` goes on from the folder's checkpoint, to the same agent as an unbroken run.
    `references` become lines on the learning curve: for each name, its "return", "feasible" and
    "bound_ratio" on the validation episodes.
    """
    folder, console = Path(out), Console(stderr=True, quiet=not progress)
    output = guard(folder, resume, overwrite)
    output.check()
    if overwrite and holds_a_run(folder):
        rehearse(settings)
    with _one_thread():
        run = _Run(settings, folder, resume)
        stints = run.trainer.stints
        with (
            output.claimed(),
            Progress(console=console, transient=True, disable=not console.is_terminal) as bar,
        ):
            if overwrite:
                clear_run(folder)
            run.begin()
            try:
                done = int(run.history[-1]["steps"]) // run.trainer.steps_per_stint
                for index in bar.track(range(done, stints), description=settings.algorithm):
                    figures = run.trainer.stint(index)
                    if (index + 1) % math.ceil(
                        stints / settings.validations
                    ) == 0 or index + 1 == stints:
                        run.record(index + 1, figures)
                        console.print(_summary(run.history[-1]), highlight=False)
            finally:
                plot_curve(folder, run.history, references or {})
    return load(folder / AGENT_FILE)


def _summary(row: Row) -> str:
    return (
        f"{row['steps']:>10,.0f} steps: return {row['validation/return']:.3f}, "
        f"{row['validation/feasible']:.1%} feasible, "
        f"bound ratio {row['validation/bound_ratio']:.3f}"
    )
