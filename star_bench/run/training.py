"""Training agents, several at once, and then scoring them."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import agents
from agents.catalogue import ALGORITHMS
from agents.saved import AGENT_FILE
from agents.training.folder import CHECKPOINT, clear_run, guard, holds_a_run, spent
from agents.training.settings import TrainSettings
from agents.wrapping import Wrapper
from star_bench.comparison import Comparison, Source, check_portable, run_all
from star_bench.results import Results
from star_bench.run.fingerprints import of_source
from star_bench.run.jobs import Job, Runner, digest
from star_env.controls import CONTROLS
from star_env.plumbing import checks
from star_env.plumbing.files import locked
from star_env.scenario import own_code

References = Mapping[str, dict[str, float]]
Runs = Mapping[Path, TrainSettings]


@dataclass(frozen=True)
class Training:
    """An agent that `sweep` trains for each point, or `suite` for each task.

    Attributes:
        algorithm: As in `agents.TrainSettings`.
        steps: Rounds to train on; by default the tuned budget.
        seeds: One agent is trained for each.
        control: The control to act through; by default the scenario's, or the algorithm's own.
        hyperparameters: Replacements for the tuned arguments of an SB3 algorithm.
    """

    algorithm: str = "ppo"
    steps: int | None = None
    seeds: Sequence[int] = (0,)
    control: str | None = None
    hyperparameters: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "algorithm", checks.choice("algorithm", self.algorithm, ALGORITHMS)
        )
        if not checks.is_list(self.seeds) or not 0 < len(self.seeds) == len({*self.seeds}):
            raise ValueError(f"seeds must list each training seed once, unlike {self.seeds!r}.")
        for seed in self.seeds:
            checks.whole("seed", seed, 0, 2**32 - 1)
        if self.steps is not None:
            checks.whole("steps", self.steps, 1, 10**12)
        if self.control is not None:
            checks.choice("control", self.control, CONTROLS)

    @property
    def name(self) -> str:
        """What rows and titles call it."""
        return self.algorithm

    def config(self) -> dict[str, Any]:
        """The settings as JSON."""
        return asdict(self)


def planned_runs(
    training: Training, env: str, keywords: Mapping[str, Any], wrapper: Wrapper | None, home: Path
) -> dict[Path, TrainSettings]:
    """A folder under `home` for each seed. Its name follows from the settings, so it can resume."""
    control = training.control or ALGORITHMS[training.algorithm].support.control
    runs = {}
    for seed in training.seeds:
        settings = TrainSettings(
            env=env,
            keywords={**keywords, **({"control": control} if control else {})},
            algorithm=training.algorithm,
            steps=training.steps,
            seed=seed,
            validations=10,
            hyperparameters=training.hyperparameters,
            wrapper=wrapper,
        )
        runs[home / f"{settings.algorithm}-{digest(_sources(settings))[:10]}-seed-{seed}"] = (
            settings
        )
    return runs


def _sources(settings: TrainSettings) -> list[Any]:
    """The settings, and the user's files and code that they name. An edit makes a new run."""
    scenario, wrapper = settings.scenario, settings.wrapper
    own = [scenario.channel_file, *own_code(scenario).values(), wrapper]
    plain = {
        name: value for name, value in vars(settings).items() if name not in ("keywords", "wrapper")
    }
    return [plain, scenario.keywords(), [of_source(source) for source in own if source]]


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


def _clear(runs: Runs, runner: Runner) -> None:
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
    rehearse(settings)
    with ExitStack() as locks:
        for folder in old:
            locks.enter_context(locked(folder))
        for folder in old:
            clear_run(folder)


def train_all(
    runs: Runs,
    runner: Runner,
    resume: bool,
    overwrite: bool = False,
    references: References | None = None,
) -> None:
    """A cluster's workers must see the folders under the same paths.

    Each job resumes, so that one which moves to another worker goes on from its checkpoint.
    """
    checks.require("train", "torch", "stable_baselines3")
    for folder, settings in runs.items():
        check_portable(settings.scenario, runner)
        guard(folder, resume, overwrite).check()
    if overwrite:
        _clear(runs, runner)
    jobs = [Job(_train, (one, folder.resolve(), references), None) for folder, one in runs.items()]
    runner.run("Training", jobs, None)


class Trained(NamedTuple):
    """One of the agents that a run writes into its folder."""

    folder: Path
    settings: TrainSettings
    file: str


def agents_of(runs: Runs, name: str, file: str = AGENT_FILE) -> dict[str, Trained]:
    """A row for each run. "{seed}" in `name` stands for its seed."""
    return {
        name.replace("{seed}", str(settings.seed)): Trained(folder, settings, file)
        for folder, settings in runs.items()
    }


class Trial(NamedTuple):
    """Agents to train, by the names of their rows, and how to make a comparison with them."""

    agents: Mapping[str, Trained]
    prepare: Callable[[dict[str, Source]], Comparison]


def train_and_score(
    label: str,
    trials: Sequence[Trial],
    runner: Runner,
    store: Path | None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    tolerant: bool = True,
) -> list[Results]:
    """Each trial's results. Runs go on from their checkpoints, and trials may share them."""
    if runs := {one.folder: one.settings for trial in trials for one in trial.agents.values()}:
        train_all(runs, runner, resume=True)
    comparisons = [
        trial.prepare({name: str(one.folder / one.file) for name, one in trial.agents.items()})
        for trial in trials
    ]
    played = run_all(label, comparisons, runner, store, tolerant)
    return [_timed(results, trial) for results, trial in zip(played, trials, strict=True)]


def _timed(results: Results, trial: Trial) -> Results:
    rows = [
        replace(row, training=row.training | {"cpu_seconds": round(spent(one.folder))})
        if (one := trial.agents.get(row.name))
        else row
        for row in results.rows
    ]
    return replace(results, rows=rows)
