"""The training loop: validate, keep the best agent, checkpoint, resume."""

import dataclasses
import json
import math
import pickle
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from rich.console import Console
from rich.progress import Progress

from agents.folder import CHECKPOINT, UNTRAINED, clear_run, locked, refuse_existing
from agents.loading import as_agent, load
from agents.logs import Row, plot_curve, write_logs
from agents.saved import AGENT_FILE, Agent, Saved
from agents.settings import TrainSettings, tuned
from agents.star_net.trainer import StarNetTrainer
from agents.stock import StockTrainer
from agents.trainer import Trainer
from star_env import VALIDATION_SEEDS, Scenario, StarAirFLVectorEnv
from star_env.files import PathLike, atomic, differences, parse_stamped, stamp, write_json
from star_env.scenario import run_config

CHECKPOINT_FORMAT = 1


def validate(agent: Agent, scenario: Scenario, episodes: int) -> Row:
    envs = StarAirFLVectorEnv(episodes, **scenario.keywords())
    agent.prepare(scenario)
    observations, infos = envs.reset(seed=VALIDATION_SEEDS[0])
    total = feasible = 0.0
    for _ in range(scenario.rounds):
        observations, rewards, _, _, infos = envs.step(agent(observations))
        total += rewards.mean()
        feasible += infos["feasible"].mean()
    return {
        "validation/return": float(total),
        "validation/feasible": float(feasible / scenario.rounds),
        "validation/bound_ratio": float(np.mean(infos["bound"] / infos["ideal_bound"])),
    }


def _config(settings: TrainSettings) -> dict[str, Any]:
    own = dataclasses.asdict(settings)
    del own["keywords"]
    return run_config(own, settings.scenario)


def _identity(settings: TrainSettings) -> dict[str, Any]:
    """What must not change when a run is resumed."""
    config = _config(settings)
    return {name: config[name] for name in vars(settings).keys() - {"env", "keywords"}} | config[
        "scenario"
    ]


def _read_checkpoint(path: Path, settings: TrainSettings) -> tuple[dict[str, Any], dict[str, Any]]:
    try:
        stored = torch.load(path, weights_only=True)
        text, state = stored["about"], stored["trainer"]
    except (RuntimeError, pickle.UnpicklingError, EOFError, OSError, LookupError, TypeError):
        raise ValueError(
            f"{path} is damaged or is no checkpoint. Train into another folder."
        ) from None
    about = parse_stamped(text, path, "checkpoint", CHECKPOINT_FORMAT)
    now = _identity(settings)
    if changed := differences(about["settings"], {name: now[name] for name in about["settings"]}):
        raise ValueError(f"Cannot resume {path.parent}: {changed}. Repeat the run's own settings.")
    return about, state


class _Run:
    """A trainer, its history, and the folder that holds both."""

    def __init__(self, settings: TrainSettings, folder: Path) -> None:
        self._settings, self._folder = settings, folder
        self.trainer: Trainer = (
            StarNetTrainer if settings.algorithm == "star-net" else StockTrainer
        )(settings)
        self.history: list[Row] = []
        self._started = time.thread_time()

    def begin(self) -> None:
        if (self._folder / CHECKPOINT).exists():
            about, state = _read_checkpoint(self._folder / CHECKPOINT, self._settings)
            self.trainer.load_state_dict(state)
            self.history = about["history"]
            self._started -= self.history[-1]["cpu_seconds"]
            self._publish()
        else:
            write_json(self._folder / "config.json", _config(self._settings))
            self.record(0, {})

    def record(self, stints: int, figures: Row) -> None:
        settings = self._settings
        scores = validate(
            as_agent(self._snapshot({})), settings.scenario, settings.validation_episodes
        )
        spent = {
            "steps": stints * self.trainer.steps_per_stint,
            "cpu_seconds": time.thread_time() - self._started,
        }
        self.history.append(spent | scores | figures)
        about = stamp("checkpoint", CHECKPOINT_FORMAT) | {
            "settings": _identity(settings),
            "history": self.history,
        }
        with atomic(self._folder / CHECKPOINT) as scratch:
            torch.save({"about": json.dumps(about), "trainer": self.trainer.state_dict()}, scratch)
        self._publish()

    def _snapshot(self, progress: Row) -> Saved:
        settings = self._settings
        training = {name: getattr(settings, name) for name in ("algorithm", "seed", "start")}
        training["hyperparameters"] = tuned(settings.algorithm, settings.scenario.control) | dict(
            settings.hyperparameters
        )
        return Saved(
            settings.scenario,
            *self.trainer.export(),
            training | {"budget": settings.steps} | progress,
        )

    def _publish(self) -> None:
        """Write what follows from the checkpoint. Resuming repeats this, in case of a kill."""
        row = self.history[-1]
        saved = self._snapshot({name: row[name] for name in ("steps", "validation/return")})
        if row is max(self.history, key=lambda one: one["validation/return"]):
            saved.write(self._folder / AGENT_FILE)
        if row["steps"] == 0:
            saved.write(self._folder / UNTRAINED)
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


def train(
    settings: TrainSettings,
    out: PathLike,
    *,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> Agent:
    """Train into the folder `out`, and return the agent that validated best.

    `resume` goes on from the folder's checkpoint, to the same agent as an unbroken run.
    """
    folder, console = Path(out), Console(stderr=True, quiet=not progress)
    refuse_existing(folder, resume, overwrite)
    with _one_thread():
        run = _Run(settings, folder)
        stints = run.trainer.stints
        with (
            locked(folder),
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
                plot_curve(folder, run.history)
    return load(folder / AGENT_FILE)


def _summary(row: Row) -> str:
    return (
        f"{row['steps']:>10,.0f} steps: return {row['validation/return']:.3f}, "
        f"{row['validation/feasible']:.1%} feasible, "
        f"bound ratio {row['validation/bound_ratio']:.3f}"
    )
