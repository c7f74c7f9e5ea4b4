"""Several training runs at once."""

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path

import agents
from agents.folder import CHECKPOINT, clear_run, holds_a_run, refuse_existing
from agents.settings import TrainSettings
from star_bench.jobs import Job, Runner
from star_env.plumbing import checks
from star_env.plumbing.files import locked

References = Mapping[str, dict[str, float]]


def _train(settings: TrainSettings, folder: Path, references: References | None) -> None:
    started = (folder / CHECKPOINT).exists()  # The folder has been checked, and cleared if need be.
    agents.train(
        settings,
        folder,
        resume=started,
        overwrite=not started,
        progress=False,
        references=references,
    )


def _clear(runs: Mapping[Path, TrainSettings], runner: Runner) -> None:
    """Delete the old runs, once all the new ones are known to start."""
    old = [folder for folder in runs if holds_a_run(folder)]
    if not old:
        return
    from agents.training import rehearse  # It imports torch, which else only the workers need.

    settings = runs[old[0]]  # The runs of one command differ in their seeds alone.
    for folder in old:
        if settings.start and Path(settings.start).resolve().is_relative_to(folder.resolve()):
            raise ValueError(
                f"The runs start from {folder}, so it must stay. Choose another --out."
            )
    runner.check_reachable()
    rehearse(settings)
    with ExitStack() as locks:
        for folder in old:
            locks.enter_context(locked(folder))
        for folder in old:
            clear_run(folder)


def train_all(
    runs: Mapping[Path, TrainSettings],
    runner: Runner,
    resume: bool,
    overwrite: bool = False,
    references: References | None = None,
) -> None:
    """A cluster's workers must see the folders under the same paths.

    Each job resumes, so that one which moves to another worker goes on from its checkpoint.
    """
    checks.require("train", "torch", "stable_baselines3")
    for folder in runs:
        refuse_existing(folder, resume, overwrite)
    if overwrite:
        _clear(runs, runner)
    jobs = [Job(_train, (one, folder.resolve(), references), None) for folder, one in runs.items()]
    runner.run("Training", jobs, None)
