"""Running a user's algorithm, and storing the policy that it returns."""

import copy
import inspect
import os
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from agents.loading import from_function, load
from agents.own.agent import StoredPolicy, packed, python_release
from agents.own.envs import SHAPING, EnvMaker
from agents.saved import AGENT_FILE, Agent, Saved
from agents.sb3.foreign import Sb3Policy, from_sb3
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
from star_env.plumbing.files import write_json

FromSpec = Callable[[str], Policy]
_PACKAGES = tuple(Path(__file__).parents[2] / name for name in ("agents", "baselines", "star_env"))


@contextmanager
def _blamed(name: str, deed: str) -> Iterator[None]:
    """Name the function in any error, with the last line of the user's that it came through."""
    try:
        yield
    except (Exception, SystemExit) as error:
        if os.environ.get("STAR_AIRFL_DEBUG"):
            raise
        places = [
            f" ({Path(frame.filename).name}, line {frame.lineno})"
            for frame in traceback.extract_tb(error.__traceback__)
            if not {*Path(frame.filename).parents} & {*_PACKAGES}
            and not any(part in frame.filename for part in ("site-packages", "contextlib"))
        ]
        cause = " ".join(traceback.format_exception_only(error)[-1].split())
        raise ValueError(f"{name} {deed}: {cause}{''.join(places[-1:])}") from error


def _as_policy(returned: Any, name: str, from_spec: FromSpec) -> Policy:
    if isinstance(returned, Policy):
        return copy.copy(returned)
    if isinstance(returned, str | Path):
        with _blamed(name, "returned no policy"):
            return from_spec(str(returned))
    if hasattr(returned, "predict"):
        return from_sb3(returned)
    if callable(returned) and not inspect.isclass(returned):
        return from_function(returned)
    raise ValueError(
        f"{name} returned no policy, but {returned!r:.80}. Return a function of an observation, a "
        "Policy or an SB3 model."
    )


def _control(policy: Policy, maker: EnvMaker, settings: TrainSettings) -> str:
    """That of its training, unless the policy is bound to another. "full" is only a default."""
    ours = type(policy).__module__.startswith(("baselines.", "agents."))
    declared = any("control" in vars(one) for one in (policy, *type(policy).mro()) if one != Policy)
    if policy.control and (ours or declared):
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
    with _blamed(settings.name, "failed"):
        returned = function(maker, settings.steps, settings.seed, **settings.hyperparameters)
    maker.finished = True

    policy = _as_policy(returned, settings.name, from_spec)
    policy.control = _control(policy, maker, settings)
    scenario = settings.scenario.replace(control=policy.control)
    network: dict[str, Any] = {"kind": "code", "python": python_release()}
    if wrapper:
        fresh, _ = wrapped(scenario, wrapper)
        network["own_view"] = changes_the_view(scenario, wrapper)
        network["wrapper_state"] = learned(maker.busiest() or fresh, fresh, remembering)
        if isinstance(policy, Sb3Policy):
            policy = policy.behind(fresh) or policy
    with _blamed(settings.name, "returned a policy that cannot be stored"):
        weights = {"pickle": packed(policy, _home(function))}
    task = settings.scenario.keywords()
    used = (maker.played or scenario).keywords()
    shaping = {name: used[name] for name in SHAPING if used[name] != task[name]}
    training = settings.about() | {"steps": maker.spent, "shaping": shaping}
    return Saved(scenario, network, weights, training, settings.marks())


def _home(function: Callable[..., Any]) -> Path | None:
    file = getattr(inspect.getmodule(getattr(function, "func", function)), "__file__", None)
    return Path(file).resolve().parent if file else None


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
        with _blamed(settings.name, "returned a policy that cannot play"):
            agent = StoredPolicy(saved)
            scenario = agent.adapt(settings.validation_scenario)
            scores = validate(agent, scenario, settings.validation_episodes, settings.wrapper)
        clear_run(folder)
        write_json(folder / "config.json", config_of(settings))
        write_logs(folder, [spent | scores])
        best = {"validation/return": scores["validation/return"]}
        replace(saved, training=saved.training | best).write(folder / AGENT_FILE)
    return load(folder, trust=True)
