"""Several training runs at once."""

from collections.abc import Mapping
from pathlib import Path

import agents
from agents.folder import clear_run, locked, refuse_existing
from agents.settings import TrainSettings
from star_bench.jobs import Job, Runner
from star_env.plumbing import checks


def _train(settings: TrainSettings, folder: Path) -> None:
    agents.train(settings, folder, resume=True, progress=False)


def train_all(
    runs: Mapping[Path, TrainSettings], runner: Runner, resume: bool, overwrite: bool = False
) -> None:
    """A cluster's workers must see the folders under the same paths.

    Each job resumes, so that one which moves to another worker goes on from its checkpoint.
    """
    checks.require("train", "torch", "stable_baselines3")
    for folder in runs:
        refuse_existing(folder, resume, overwrite)
    for folder in runs if overwrite else ():
        with locked(folder):
            clear_run(folder)
    jobs = [Job(_train, (settings, folder.resolve()), None) for folder, settings in runs.items()]
    runner.run("Training", jobs, None)
