"""`fast`: plan an episode with the compiled solver."""

from typing import NamedTuple

import numpy as np

from baselines.fast.menu import OPTIONS, Menu, choose, make_menu
from baselines.fast.surface import SurfaceSearch, rescues, restarts, worth
from baselines.outcomes import Assessor, plan_loss
from baselines.planner import Planner
from baselines.schemes import Scheme, cancelled_surface, equal_powers
from baselines.uplink import Uplink, align, combined_channels, measured_needs
from star_env import Scenario
from star_env.physics.bound import sensitivity
from star_env.physics.levels import HAIR
from star_env.plumbing import checks
from star_env.plumbing.arrays import Bools, Complexes, Floats

_ROUNDS_AT_ONCE = 50
# Under fixed powers the surface must also level the users, and has far more local optima.
_EQUAL_POWER_EFFORT = 32


class _Priced(NamedTuple):
    loss: float
    coefficients: Complexes
    uplink: Uplink
    power: Floats
    prices: Floats
    by_contraction: Floats
    by_floor: Floats


def _menu(scenario: Scenario, uplink: Uplink) -> Menu:
    """Built in parts, because the receiver's state is far larger than the menu."""
    rates, parts, assessors = scenario.learning_rates(), [], {}
    for start in range(0, scenario.rounds, _ROUNDS_AT_ONCE):
        rows = slice(start, start + _ROUNDS_AT_ONCE)
        size = len(rates[rows])
        if size not in assessors:
            assessors[size] = Assessor(scenario, size, OPTIONS)
        part = Uplink(*(array[rows] for array in uplink))
        parts.append(make_menu(scenario, assessors[size], part, rates[rows], scenario.peak_power))
    return Menu(*map(np.concatenate, zip(*parts, strict=True)))


class FastPlanner(Planner):
    """Search each round's surface, price the energy, and search again at those prices.

    `effort` scales the number of restarts, which go to the rounds that weigh most in Υ.
    """

    solver = "fast"

    def __init__(self, scheme: Scheme, effort: float = 1.0, rates: str = "minimum") -> None:
        super().__init__(scheme, rates)
        self.effort = checks.number("effort", effort, 0, 1000)

    def solve(
        self, scenario: Scenario, links: Complexes, sides: Bools
    ) -> tuple[Complexes, Uplink, Floats]:
        if self.scheme.surface == "none" or not scenario.elements:
            best = self._price(scenario, links, sides, cancelled_surface(scenario, links, sides))
            self.history.append(best.loss)
        else:
            best = self._search(scenario, links, sides)
        return best.coefficients, best.uplink, best.power

    def _search(self, scenario: Scenario, links: Complexes, sides: Bools) -> _Priced:
        turns = self.scheme.turns(scenario, links)
        turned = links * turns[:, None, None]
        search = SurfaceSearch(scenario, self.scheme)
        choice = search(
            turned, sides, np.zeros(sides.shape), np.zeros(len(links), int), rescues(self.effort)
        )
        best = self._price(scenario, links, sides, search.coefficients(choice) * turns[:, None])
        self.history.append(best.loss)

        worths = worth(scenario, best.by_contraction, best.by_floor)
        kicks = restarts(
            worths, self.effort * (_EQUAL_POWER_EFFORT if self.scheme.equal_power else 1)
        )
        need = measured_needs(scenario, best.uplink)[1] if scenario.antenna_pairs > 1 else None
        choice = search(turned, sides, best.prices / worths[:, None], kicks, 0, choice, need)
        second = self._price(scenario, links, sides, search.coefficients(choice) * turns[:, None])
        best = second if second.loss < best.loss else best
        self.history.append(best.loss)
        return best

    def _price(
        self, scenario: Scenario, links: Complexes, sides: Bools, coefficients: Complexes
    ) -> _Priced:
        uplink = align(scenario, combined_channels(links, sides, coefficients))
        start = scenario.constants.initial_gap
        power, prices = np.zeros(sides.shape) + equal_powers(scenario), np.zeros(scenario.users)
        if not self.scheme.equal_power:
            menu = _menu(scenario, uplink)
            chosen, prices = choose(menu, start, scenario.rounds * scenario.average_power / HAIR)
            power = menu.power[np.arange(scenario.rounds), chosen]
        loss, terms = plan_loss(scenario, uplink, power)
        return _Priced(loss, coefficients, uplink, power, prices, *sensitivity(start, *terms))
