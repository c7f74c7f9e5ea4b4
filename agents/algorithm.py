"""The record in which an algorithm declares itself. `catalogue.py` lists the records."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from agents.saved import Agent
from baselines.support import Support
from star_env import Scenario

Player = Callable[..., Agent]
"""Takes a `Saved`. Its further arguments are the options that `agents.load` accepts."""

Tuning = Callable[[Scenario], dict[str, Any]]
"""The budget, as "steps", and the hyperparameters."""


@dataclass(frozen=True, kw_only=True)
class Shipped:
    """Weights that come with the package."""

    about: str
    files: Sequence[Path]
    pick: Callable[[Scenario], Path] | None = None  # Which file plays, if there are several.
    player: Player | None = None  # By default that of the file's kind of network.


@dataclass(frozen=True, kw_only=True)
class Algorithm:
    """All that the rest of the package knows of an algorithm. Its module imports no torch."""

    name: str
    trainer: str  # A `Trainer` as "module:Class", which is imported only to train.
    players: Mapping[str, Player]  # By the "kind" of network that the trainer exports.
    tuning: Tuning
    env: str = "StarAirFL-Power-v0"  # The default id.
    support: Support = field(default_factory=Support)  # Its control replaces an id's own.
    shipped: Mapping[str, Shipped] = field(default_factory=dict)
    validations: int = 20  # By default.
    validation_options: Mapping[str, Any] = field(default_factory=dict)  # For the player.
    uses_sb3: bool = False  # It then takes a wrapper, and any of SB3's arguments.
    discrete_actions: bool = False
    takes_start: bool = False
    default_start: str | None = None

    def budget(self, scenario: Scenario) -> int:
        return int(self.tuning(scenario)["steps"])

    def tuned(self, scenario: Scenario) -> dict[str, Any]:
        """The hyperparameters. Without `uses_sb3`, a user may replace these and no others."""
        return {name: value for name, value in self.tuning(scenario).items() if name != "steps"}


def layered(usual: dict[str, Any], **changes: dict[str, Any]) -> Tuning:
    """The usual values, changed by those under the control's name, and then by `with_supply`."""

    def tuning(scenario: Scenario) -> dict[str, Any]:
        for_supply = changes.get("with_supply", {}) if scenario.dynamic else {}
        return usual | changes.get(scenario.control, {}) | for_supply

    return tuning
