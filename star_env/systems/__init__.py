"""Other physics than the paper's. Only a scenario that has a `system` loads torch."""

from typing import TYPE_CHECKING

from star_env.plumbing import checks

if TYPE_CHECKING:
    from star_env.scenario import Scenario
    from star_env.systems.trial import Interface


def interface(scenario: "Scenario") -> "Interface":
    """What the scenario's system adds. This runs the system's code, and checks it."""
    checks.require("train", "torch")
    from star_env.systems.loading import class_of, interface_of

    return interface_of(class_of(scenario), scenario)
