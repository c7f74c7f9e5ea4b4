"""What a policy supports, and the one check that refuses the rest by name."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from star_env import Scenario

UNKNOWN_SYSTEM = "does not know system="
"""By these words a caption finds the rows whose policy ignores the system."""

_SUPPLIES = ("battery_rounds", "buffer")


@dataclass(frozen=True, kw_only=True)
class Support:
    """The scenarios that a policy, a solver or an algorithm can play."""

    name: str = "This policy"  # The subject of a refusal.
    control: str | None = None
    further_controls: tuple[str, ...] = ()  # Those that it also plays if they are asked for.
    several_antennas: bool = True
    protocols: tuple[str, ...] = ("switch", "split", "split-coupled")  # A new one is refused.
    phase_bits: bool = True
    sic_residue: bool = True
    most_elements: int | None = None
    batteries_and_queues: Literal["refused", "optional", "required"] = "optional"
    without_noma_users: bool = True
    without_airfl_users: bool = True
    objective: Literal["refused", "ignored", "played"] = "played"
    system: Literal["refused", "ignored", "played"] = "played"  # Any but the paper's.
    instead: str = ""  # A sentence on what to use, which ends a refusal or a caveat.

    def check(self, scenario: Scenario) -> None:
        """Raise ValueError with the first keyword that does not fit."""
        for fault in self._faults(scenario):
            raise ValueError(f"{self.name} {fault}. {self.instead}".rstrip())
        for keyword in _SUPPLIES:
            if self.batteries_and_queues == "refused" and getattr(scenario, keyword):
                raise ValueError(
                    f"{self.name} does not model {keyword}. Omit it, or use lyapunov or myopic."
                )

    def caveats(self, scenario: Scenario) -> list[str]:
        """What a report must say beside the score."""
        if self.system == "ignored" and has_own_physics(scenario):
            return [
                f"{self.name} {UNKNOWN_SYSTEM}{scenario.system!r}. It decides as for the "
                "paper's system, and leaves further variables at their defaults. gradient "
                "optimises the system."
            ]
        if self.objective == "ignored" and scenario.objective:
            return [f"{self.name} does not optimise the objective. {self.instead}".rstrip()]
        return []

    def _faults(self, scenario: Scenario) -> Iterator[str]:
        if self.control and scenario.control not in (self.control, *self.further_controls):
            yield f"needs control={self.control!r}, not {scenario.control!r}"
        for keyword in ("bs_antennas", "user_antennas"):
            if not self.several_antennas and getattr(scenario, keyword) > 1:
                yield f"needs one antenna at each end, not {keyword}={getattr(scenario, keyword)}"
        if scenario.protocol not in self.protocols:
            played = " or ".join(map(repr, self.protocols))
            yield f"needs protocol={played}, not {scenario.protocol!r}"
        if not self.phase_bits and scenario.phase_bits:
            yield f"needs continuous phases, not phase_bits={scenario.phase_bits}"
        if not self.sic_residue and scenario.sic_residue:
            yield f"needs sic_residue=0, not {scenario.sic_residue}"
        if self.most_elements is not None and scenario.elements > self.most_elements:
            yield f"takes at most {self.most_elements} elements, not {scenario.elements}"
        if not (self.without_noma_users or scenario.noma_users):
            yield "needs NOMA users, not noma_users=0"
        if not (self.without_airfl_users or scenario.airfl_users):
            yield "needs AirFL users, not airfl_users=0"
        if self.objective == "refused" and scenario.objective:
            yield "takes no objective"
        if self.system == "refused" and has_own_physics(scenario):
            yield f"needs the paper's system, not system={scenario.system!r}"
        supplied = all(getattr(scenario, keyword) for keyword in _SUPPLIES)
        if self.batteries_and_queues == "required" and not supplied:
            yield "needs battery_rounds and buffer, as StarAirFL-Dynamic-v0 has"


def has_own_physics(scenario: Scenario) -> bool:
    return scenario.system not in (None, "paper")
