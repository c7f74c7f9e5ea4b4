"""Training agents and then scoring them, for a sweep, the suite and the leaderboard."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from agents.saved import AGENT_FILE
from agents.training.code_digests import system_digest
from agents.training.folder import changes, config_of, identity, located, spent
from agents.training.settings import (
    Episodes,
    Named,
    TrainSettings,
    checked_algorithm,
    checked_episodes,
    checked_hyperparameters,
    record_of,
    short_name,
)
from agents.wrapping import Wrapper
from star_bench.comparison import Comparison, run_all
from star_bench.policies import Source
from star_bench.results import Results, Row
from star_bench.run.fingerprints import of_source
from star_bench.run.jobs import Runner, digest
from star_bench.run.training_jobs import only_current, train_all
from star_env.channels.episodes import file_episodes
from star_env.controls import CONTROLS
from star_env.plumbing import checks
from star_env.scenario import DEFAULTS, own_code

Runs = Mapping[Path, TrainSettings]

_VALIDATIONS = 10


@dataclass(frozen=True)
class Training:
    """An agent that `sweep` trains for each point, or `suite` for each task.

    Attributes:
        algorithm: One of ours by name; or your own function `train(make_env, steps, seed)` that
            returns a policy, or its `FILE.py:name`.
        steps: Rounds to train on; by default the tuned budget.
        seeds: One agent is trained for each.
        control: The control to act through; by default the scenario's, or the algorithm's own.
        hyperparameters: Replacements for the tuned ones. Your own function gets them as keywords.
        validate_on: The episodes of a channel file on which to validate. All policies are scored
            on the keyword `channel_episodes`, and the agents train on the rest. By default 20%
            of the file are held out for each.
    """

    algorithm: Named = "ppo"
    steps: int | None = None
    seeds: Sequence[int] = (0,)
    control: str | None = None
    hyperparameters: Mapping[str, Any] = field(default_factory=dict)
    validate_on: Episodes = None

    def __post_init__(self) -> None:
        seeds = checks.wholes("seed", self.seeds, 0, 2**32 - 1)
        if not checks.is_list(self.seeds) or not 0 < len(seeds) == len({*seeds}):
            raise ValueError(f"seeds must list each training seed once, unlike {self.seeds!r}.")
        checked = {
            "algorithm": checked_algorithm(self.algorithm),
            "seeds": tuple(seeds),
            "hyperparameters": checked_hyperparameters(self.hyperparameters),
            "validate_on": checked_episodes("validate_on", self.validate_on),
        }
        if self.steps is not None:
            checked["steps"] = checks.whole("steps", self.steps, 1, 10**12)
        if self.control is not None:
            checked["control"] = checks.choice("control", self.control, CONTROLS)
        support = record_of(checked["algorithm"]).support
        own = support.control
        if own and checked.get("control", own) not in (own, *support.further_controls):
            checks.ignored(f"{self.name} acts through control={own!r}. Omit {self.control!r}.")
            checked["control"] = own
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def name(self) -> str:
        """What rows and titles call it."""
        return short_name(self.algorithm)

    def config(self) -> dict[str, Any]:
        """The settings as JSON."""
        config = vars(self) | {"algorithm": located(self.algorithm)}
        if self.validate_on is None:
            del config["validate_on"]
        return config


def planned_runs(
    training: Training, env: str, keywords: Mapping[str, Any], wrapper: Wrapper | None, home: Path
) -> dict[Path, TrainSettings]:
    """A folder under `home` for each seed. Its name follows from the settings, so it can resume."""
    record = record_of(training.algorithm)
    own = dict(keywords)
    if control := training.control or record.support.control:
        own["control"] = control
    scored = own.pop("channel_episodes", None)
    settings = TrainSettings(
        env=env,
        keywords=own,
        algorithm=training.algorithm,
        steps=training.steps,
        validations=min(record.validations, _VALIDATIONS),
        hyperparameters=training.hyperparameters,
        wrapper=wrapper,
        validate_on=training.validate_on,
    )
    if scored is not None:
        scoring = settings.scenario.replace(channel_episodes=scored)
        settings = replace(settings, score_on=file_episodes(scoring))
    seeded = [replace(settings, seed=seed) for seed in training.seeds]
    return {_folder(one, home): one for one in seeded}


def scoring_keywords(runs: Runs) -> dict[str, Any]:
    """What keeps a comparison with these agents to the episodes that they have not seen."""
    split = next((settings.split for settings in runs.values()), None)
    return {"channel_episodes": split.scoring} if split else {}


def _folder(settings: TrainSettings, home: Path) -> Path:
    """Named by the settings, and by the user's files and code in them. An edit makes a new run."""
    scenario = settings.scenario
    code = [settings.own and settings.algorithm, settings.wrapper, *own_code(scenario).values()]
    sources = [of_source(source) for source in (scenario.channel_file, *code) if source]
    if system := system_digest(scenario):
        sources.append(system)
    # Without the defaults, so that the name outlasts new keywords.
    given = identity(config_of(settings)).items()
    chosen = {name: value for name, value in given if value != DEFAULTS.get(name)}
    folder = home / f"{settings.slug}-{digest([chosen, sources])[:10]}-seed-{settings.seed}"
    if folder.exists() or settings.split:
        return folder
    released = home.glob(f"{settings.slug}-*-seed-{settings.seed}")
    return next((one for one in sorted(released) if _is_released_run(one, settings)), folder)


def _is_released_run(folder: Path, settings: TrainSettings) -> bool:
    """Release 0.2 named its folders otherwise, and its configs have no `score_on`."""
    try:
        config = json.loads((folder / "config.json").read_bytes())
        return "score_on" not in config and not changes(identity(config), settings)
    except (OSError, ValueError, LookupError):
        return False


class Trained(NamedTuple):
    """One of the agents that a run writes into its folder."""

    folder: Path
    settings: TrainSettings
    file: str

    @property
    def spec(self) -> str:
        return "code:" * self.settings.own + str(self.folder / self.file)


def agents_of(runs: Runs, name: str, file: str = AGENT_FILE) -> dict[str, Trained]:
    """A row for each run that writes this file. "{seed}" in `name` stands for its seed."""
    return {
        name.replace("{seed}", str(settings.seed)): Trained(folder, settings, file)
        for folder, settings in runs.items()
        if file == AGENT_FILE or not settings.own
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
    overwrite: bool = False,
    tolerant: bool = True,
) -> list[Results]:
    """Each trial's results. A run that fails gets a row of failures, unless not `tolerant`.

    Runs go on from their checkpoints, and trials may share them. Those with a user's code do so
    only on `runner.resume`. The others would train to the same agents, so `overwrite` keeps them.
    """
    runner.drop_uncertain(store)
    runs = {one.folder: one.settings for trial in trials for one in trial.agents.values()}
    with only_current(runs, runner, overwrite):
        failures = train_all(runs, runner, resume=True) if runs else {}
        if failures and not tolerant:
            raise ValueError(next(iter(failures.values())))
        comparisons = [trial.prepare(_sources(trial, failures)) for trial in trials]
        played = run_all(label, comparisons, runner, store, tolerant)
    return [
        replace(results, rows=[_with_training(row, trial, failures) for row in results.rows])
        for results, trial in zip(played, trials, strict=True)
    ]


def _sources(trial: Trial, failures: Mapping[Path, str]) -> dict[str, Source]:
    """`zero` keeps the place of an agent that failed."""
    agents = trial.agents.items()
    return {name: "zero" if one.folder in failures else one.spec for name, one in agents}


def _with_training(row: Row, trial: Trial, failures: Mapping[Path, str]) -> Row:
    if (agent := trial.agents.get(row.name)) is None:
        return row
    if agent.folder not in failures:
        return replace(row, training=row.training | {"cpu_seconds": round(spent(agent.folder))})
    settings = agent.settings
    metrics = {name: [math.nan] * len(values) for name, values in row.metrics.items()}
    failure = f"Training with seed {settings.seed}: {failures[agent.folder]}"
    return Row(
        row.name, settings.scenario.control, settings.name, True, metrics, failures=[failure]
    )
