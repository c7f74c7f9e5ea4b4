"""Making an agent's file of a policy that a user's algorithm reports or returns."""

import copy
import os
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from agents.loading import declares_control, from_object
from agents.own.agent import PYTHON
from agents.own.envs import SHAPING, EnvMaker
from agents.own.pickling import copied, dumps, modules_beside
from agents.saved import Saved
from agents.sb3.foreign import Sb3Policy
from agents.training.held_out import training_marks
from agents.training.settings import TrainSettings
from agents.wrapper_state import learned, memory_of
from agents.wrapping import changes_the_actions, changes_the_view, wrapped
from baselines import Policy
from star_env import Scenario, __version__, scenario_of
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array
from star_env.plumbing.causes import cause_of

FromSpec = Callable[[str], Policy]

_MOST_LISTED = 8


@contextmanager
def named_in_errors(name: str, failure: str) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        if os.environ.get("STAR_AIRFL_DEBUG"):
            raise
        raise ValueError(f"{name} {failure}: {cause_of(error)}") from error


def _varied(task: Scenario, played: Collection[Scenario]) -> dict[str, list[Any]]:
    """The values in training of each keyword that was not always the task's."""
    varied = {}
    for name, usual in task.keywords().items():
        values = [getattr(one, name) for one in played]
        distinct = {repr(value): value for value in values}  # Not all can be hashed.
        if distinct.keys() - {repr(usual)}:
            varied[name] = list(distinct.values())
    return varied


def _abridged(values: list[Any]) -> list[Any] | dict[str, Any]:
    if len(values) <= _MOST_LISTED:
        return values
    if all(isinstance(value, int | float) for value in values):
        return {"least": min(values), "most": max(values)}
    return {"distinct": len(values)}


class Exporter:
    """Stores the policies of one run, each with what it has been trained on so far."""

    def __init__(self, settings: TrainSettings, maker: EnvMaker, from_spec: FromSpec) -> None:
        self._settings = settings
        self._task = settings.scenario
        self._maker = maker
        self._from_spec = from_spec
        self._function = settings.function()
        wrapper = settings.wrapper
        self._learning_layers = memory_of(self._task, wrapper).layers if wrapper else []

    def __call__(self, given: Any) -> Saved:
        self._maker.storing = True
        try:
            return self._saved(given)
        finally:
            self._maker.storing = False

    def _saved(self, given: Any) -> Saved:
        name = self._settings.name
        with named_in_errors(name, "returned no policy"):
            is_spec = isinstance(given, str | Path)
            policy = self._from_spec(str(given)) if is_spec else copy.copy(from_object(given))
        policy.control = self._control(policy)
        scenario = self._task.replace(control=policy.control)
        network: dict[str, Any] = {"kind": "code", "release": __version__}
        if wrapper := self._settings.wrapper:
            fresh, _ = wrapped(scenario, wrapper)
            used = self._maker.busiest(policy.control) or fresh
            network["own_view"] = changes_the_view(scenario, wrapper)
            network["own_actions"] = changes_the_actions(scenario, wrapper)
            network["wrapper_state"] = learned(used, fresh, self._learning_layers)
            if isinstance(policy, Sb3Policy):
                policy.leave_out_wrappers()  # They include the run's, which is applied in play.
                policy = policy.behind(fresh) or policy
        with named_in_errors(name, "returned a policy that cannot be stored"):
            pickled = dumps(policy, with_modules=modules_beside(self._function))
        network["python"] = PYTHON if b"CodeType" in pickled else None
        weights = {"pickle": np.frombuffer(pickled, np.uint8)}
        return Saved(scenario, network, weights, self._training(), self._marks())

    def _training(self) -> dict[str, Any]:
        varied = _varied(self._task, self._maker.played.values())
        varied.pop("control", None)
        shaping = {}
        for name in SHAPING:
            if others := [own for own in varied.pop(name, []) if own != getattr(self._task, name)]:
                shaping[name] = others[-1]
        training = self._settings.about() | {"steps": self._maker.spent, "shaping": shaping}
        if len(controls := self._maker.spent_by_control) > 1:
            training["controls"] = dict(controls)
        if self._maker.tried:
            training["tried_actions"] = self._maker.tried
        if varied:
            training["scenarios"] = {name: _abridged(values) for name, values in varied.items()}
        return training

    def _marks(self) -> Array | None:
        """A task with a channel file allows no other, and a task without one allows any."""
        played = self._maker.played.values()
        cuts = {(one.channel_file, one.rounds, one.channel_episodes): one for one in played}
        with_files = [one for one in cuts.values() if one.channel_file]
        if self._task.channel_file or not with_files:
            return self._settings.marks()
        return np.unique(np.concatenate([training_marks(one) for one in with_files]))

    def _control(self, policy: Policy) -> str:
        """That of its training, unless the policy is bound to another. "full" is only a default."""
        ours = type(policy).__module__.startswith(("baselines.", "agents."))
        if policy.control and (ours or declares_control(policy)):
            return policy.control
        known = policy.trained_control if isinstance(policy, Sb3Policy) else None
        control = known or self._trained_control(policy)
        name = self._settings.name
        task = self._task
        if task.control not in (control, scenario_of(self._settings.env).control):
            checks.ignored(f"control={task.control!r} has no effect, for {name} chose {control!r}.")
        last = [task, *self._maker.made, *self._maker.played.values()][-1]
        if bool(last.rate_weight) != bool(task.rate_weight) and control != "full":
            checks.ignored(
                f"{name} trained with rate_weight={last.rate_weight:g}, under which a margin entry "
                "has another scale than it has in scoring."
            )
        return control

    def _trained_control(self, policy: Policy) -> str:
        """Of the controls that the algorithm used, the one that the policy fits."""
        made = sorted({one.control for one in self._maker.made}) or [self._task.control]
        if len(made) == 1:
            return made[0]
        spent = self._maker.spent_by_control
        fitting = [control for control in made if self._fits(policy, control)] or made
        likely = [control for control in fitting if spent[control]] or fitting
        chosen = max(likely, key=spent.__getitem__)
        if len(likely) > 1:
            checks.ignored(
                f"{self._settings.name} used the controls {' and '.join(likely)}, and its policy "
                f"plays through {chosen!r}, which had the most steps. To choose, return "
                "agents.from_function(policy, control=...), or set its class's `control`."
            )
        return chosen

    def _fits(self, policy: Policy, control: str) -> bool:
        try:
            trial = copied(policy)
            trial.control = control
            env, _ = wrapped(self._task.replace(control=control), self._settings.wrapper)
            if self._settings.wrapper and isinstance(trial, Sb3Policy):
                return trial.behind(env) is not None
            observation, _ = env.reset(seed=0)
            trial.reset(env)
            env.step(trial(observation))
        except Exception:
            return False
        return True
