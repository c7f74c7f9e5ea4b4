"""What to train."""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from agents.algorithm import Algorithm
from agents.catalogue import ALGORITHMS
from agents.own.record import OWN_ALGORITHM
from agents.training.code_digests import code_digests
from agents.training.held_out import Split, split_file, training_marks
from agents.wrapping import Wrapper, checked_wrapper, name_of
from star_env import Scenario, scenario_of
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array
from star_env.plumbing.causes import cause_of
from star_env.plumbing.user_code import function_of, names_code

Named = str | Callable[..., Any]
"""A name in the catalogue; or a user's `train(make_env, steps, seed)`, or its `FILE.py:name`."""

Episodes = Sequence[int] | None


def checked_algorithm(algorithm: object) -> Any:
    if callable(algorithm) or names_code(algorithm):
        return algorithm
    if str(algorithm).endswith(".py"):
        raise ValueError(f"Name the function too, as {algorithm}:train.")
    return checks.choice("algorithm", algorithm, ALGORITHMS)


def record_of(algorithm: Named) -> Algorithm:
    return ALGORITHMS.get(algorithm, OWN_ALGORITHM) if isinstance(algorithm, str) else OWN_ALGORITHM


def short_name(algorithm: Named) -> str:
    if isinstance(algorithm, str):
        return algorithm
    return str(name_of(algorithm)).rpartition(":")[2].rpartition(".")[2]


def checked_hyperparameters(values: Mapping[str, Any]) -> Any:
    if not isinstance(values, Mapping):
        raise ValueError(f"hyperparameters must hold keys with values, not {values!r}.")
    return checks.json_value("hyperparameters", values)


def checked_episodes(name: str, episodes: Episodes) -> list[int] | None:
    if episodes is None:
        return None
    if not (numbers := checks.wholes(name, episodes, 0, 2**31)):
        raise ValueError(f"{name} needs at least one episode of the channel file.")
    return sorted({*numbers})


@dataclass(frozen=True, kw_only=True)
class TrainSettings:
    """One training run. The same settings give the same agent.

    Attributes:
        env: An environment id; by default StarAirFL-Power-v0, or the algorithm's own.
        keywords: Scenario keywords that change it.
        algorithm: One of those that `star-airfl list` shows; or your own function
            `train(make_env, steps, seed)` that returns a policy, or its `FILE.py:name`. With a
            parameter `report`, it can call `report(policy)` to validate and checkpoint a policy.
        steps: Rounds to train on; by default the tuned budget. A small one takes fewer
            environments, and where whole rollouts still exceed it by 5%, a warning says so.
        seed: Decides the first weights and the training episodes.
        start: The saved or shipped star-net from which to go on.
        validations: How often to validate, log and checkpoint; for most algorithms 20 times.
        validation_episodes: How many of the validation seeds to play each time.
        hyperparameters: Replacements for the algorithm's tuned ones. Your own function gets them
            as keywords.
        wrapper: A function of an environment, or its `FILE.py:name`, to train and validate behind.
        validate_on: The episodes of a channel file on which to validate.
        score_on: Those to keep for scoring. Training takes the keyword `channel_episodes`. The
            parts that are not given share the rest, by default as 60%, 20% and 20%.
    """

    env: str = ""
    keywords: Mapping[str, Any] = field(default_factory=dict)
    algorithm: Named = "ppo"
    steps: int | None = None
    seed: int = 0
    start: str | None = None
    validations: int | None = None
    validation_episodes: int = 20
    hyperparameters: Mapping[str, Any] = field(default_factory=dict)
    wrapper: Wrapper | None = None
    validate_on: Episodes = None
    score_on: Episodes = None

    def __post_init__(self) -> None:
        self._set(algorithm=checked_algorithm(self.algorithm))
        self._set(env=self.env or self.record.env, keywords=checks.plain(self.keywords))
        for name in ("validate_on", "score_on"):
            self._set(**{name: checked_episodes(name, getattr(self, name))})
        steps = self.record.budget(self.scenario) if self.steps is None else self.steps
        validations = self.record.validations if self.validations is None else self.validations
        self._set(
            wrapper=checked_wrapper(self.wrapper),
            hyperparameters=checked_hyperparameters(self.hyperparameters),
            steps=checks.whole("steps", steps, 1, 10**12),
            seed=checks.whole("seed", self.seed, 0, 2**32 - 1),
            validations=checks.whole("validations", validations, 1, 100_000),
            validation_episodes=checks.whole(
                "validation_episodes", self.validation_episodes, 1, 100
            ),
            start=checks.json_value("start", self.start) or self.record.default_start,
        )
        if not self.own:  # A user's function gets its names as they were typed.
            tuned = self.hyperparameters.items()
            self._set(hyperparameters={key.lower().replace("-", "_"): own for key, own in tuned})
        self._check_fit()

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _check_fit(self) -> None:
        name = self.name
        self.record.support.check(self.scenario)
        if self.scenario.control == "discrete" and not self.record.discrete_actions:
            raise ValueError(f"{name} needs continuous actions. Use ppo, or another control.")
        if self.start and not self.record.takes_start:
            raise ValueError(f"{name} takes no start. To continue a run, resume it.")
        if self.own:
            self.function()
            if self.validations != 1:
                checks.ignored(f"{name} is validated when it reports or returns. Omit validations.")
        if self.record.uses_sb3 or self.own:
            return
        if self.wrapper:
            raise ValueError(f"{name} takes no wrapper. Use an SB3 algorithm, such as ppo.")
        tuned = self.record.tuned(self.scenario)
        for unknown in self.hyperparameters.keys() - tuned.keys():
            if not tuned:
                raise ValueError(f"{name} takes no hyperparameters. Omit {unknown}.")
            raise checks.unknown("hyperparameter", unknown, tuned)

    @property
    def record(self) -> Algorithm:
        return record_of(self.algorithm)

    @property
    def own(self) -> bool:
        """Whether the algorithm is a user's."""
        return self.record is OWN_ALGORITHM

    @property
    def name(self) -> str:
        return short_name(self.algorithm)

    @property
    def slug(self) -> str:
        """The name, fit for a folder."""
        return re.sub(r"\W+", "-", Path(self.name).name).strip("-")

    def function(self) -> Callable[..., Any]:
        """The user's algorithm."""
        function = self.algorithm
        if isinstance(function, str):
            try:
                function = function_of(function)
            except (ValueError, OSError):
                raise
            except Exception as error:
                raise ValueError(f"{self.name} cannot be loaded: {cause_of(error)}") from error
        arguments = "make_env", "steps", "seed"
        signature = inspect.signature(function)
        keywords = dict.fromkeys(signature.parameters.keys() & {"report"} | {*self.hyperparameters})
        try:
            signature.bind(*arguments, **keywords)
        except TypeError as error:
            wanted = ", ".join([*arguments, *self.hyperparameters])
            raise ValueError(f"{self.name} must take ({wanted}), but: {error}.") from None
        return function

    @property
    def takes_report(self) -> bool:
        """Whether a user's algorithm is given `report`. A hyperparameter of that name wins."""
        parameters = inspect.signature(self.function()).parameters
        return "report" in parameters and "report" not in self.hyperparameters

    @cached_property
    def split(self) -> Split | None:
        """The parts of the channel file, if there is one."""
        given = scenario_of(self.env, **self.keywords)
        if given.channel_file:
            return split_file(given, self.validate_on, self.score_on)
        if self.validate_on or self.score_on:
            raise ValueError("validate_on and score_on need a channel_file. Omit them.")
        return None

    @property
    def scenario(self) -> Scenario:
        """The one in which the agent trains. The algorithm's own control replaces an unfit id's."""
        given = scenario_of(self.env, **self.keywords)
        support = self.record.support
        is_the_ids = given.control == scenario_of(self.env).control
        if support.control and is_the_ids and given.control not in support.further_controls:
            given = given.replace(control=support.control)
        return given.replace(channel_episodes=self.split.training) if self.split else given

    @property
    def validation_scenario(self) -> Scenario:
        return self.scenario.replace(channel_episodes=self.split and self.split.validation)

    @property
    def code(self) -> dict[str, str]:
        """Digests of the user's files."""
        return code_digests(self.scenario, algorithm=self.algorithm, wrapper=self.wrapper)

    def marks(self) -> Array | None:
        """What tells the channel file's training episodes again, if there is a file."""
        return training_marks(self.scenario) if self.split else None

    def about(self) -> dict[str, Any]:
        """What a saved agent tells of its training."""
        about = {
            "algorithm": self.name,
            "seed": self.seed,
            "start": self.start,
            "hyperparameters": dict(self.hyperparameters),
            "budget": self.steps,
        }
        if self.wrapper:
            about["wrapper"] = name_of(self.wrapper)
        if self.code:
            about["code"] = self.code
        if self.split:
            about |= {"validate_on": self.split.validation, "score_on": self.split.scoring}
        return about
