"""Several training runs at once, and which of the earlier ones they may go on from."""

import os
import shutil
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import agents
from agents.own.leftovers import undo_last_run
from agents.own.pickling import copied
from agents.saved import AGENT_FILE
from agents.training.folder import CHECKPOINT, clear_run, guard, holds_a_run, set_agent_aside
from agents.training.settings import TrainSettings
from star_bench.comparison import check_portable
from star_bench.policies import as_policy
from star_bench.run.jobs import Job, Runner
from star_env.plumbing import checks
from star_env.plumbing.causes import cause_of, from_users_code
from star_env.plumbing.locks import locked
from star_env.scenario import own_code

References = Mapping[str, dict[str, float]]

_UNSCORED = ".unscored"


def train_one(
    settings: TrainSettings, folder: Path, resume: bool, overwrite: bool, **shown: Any
) -> None:
    """`agents.train`, but a user's algorithm may return any spec."""
    checks.require("train", "torch", "stable_baselines3", "tensorboard")
    if settings.own:
        from agents.own.training import train_own  # It imports torch.

        train_own(settings, folder, resume, overwrite, from_spec=as_policy, **shown)
    else:
        agents.train(settings, folder, resume=resume, overwrite=overwrite, **shown)


def _job(
    settings: TrainSettings, folder: Path, references: References | None, one_of_many: bool
) -> dict[str, Any]:
    """The folder has been checked, and cleared if need be. A worker's warnings come back too."""
    if one_of_many and callable(settings.algorithm):
        with suppress(Exception):  # What cannot be pickled can still run in this process.
            settings = copied(settings)  # Each run then has a script's globals to itself.
    begun = (folder / (AGENT_FILE if settings.own else CHECKPOINT)).exists()
    with warnings.catch_warnings(record=True) as caught:
        try:
            train_one(settings, folder, begun, not begun, progress=False, references=references)
        except (ValueError, ArithmeticError) as error:
            if os.environ.get("STAR_AIRFL_DEBUG"):
                raise
            cause = cause_of(error) if from_users_code(error) else str(error)
            return {"failure": " ".join(cause.split())}
    return {
        "warnings": [(str(one.message), one.category is checks.IgnoredSetting) for one in caught]
    }


def _clear(runs: Mapping[Path, TrainSettings], runner: Runner) -> None:
    """Delete the old runs, once all the new ones are known to start."""
    old = [folder for folder in runs if holds_a_run(folder)]
    if not old:
        return
    from agents.training.loop import rehearse  # It imports torch, which else only the workers need.

    settings = runs[old[0]]  # The runs of one command differ in their seeds alone.
    for folder in old:
        if settings.start and Path(settings.start).resolve().is_relative_to(folder.resolve()):
            raise ValueError(
                f"The runs start from {folder}, so it must stay. Choose another --out."
            )
    runner.check_reachable()
    if not settings.own:
        rehearse(settings)
    with ExitStack() as locks:
        for folder in old:
            locks.enter_context(locked(folder))
        for folder in old:
            if settings.own:  # A user's function cannot be tried for a moment.
                set_agent_aside(folder)
            else:
                clear_run(folder)


def train_all(
    runs: Mapping[Path, TrainSettings],
    runner: Runner,
    resume: bool,
    overwrite: bool = False,
    references: References | None = None,
) -> dict[Path, str]:
    """Returns why each run that failed did so. If all fail, it raises.

    A cluster's workers must see the folders under the same paths. Each job resumes, so that one
    which moves to another worker goes on from its checkpoint.
    """
    checks.require("train", "torch", "stable_baselines3")
    for folder, settings in runs.items():
        check_portable(settings.scenario, runner)
        guard(folder, resume, overwrite).check()
    if overwrite:
        _clear(runs, runner)
    if callable(algorithm := next(iter(runs.values())).algorithm):
        undo_last_run(algorithm)  # Before the jobs copy its globals.
    jobs = [
        Job(_job, (settings, folder.resolve(), references, len(runs) > 1), None)
        for folder, settings in runs.items()
    ]
    outcomes = dict(zip(runs, runner.run("Training", jobs, None), strict=True))
    told = dict(warning for one in outcomes.values() for warning in one.get("warnings", []))
    for message, ignored in told.items():
        warnings.warn(message, checks.IgnoredSetting if ignored else RuntimeWarning, stacklevel=2)
    failures = {folder: one["failure"] for folder, one in outcomes.items() if "failure" in one}
    if len(failures) == len(runs):
        raise ValueError(next(iter(failures.values())))
    return failures


def _runs_own_code(settings: TrainSettings) -> bool:
    return bool(settings.own or settings.wrapper or own_code(settings.scenario))


@contextmanager
def only_current(
    runs: Mapping[Path, TrainSettings], runner: Runner, overwrite: bool
) -> Iterator[None]:
    """Set aside the agents that a user's code trained, unless the user vouches for it by `resume`.

    Such code may read anything, so we cannot know that it is as it was. The block is the whole
    command's work. If that is interrupted, the next command must be told which it is to be.
    """
    unsure = [folder for folder, settings in runs.items() if _runs_own_code(settings)]
    old = [] if runner.resume else list(filter(holds_a_run, unsure))
    if old and not overwrite and any((folder / _UNSCORED).exists() for folder in unsure):
        raise FileExistsError(
            f"{old[0].parent} holds agents of an interrupted run with your own code. If that has "
            "not changed, go on with --resume. Else train them again with --overwrite."
        )
    if old:
        runner.check_reachable()
    for folder in old:
        with locked(folder):  # Only to see that no run is writing there.
            aside = folder.parent / "replaced" / folder.name
        shutil.rmtree(aside, ignore_errors=True)
        aside.parent.mkdir(exist_ok=True)
        folder.rename(aside)
    if old and not overwrite:
        checks.ignored(
            f"Your code may have changed, so its agents are trained again. The old ones are now in "
            f"{aside.parent}. To keep agents, pass --resume."
        )
    for folder in unsure:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _UNSCORED).touch()
    yield
    for folder in unsure:
        (folder / _UNSCORED).unlink(missing_ok=True)
