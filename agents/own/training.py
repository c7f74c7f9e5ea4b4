"""Running a user's algorithm, and keeping the best policy that it reports or returns."""

import time
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from rich.console import Console

from agents.loading import load
from agents.own.agent import StoredPolicy
from agents.own.envs import EnvMaker
from agents.own.export import Exporter, FromSpec, named_in_errors
from agents.own.leftovers import noting_changes, undo_last_run
from agents.saved import AGENT_FILE, Agent, Saved
from agents.training.folder import (
    LAST,
    REPLACED,
    UNFINISHED,
    UNTRAINED,
    check_same_run,
    clear_run,
    config_of,
    guard,
    holds_a_run,
    identity,
    move_run,
)
from agents.training.isolation import alone, seeded
from agents.training.logs import Row, plot_curve, summary, write_logs
from agents.training.settings import TrainSettings
from agents.training.validation import validate
from star_env.plumbing import checks, user_code
from star_env.plumbing.files import write_json

_SUCCESSOR = "successor"  # The subfolder of a run that will replace the folder's own.


class _Run:
    """A user's function, the validations of its policies, and the folder that holds them."""

    def __init__(
        self, settings: TrainSettings, folder: Path, from_spec: FromSpec, progress: bool
    ) -> None:
        assert settings.steps
        self._settings = settings
        self._folder = folder
        self._maker = EnvMaker(settings.scenario, settings.wrapper, settings.steps, settings.seed)
        self._export = Exporter(settings, self._maker, from_spec)
        self._console = Console(stderr=True, quiet=not progress)
        self._history: list[Row] = []
        self._started = time.thread_time()

    def train(self, references: Mapping[str, Row]) -> None:
        settings = self._settings
        keywords = {"report": self.report} if settings.takes_report else {}
        keywords |= settings.hyperparameters
        try:
            with named_in_errors(settings.name, "failed"):
                policy = settings.function()(self._maker, settings.steps, settings.seed, **keywords)
            self._finish(policy)
        except ValueError as error:
            if not (self._history and (best := self._folder / AGENT_FILE).exists()):
                raise
            cause = str(error).removesuffix(".")
            raise ValueError(f"{cause}. The best policy that it reported is {best}.") from error
        finally:
            if len(self._history) > 1:
                plot_curve(self._folder, self._history, references)
        (self._folder / UNFINISHED).unlink()

    def report(self, policy: Any) -> float:
        """Validate the policy, add it to the curve and keep it if it is the best.

        Returns its mean return. A copy plays, so that training goes on as if nothing had happened.
        """
        saved, row = self._validated(policy)
        self._record(saved, row)
        saved.write(self._folder / LAST)
        if not row["steps"]:
            saved.write(self._folder / UNTRAINED)
        self._console.print(summary(row), highlight=False)
        return row["validation/return"]

    def _finish(self, policy: Any) -> None:
        name = self._settings.name
        if policy is None and not self._history:
            raise ValueError(f"{name} returned no policy. End it with `return policy`.")
        if policy is not None:
            saved, row = self._validated(policy)
            if not self._history:
                self._record(saved, row)
            else:
                saved.write(self._folder / LAST)
                just_reported = row == self._history[-1] | {"cpu_seconds": row["cpu_seconds"]}
                if not just_reported:
                    self._record(saved, row)
                    self._console.print(summary(row), highlight=False)
        if not self._maker.spent:
            checks.ignored(
                f"{name} played no step through make_env, so it counts as untrained. "
                "Only make_env's environments keep the evaluation episodes apart."
            )

    def _validated(self, policy: Any) -> tuple[Saved, Row]:
        settings = self._settings
        spent = {"steps": self._maker.spent, "cpu_seconds": time.thread_time() - self._started}
        with seeded(settings.seed):
            saved = self._export(policy)
            with named_in_errors(settings.name, "returned a policy that cannot play"):
                agent = StoredPolicy(saved)
                scenario = agent.adapt(settings.validation_scenario)
                scores = validate(agent, scenario, settings.validation_episodes, settings.wrapper)
        training = saved.training | {"validation/return": scores["validation/return"]}
        return replace(saved, training=training), spent | scores

    def _record(self, saved: Saved, row: Row) -> None:
        if not self._history:
            clear_run(self._folder)
            write_json(self._folder / "config.json", config_of(self._settings))
            (self._folder / UNFINISHED).touch()
        if all(row["validation/return"] > one["validation/return"] for one in self._history):
            saved.write(self._folder / AGENT_FILE)
        self._history.append(row)
        write_logs(self._folder, self._history)


def train_own(
    settings: TrainSettings,
    folder: Path,
    resume: bool,
    overwrite: bool,
    progress: bool = True,
    references: Mapping[str, Row] | None = None,
    from_spec: FromSpec = load,
) -> Agent:
    """A run that has ended is kept on `resume`, and any other starts again.

    An old run is deleted only once the new one has been written whole.
    """
    with guard(folder, resume, overwrite).claimed() as earlier, alone(settings.seed):
        finished = (folder / AGENT_FILE).exists() and not (folder / UNFINISHED).exists()
        if resume and earlier and finished:
            check_same_run(folder, identity(earlier), settings)
            return load(folder, trust=True)
        if from_file := user_code.names_file(settings.algorithm):
            user_code.forget()  # The file runs again, so its globals start afresh.
        function = settings.function()
        undo_last_run(function)
        target = folder / _SUCCESSOR if holds_a_run(folder) else folder
        unedited = user_code.frozen(user_code.snapshot())
        with unedited, nullcontext() if from_file else noting_changes(function):
            _Run(settings, target, from_spec, progress).train(references or {})
        if target != folder:
            move_run(target, folder)
            (folder / REPLACED).unlink(missing_ok=True)
    return load(folder, trust=True)
