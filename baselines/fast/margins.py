"""How far inside each constraint a solver aims, to guard against estimation error."""

import math
from typing import NamedTuple

from star_env import Scenario
from star_env.plumbing import checks

_TYPICAL_CONFIDENCE = 3.5  # Standard deviations.
_MOST_TYPICAL = 2.0
_MISMATCH_TAIL = 5.0  # The users' unequal arrivals rarely add more than so many times their mean.


class Margins(NamedTuple):
    """Factors of at least 1."""

    rate: float = 1.0  # On the SINR targets.
    mse: float = 1.0  # Under the MSE limit.
    order: float = 1.0  # Between neighbours' gains in the fixed order.
    automatic: bool = False  # The factors only guide searches, and `power.outage` has the say.

    @classmethod
    def from_db(cls, margin_db: float | None, **apart: float | None) -> "Margins | None":
        """One margin for all, thrice in the MSE, but for those set apart by their fields' names.

        If no margin is given, there are none, and the solver is free to choose.
        """
        given = 0 if margin_db is None else margin_db
        common = 10 ** (checks.number("margin_db", given, 0, 30) / 10)
        own = {
            name: 10 ** (checks.number(f"{name}_margin_db", decibels, 0, 90) / 10)
            for name, decibels in apart.items()
            if decibels is not None
        }
        if margin_db is None and not own:
            return None
        return cls(**{"rate": common, "mse": common**3, "order": common} | own, automatic=False)

    @classmethod
    def typical(cls, scenario: Scenario) -> "Margins":
        """The automatic margins of a user with a typical share of the surface's coherent gain."""
        if not scenario.csi_error:
            return NO_MARGINS
        variance = scenario.csi_error / (1 + scenario.elements / (2 * scenario.users))
        factor = min(math.exp(_TYPICAL_CONFIDENCE * math.sqrt(3 * variance)), _MOST_TYPICAL)
        mismatch = _MISMATCH_TAIL * variance / (max(scenario.airfl_users, 1) * scenario.max_mse)
        mse = factor / max(1 - mismatch, 1 / _MOST_TYPICAL)
        return cls(rate=factor, mse=mse, order=factor, automatic=True)

    def tightened(self, scenario: Scenario) -> Scenario:
        """The scenario with the MSE limit that these margins aim at."""
        return scenario.replace(max_mse=max(scenario.max_mse / self.mse, 1e-12))


NO_MARGINS = Margins()


def warn_of_idle_order_margin(scenario: Scenario, given: bool) -> None:
    if given and scenario.adaptive:
        checks.ignored("order_margin_db has no effect with order='adaptive'. Omit it.")
