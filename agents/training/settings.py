"""What to train."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from agents.algorithm import Algorithm
from agents.catalogue import ALGORITHMS
from agents.wrapping import Wrapper, checked_wrapper
from star_env import Scenario, scenario_of
from star_env.plumbing import checks


@dataclass(frozen=True, kw_only=True)
class TrainSettings:
    """One training run. The same settings give the same agent.

    Attributes:
        env: An environment id; by default StarAirFL-Power-v0, or the algorithm's own.
        keywords: Scenario keywords that change it.
        algorithm: One of those that `star-airfl list` shows.
        steps: Rounds to train on, rounded up to whole rollouts; by default the tuned budget.
        seed: Decides the first weights and the training episodes.
        start: The saved or shipped star-net from which to go on.
        validations: How often to validate, log and checkpoint; for most algorithms 20 times.
        validation_episodes: How many of the validation seeds to play each time.
        hyperparameters: Replacements for the algorithm's tuned ones.
        wrapper: A function of an environment, or its `FILE.py:name`, to train and validate behind.
    """

    env: str = ""
    keywords: Mapping[str, Any] = field(default_factory=dict)
    algorithm: str = "ppo"
    steps: int | None = None
    seed: int = 0
    start: str | None = None
    validations: int | None = None
    validation_episodes: int = 20
    hyperparameters: Mapping[str, Any] = field(default_factory=dict)
    wrapper: Wrapper | None = None

    def __post_init__(self) -> None:
        self._set(algorithm=checks.choice("algorithm", self.algorithm, ALGORITHMS))
        self._set(env=self.env or self.record.env, keywords=checks.plain(self.keywords))
        steps = self.record.budget(self.scenario) if self.steps is None else self.steps
        validations = self.record.validations if self.validations is None else self.validations
        self._set(
            wrapper=checked_wrapper(self.wrapper),
            hyperparameters=checks.plain(self.hyperparameters),
            steps=checks.whole("steps", steps, 1, 10**12),
            seed=checks.whole("seed", self.seed, 0, 2**32 - 1),
            validations=checks.whole("validations", validations, 1, 100_000),
            validation_episodes=checks.whole(
                "validation_episodes", self.validation_episodes, 1, 100
            ),
            start=self.start or self.record.default_start,
        )
        self._check_fit()

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _check_fit(self) -> None:
        name = self.algorithm
        self.record.support.check(self.scenario)
        if self.scenario.control == "discrete" and not self.record.discrete_actions:
            raise ValueError(f"{name} needs continuous actions. Use ppo, or another control.")
        if self.start and not self.record.takes_start:
            raise ValueError(f"{name} takes no start. To continue a run, resume it.")
        if self.record.uses_sb3:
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
        return ALGORITHMS[self.algorithm]

    @property
    def scenario(self) -> Scenario:
        """The one in which the agent acts. The algorithm's own control replaces the id's."""
        given = scenario_of(self.env, **self.keywords)
        if self.record.support.control and given.control == scenario_of(self.env).control:
            return given.replace(control=self.record.support.control)
        return given
