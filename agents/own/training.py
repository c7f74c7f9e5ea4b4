"""Running a user's algorithm, and storing the policy that it returns."""

import copy
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from agents.loading import declares_control, from_object, load
from agents.own.agent import StoredPolicy, packed
from agents.own.envs import SHAPING, EnvMaker
from agents.saved import AGENT_FILE, Agent, Saved
from agents.sb3.foreign import Sb3Policy
from agents.training.folder import check_same_run, clear_run, config_of, guard, identity
from agents.training.isolation import alone
from agents.training.logs import write_logs
from agents.training.settings import TrainSettings
from agents.training.validation import validate
from agents.wrapper_state import learned, memory_of
from agents.wrapping import changes_the_view, wrapped
from baselines import Policy
from star_env import scenario_of
from star_env.plumbing import checks
from star_env.plumbing.causes import cause_of
from star_env.plumbing.files import write_json

FromSpec = Callable[[str], Policy]


@contextmanager
def _named_in_errors(name: str, failure: str) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        if os.environ.get("STAR_AIRFL_DEBUG"):
            raise
        raise ValueError(f"{name} {failure}: {cause_of(error)}") from error


def _control(policy: Policy, maker: EnvMaker, settings: TrainSettings) -> str:
    """That of its training, unless the policy is bound to another. "full" is only a default."""
    ours = type(policy).__module__.startswith(("baselines.", "agents."))
    if policy.control and (ours or declares_control(policy)):
        return policy.control
    given = settings.scenario
    trained = maker.played or given
    if given.control not in (trained.control, scenario_of(settings.env).control):
        checks.ignored(
            f"control={given.control!r} has no effect, for {settings.name} chose "
            f"{trained.control!r}."
        )
    if bool(trained.rate_weight) != bool(given.rate_weight) and trained.control != "full":
        checks.ignored(
            f"{settings.name} trained with rate_weight={trained.rate_weight:g}, under which a "
            "margin entry has another scale than it has in scoring."
        )
    return trained.control


def _trained(settings: TrainSettings, from_spec: FromSpec) -> Saved:
    assert settings.steps
    function = settings.function()
    wrapper = settings.wrapper
    maker = EnvMaker(settings.scenario, wrapper, settings.steps, settings.seed)
    remembering = memory_of(settings.scenario, wrapper).layers if wrapper else []
    with _named_in_errors(settings.name, "failed"):
        returned = function(maker, settings.steps, settings.seed, **settings.hyperparameters)
    maker.finished = True
    if returned is None:
        raise ValueError(f"{settings.name} returned no policy. End it with `return policy`.")
    with _named_in_errors(settings.name, "returned no policy"):
        named = isinstance(returned, str | Path)
        policy = from_spec(str(returned)) if named else copy.copy(from_object(returned))
    policy.control = _control(policy, maker, settings)
    scenario = settings.scenario.replace(control=policy.control)
    network: dict[str, Any] = {"kind": "code"}
    if wrapper:
        fresh, _ = wrapped(scenario, wrapper)
        network["own_view"] = changes_the_view(scenario, wrapper)
        network["wrapper_state"] = learned(maker.busiest() or fresh, fresh, remembering)
        if isinstance(policy, Sb3Policy):
            policy = policy.behind(fresh) or policy
    with _named_in_errors(settings.name, "returned a policy that cannot be stored"):
        pickled, network["python"] = packed(policy, function)
    task = settings.scenario.keywords()
    used = (maker.played or scenario).keywords()
    shaping = {name: used[name] for name in SHAPING if used[name] != task[name]}
    training = settings.about() | {"steps": maker.spent, "shaping": shaping}
    return Saved(scenario, network, {"pickle": pickled}, training, settings.marks())


def train_own(
    settings: TrainSettings, folder: Path, resume: bool, overwrite: bool, from_spec: FromSpec = load
) -> Agent:
    """A run that has ended is kept on `resume`, and any other starts again.

    An old run is deleted only once the new policy is there.
    """
    with guard(folder, resume, overwrite).claimed() as earlier, alone(settings.seed):
        if resume and earlier and (folder / AGENT_FILE).exists():
            check_same_run(folder, identity(earlier), settings)
            return load(folder, trust=True)
        started = time.thread_time()
        saved = _trained(settings, from_spec)
        spent = {"steps": saved.training["steps"], "cpu_seconds": time.thread_time() - started}
        with _named_in_errors(settings.name, "returned a policy that cannot play"):
            agent = StoredPolicy(saved)
            scenario = agent.adapt(settings.validation_scenario)
            scores = validate(agent, scenario, settings.validation_episodes, settings.wrapper)
        if not spent["steps"]:
            checks.ignored(
                f"{settings.name} played no step through make_env, so it counts as untrained. "
                "Only make_env's environments keep the evaluation episodes apart."
            )
        clear_run(folder)
        write_json(folder / "config.json", config_of(settings))
        write_logs(folder, [spent | scores])
        best = {"validation/return": scores["validation/return"]}
        replace(saved, training=saved.training | best).write(folder / AGENT_FILE)
    return load(folder, trust=True)
