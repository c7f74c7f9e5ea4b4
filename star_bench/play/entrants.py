"""Fitting a policy to a comparison's scenario, and what its row must say of it."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from agents.loading import SHIPPED, declares_control
from agents.saved import AGENT_FILE, Agent
from agents.sb3.foreign import BehindWrapper, Sb3Policy
from agents.wrapper_state import memory_of
from agents.wrapping import Wrapper, changes_the_view
from baselines import Policy
from baselines.planner import SOLVER_VERSIONS, PlanFollower
from star_bench.play.episodes import is_reference, plays_unwrapped, through_wrapper
from star_bench.policies import Source, as_policy, files_of, is_name, parse
from star_bench.run.fingerprints import of_code, of_files
from star_env import Scenario
from star_env.plumbing import checks
from star_env.plumbing.files import differences

_FORGETS = (
    "The wrapper learns as it goes, and starts afresh in each episode here. Let it load the "
    "state from training and hold it fixed, as with update_running_mean = False."
)


class Misfit(ValueError):
    """The policy exists, and refuses the scenario."""


@dataclass(frozen=True)
class Entrant:
    """A policy that is known to fit, and the scenario in which it plays."""

    name: str
    source: str | Policy  # What each episode's job gets.
    policy: Policy
    scenario: Scenario
    identity: list[Any]  # Of its stored episodes.
    certain: bool  # Whether the identity holds all that the policy depends on.
    notes: list[str]

    @property
    def may_have_learned(self) -> bool:
        """A user's function or class is most often a network."""
        return not (is_reference(self.policy) or isinstance(self.policy, PlanFollower))


def enter(name: str, source: Source, scenario: Scenario, wrapper: Wrapper | None = None) -> Entrant:
    """Load the policy and fit it to the scenario. Raises `Misfit` if it refuses."""
    spec = parse(source) if isinstance(source, str) else None
    files = of_files(filter(Path.is_file, files_of(spec))) if spec else ""
    policy = as_policy(source)
    try:
        policy, adapted = _fitted(policy, scenario, wrapper)
    except ValueError as error:
        raise Misfit(f"{name}: {error}") from None
    notes = _about_control(policy, scenario) + _about_memory(policy, adapted, wrapper)
    for note in notes:
        warnings.warn(f"{name}: {note}", stacklevel=2)
    notes += _about_folder(source) + policy.scenario_support.caveats(adapted)
    if isinstance(policy, Agent):
        notes += _about_training(policy, adapted)
    if isinstance(policy, Agent | Sb3Policy | BehindWrapper):
        notes += policy.remarks(adapted)
    if spec is None:
        return Entrant(name, policy, policy, adapted, [name, policy.solver], False, notes)
    identity = [source, SOLVER_VERSIONS, files, of_code(spec.target)]
    # A file is read once, since a training run may replace it while its episodes are played.
    in_a_file = spec.kind in ("agent", "plan", "sb3") and not is_name(spec.target)
    sent = policy if in_a_file else str(source)
    certain = spec.kind in ("reference", "agent", "plan")
    return Entrant(name, sent, policy, adapted, identity, certain, notes)


def _fitted(policy: Policy, scenario: Scenario, wrapper: Wrapper | None) -> tuple[Policy, Scenario]:
    """The policy as it plays, and the scenario with its control."""
    if isinstance(policy, Agent):
        policy = policy.for_scenario(scenario)
    given = policy
    policy = through_wrapper(given, scenario, wrapper)
    adapted = policy.adapt(scenario)
    changed = changes_the_view(adapted, wrapper)  # The wrapper must work on this control too.
    if isinstance(policy, Agent):
        policy.check_wrapper(adapted, wrapper)
    if isinstance(given, Sb3Policy) and given is not policy:
        if not changed:
            given.check(adapted)
        elif wrapper and _remembers(adapted, wrapper):
            raise ValueError(f"It cannot play as it was trained. {_FORGETS}")
    return policy, adapted


def _remembers(scenario: Scenario, wrapper: Wrapper) -> bool:
    """Whether what the wrapper shows depends on earlier episodes."""
    try:
        with warnings.catch_warnings(action="ignore", category=checks.IgnoredSetting):
            return bool(memory_of(scenario, wrapper).layers)
    except Exception as error:  # The trial is short and flat, which not every wrapper takes.
        return "remembers earlier episodes" in str(error)


def _about_folder(source: Source) -> list[str]:
    """A name of ours wins over a user's folder of that name, which the user must be told."""
    name = source.partition(":")[0] if isinstance(source, str) else ""
    if not (is_name(name) and Path(name).is_dir()):
        return []
    runs = sorted(file.parent for file in Path(name).rglob(AGENT_FILE))
    if not (runs or name.lower() in SHIPPED):
        return []
    own = min(runs, key=lambda run: len(run.parts), default=Path(name)).as_posix()
    note = f"{name} is the one that we ship, and not your folder. For that one, write ./{own}."
    checks.ignored(note)
    return [note]


def _about_memory(policy: Policy, scenario: Scenario, wrapper: Wrapper | None) -> list[str]:
    """A trained agent brings the wrapper's state with it."""
    if wrapper is None or isinstance(policy, Agent) or plays_unwrapped(policy):
        return []
    return [_FORGETS] if _remembers(scenario, wrapper) else []


def _about_control(policy: Policy, scenario: Scenario) -> list[str]:
    must_be_full = is_reference(policy) or isinstance(policy, PlanFollower)
    if scenario.control == "full" or must_be_full or declares_control(policy):
        return []
    return [
        f"Its class declares no control, so it acts through 'full', not {scenario.control!r}. Set "
        f"control = None in the class, or add :control={scenario.control} to its spec; "
        "control = 'full' ends this warning."
    ]


def _about_training(agent: Agent, scenario: Scenario) -> list[str]:
    trained = agent.scenario.keywords() | {"channel_episodes": scenario.channel_episodes}
    changed = differences(trained, scenario.keywords())
    notes = [f"Not the scenario of its training: {changed}."] if changed else []
    return notes + ["It runs the code that is stored with it."] * agent.runs_code
