"""The training loop: validate, keep the best agent, checkpoint, resume."""

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from pkgutil import resolve_name

from rich.console import Console
from rich.progress import Progress

from agents.loading import as_agent, load
from agents.own.training import train_own
from agents.saved import AGENT_FILE, Agent, Saved
from agents.training.budget import UNREMARKED_EXCESS, tuned_to_budget
from agents.training.checkpoints import Checkpoint, read_checkpoint, write_checkpoint
from agents.training.folder import (
    CHECKPOINT,
    LAST,
    REPLACED,
    UNTRAINED,
    clear_run,
    config_of,
    guard,
    holds_a_run,
)
from agents.training.isolation import alone
from agents.training.logs import Row, plot_curve, summary, write_logs
from agents.training.settings import TrainSettings
from agents.training.trainer import Trainer
from agents.training.validation import validate
from star_env.channels.episodes import file_episodes
from star_env.plumbing import checks, user_code
from star_env.plumbing.files import PathLike, write_json

_FROM_BAD_SETTINGS = TypeError, ArithmeticError, AssertionError, LookupError, UnboundLocalError


class _Run:
    """A trainer, its history, and the folder that holds both."""

    def __init__(self, settings: TrainSettings, folder: Path, resume: bool) -> None:
        self._settings = settings
        self._folder = folder
        path = folder / CHECKPOINT
        stored = read_checkpoint(path, settings) if resume and path.exists() else None
        self._tuned = stored.tuned if stored else tuned_to_budget(settings)
        self.trainer: Trainer = resolve_name(settings.record.trainer)(settings, self._tuned)
        self.history: list[Row] = stored.history if stored else []
        self._marks = settings.marks()
        self._started = time.thread_time()
        if stored:
            self.trainer.load_state_dict(stored.trainer)
            self._started -= self.history[-1]["cpu_seconds"]

    def begin(self) -> range:
        """Returns the iterations that are left."""
        if self.history:
            self._publish()
            best = Saved.read(self._folder / AGENT_FILE)
            budget = {"budget": self._settings.steps}  # It may have been raised.
            replace(best, training=best.training | budget).write(self._folder / AGENT_FILE)
        else:
            self.record(0, {})
        done = int(self.history[-1]["steps"]) // self.trainer.steps_per_iteration
        return range(done, self.trainer.iterations)

    def due(self, iterations: int) -> bool:
        """Whether to validate after so many iterations."""
        assert self._settings.validations
        interval = math.ceil(self.trainer.iterations / self._settings.validations)
        return iterations % interval == 0 or iterations == self.trainer.iterations

    def record(self, iterations: int, figures: Row) -> None:
        settings = self._settings
        scores = validate(
            as_agent(self._snapshot({}), **settings.record.validation_options),
            settings.validation_scenario,
            settings.validation_episodes,
            settings.wrapper,
        )
        spent = {
            "steps": iterations * self.trainer.steps_per_iteration,
            "cpu_seconds": time.thread_time() - self._started,
        }
        self.history.append(spent | scores | figures)
        checkpoint = Checkpoint(self._tuned, self.history, self.trainer.state_dict())
        write_checkpoint(self._folder / CHECKPOINT, settings, checkpoint)
        self._publish()

    def _snapshot(self, progress: Row) -> Saved:
        settings = self._settings
        used = {"hyperparameters": self._tuned | dict(settings.hyperparameters)}
        training = settings.about() | used | progress
        network, weights = self.trainer.export()
        return Saved(settings.scenario, network, weights, training, self._marks)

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


def _warn_of_doubtful_settings(settings: TrainSettings, trainer: Trainer) -> None:
    assert settings.steps
    steps = trainer.iterations * trainer.steps_per_iteration
    if steps > settings.steps * (1 + UNREMARKED_EXCESS):
        fewer = " For shorter ones, lower n_envs." * ("n_envs" in settings.hyperparameters)
        checks.ignored(
            f"steps={settings.steps:,} becomes {steps:,}, since {settings.name} trains in "
            f"iterations of {trainer.steps_per_iteration:,}.{fewer}"
        )
    if settings.split and {*settings.split.training} & {*settings.split.validation}:
        checks.ignored(
            "Validation plays episodes of the channel file that training plays too, so its returns "
            "flatter the agent. Hold some out; a file needs at least 3 for that."
        )


def rehearse(settings: TrainSettings) -> None:
    """Raise whatever would stop the run early on. Some settings are used only by an update."""
    with alone(settings.seed):
        try:
            _Run(settings, Path(), resume=False).trainer.iteration(0)
        except _FROM_BAD_SETTINGS as error:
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

    `resume` goes on from the folder's checkpoint, to the same agent as an unbroken run. With more
    `steps` it trains a run further, at the learning rate that the longer run would have there.
    `references` become lines on the learning curve: for each name, its "return", "feasible" and
    "bound_ratio" on the validation episodes.

    Calls from several threads take turns, since the libraries share their random generators.
    """
    folder = Path(out)
    if settings.own:
        return train_own(settings, folder, resume, overwrite, progress, references)
    output = guard(folder, resume, overwrite)
    earlier = output.check()
    if resume and earlier and "score_on" not in earlier and settings.split:
        settings = _without_holding_out(settings)
    if overwrite and holds_a_run(folder):
        rehearse(settings)
    console = Console(stderr=True, quiet=not progress)
    bar = Progress(console=console, transient=True, disable=not console.is_terminal)
    with alone(settings.seed), user_code.frozen(user_code.snapshot()):
        run = _Run(settings, folder, resume)
        with output.claimed(), bar:
            if overwrite:
                clear_run(folder)
            # An unchanged config stays as it is, since a sweep knows a run of release 0.2 by it.
            if not (run.history and earlier and earlier["steps"] == settings.steps):
                write_json(folder / "config.json", config_of(settings))
            if left := run.begin():
                _warn_of_doubtful_settings(settings, run.trainer)
            try:
                for index in bar.track(left, description=settings.name):
                    figures = run.trainer.iteration(index)
                    if run.due(index + 1):
                        run.record(index + 1, figures)
                        console.print(summary(run.history[-1]), highlight=False)
            finally:
                plot_curve(folder, run.history, references or {})
            (folder / REPLACED).unlink(missing_ok=True)
    return load(folder / AGENT_FILE)


def _without_holding_out(settings: TrainSettings) -> TrainSettings:
    """A run that release 0.2 began on a channel file goes on with all its episodes."""
    every = file_episodes(settings.scenario.replace(channel_episodes=None))
    keywords = {**settings.keywords, "channel_episodes": every}
    return replace(settings, keywords=keywords, validate_on=every, score_on=every)
