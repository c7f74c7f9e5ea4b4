"""Making a policy of a saved agent, or of what a user has in hand."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from agents.catalogue import PLAYERS, SHIPPED_AGENTS
from agents.saved import AGENT_FILE, UPGRADE, Agent, Saved
from agents.sb3.foreign import from_sb3
from baselines import Policy
from star_env import Scenario
from star_env.controls import CONTROLS
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array
from star_env.plumbing.files import PathLike

SHIPPED = {name: shipped.about for name, shipped in SHIPPED_AGENTS.items()}


def agent_files(name_or_path: PathLike) -> Sequence[Path]:
    """All the weights behind a shipped name, a run's folder or a file."""
    shipped = SHIPPED_AGENTS.get(name_or_path) if isinstance(name_or_path, str) else None
    return shipped.files if shipped else [_saved_file(Path(name_or_path))]


def _saved_file(path: Path) -> Path:
    if not path.exists():
        if len(path.parts) == 1 and not path.suffix:
            raise checks.unknown("agent or folder", str(path), SHIPPED)
        raise FileNotFoundError(f"{path} does not exist. Give the folder that training wrote.")
    if path.suffix == ".zip":
        raise ValueError(
            f"{path} looks like an SB3 file, and loading one can run code. If you trust it, name "
            f"it as sb3:{path} on the command line, or pass the loaded model to agents.from_sb3."
        )
    if path.is_dir() and not (path / AGENT_FILE).is_file():
        raise FileNotFoundError(f"{path} has no {AGENT_FILE}. Give the folder that training wrote.")
    return path / AGENT_FILE if path.is_dir() else path


def as_agent(saved: Saved, **options: Any) -> Agent:
    return PLAYERS[saved.network["kind"]](saved, **options)


class _ByScenario(Agent):
    """Several agents under one name."""

    def __init__(self, agents: Mapping[Path, Agent], pick: Callable[[Scenario], Path]) -> None:
        self._agents = agents
        self._pick = pick
        self._playing = next(iter(agents.values()))
        super().__init__(self._playing.saved)
        self.solver = self._playing.solver
        self.built_in_aids = self._playing.built_in_aids
        self.scenario_support = self._playing.scenario_support

    def for_scenario(self, scenario: Scenario) -> Agent:
        return self._agents[self._pick(scenario)]

    def adapt(self, scenario: Scenario) -> Scenario:
        return self.for_scenario(scenario).adapt(scenario)

    def check(self, scenario: Scenario) -> None:
        super().check(scenario)
        self.for_scenario(scenario).check(scenario)

    def prepare(self, scenario: Scenario) -> None:
        self._playing = self.for_scenario(scenario)
        self._playing.prepare(scenario)

    def __call__(self, observation: Array) -> Array:
        return self._playing(observation)


def load(name_or_path: PathLike, *, trust: bool = False, **options: Any) -> Agent:
    """A shipped agent by name, or a saved one from its folder or file.

    An agent that searches as it decides has options, such as `effort`. Loading runs no code,
    except for the policy of a user's own algorithm, which therefore needs `trust=True`.
    """
    shipped = SHIPPED_AGENTS.get(name_or_path) if isinstance(name_or_path, str) else None
    agents = {}
    for file in agent_files(name_or_path):
        saved = Saved.read(file)
        if (kind := saved.network["kind"]) not in PLAYERS:
            raise ValueError(f"{file} holds a network of the unknown kind {kind!r}. {UPGRADE}")
        player = (shipped and shipped.player) or PLAYERS[kind]
        if getattr(player, "runs_code", False) and not checks.flag("trust", trust):
            raise ValueError(
                f"{name_or_path} holds the policy of {saved.training['algorithm']}, and loading it "
                f"runs code. If you trust it, name it as code:{name_or_path}, or pass trust=True "
                "to agents.load."
            )
        _, *known = inspect.signature(player).parameters
        for option in options.keys() - known:
            if not known:
                raise ValueError(f"{name_or_path} takes no options. Omit {option}.")
            raise checks.unknown(f"option of {name_or_path}", option, known)
        agents[file] = player(saved, **options)
    return _ByScenario(agents, shipped.pick) if shipped and shipped.pick else agents[file]


class _Function(Policy):
    """The stored policies of users' algorithms name this class and its attributes."""

    solver = "function"

    def __init__(self, function: Callable[[Array], Any], control: str | None) -> None:
        self._function = function
        self.control = control

    def __call__(self, observation: Array) -> Any:
        action = self._function(observation)
        return action if isinstance(action, Mapping) else np.asarray(action)


def from_function(function: Callable[[Array], Any], control: str | None = None) -> Policy:
    """A causal policy from observation → action. It takes the scenario's control by default."""
    return _Function(function, control and checks.choice("control", control, CONTROLS))


def from_object(source: Any) -> Policy:
    """The policy of a `Policy` or its class, an SB3 model or a function."""
    if isinstance(source, Policy):
        return source
    if inspect.isclass(source) and issubclass(source, Policy):
        return source()
    if hasattr(source, "predict") and hasattr(source, "observation_space"):
        return from_sb3(source)
    if callable(source):
        return from_function(source)
    raise ValueError(
        f"{source!r:.80} must be a name, a path, a Policy, a function or an SB3 model."
    )


def declares_control(policy: Policy) -> bool:
    """Whether its control is its author's choice, and not the default of `Policy`."""
    owners = [policy, *(kind for kind in type(policy).__mro__ if kind is not Policy)]
    return any("control" in vars(owner) for owner in owners)
