"""An episode's plan, and the steps that choose its powers from menus."""

from typing import NamedTuple

import numpy as np

from baselines.fast.menu import Menu, MenuMaker, side_by_side
from baselines.fast.prices import choose
from baselines.fast.worth import least_gain, worth
from baselines.outcomes import Value
from baselines.uplink import FixedUplink, align, combined_channels
from star_env import Scenario
from star_env.physics.bound import ideal_terms, sensitivity, unroll
from star_env.physics.levels import ROUNDING_MARGIN
from star_env.plumbing.arrays import Bools, Complexes, Floats, Ints

FEW_ROUNDS = 64  # Over more, prices use the energy well, and a pass's gain is no matter of luck.
_ROUGH, _FINE = 25, 50  # Iterations of the prices.
_TOP_UP_GROUPS = (1, 2, 5)
_SHORTLIST = 12


class Plan(NamedTuple):
    loss: float
    surfaces: Complexes  # [T, 2, M + 1], before the scheme's turns
    chosen: Menu  # with one option
    prices: Floats  # [U]
    by_contraction: Floats  # [T]
    by_floor: Floats  # [T]


Offer = tuple[Complexes, Menu]


class Planning:
    """One episode. Each step offers the plan so far new surfaces or powers, and keeps the best."""

    def __init__(
        self, scenario: Scenario, links: Complexes, sides: Bools, value: Value | None
    ) -> None:
        self.scenario = scenario
        self.links = links
        self.sides = sides
        self._menus = MenuMaker(scenario, value=value)
        self._learning_rates = scenario.learning_rates()
        self.budget = scenario.rounds * scenario.average_power / ROUNDING_MARGIN
        self._peak = np.tile(scenario.peak_power, (scenario.rounds, 1))
        self._start = scenario.constants.initial_gap
        self._ideal = ideal_terms(scenario)
        self._ideal_end = unroll(self._start, *self._ideal)[-1]
        self._last: tuple[Complexes, FixedUplink] | None = None

    def uplink(self, surfaces: Complexes) -> FixedUplink:
        """Beams are slow to choose, so the last uplink is kept."""
        if self._last is None or not np.array_equal(self._last[0], surfaces):
            combined = combined_channels(self.links, self.sides, surfaces)
            self._last = surfaces, align(self.scenario, combined)
        return self._last[1]

    def serving_all(self, surfaces: Complexes) -> Offer:
        return surfaces, self._menus.serving_all(
            self.uplink(surfaces), self._learning_rates, self._peak
        )

    def with_powers(self, surfaces: Complexes, power: Floats) -> Offer:
        """Given powers [T, U], or G options for them [T, G, U]."""
        options = power.reshape(len(power), -1, power.shape[-1])
        return surfaces, self._menus.of(self.uplink(surfaces), self._learning_rates, options)

    def only(self, offer: Offer) -> Plan:
        """The plan of an offer with one option."""
        return self._judged(*offer, np.zeros(self.budget.shape))

    def first(self, surfaces: Complexes) -> Plan:
        return self._priced([self.serving_all(surfaces)], 0.01 / self.budget, _ROUGH)

    def improved(self, plan: Plan, offers: list[Offer]) -> Plan:
        """The new prices are kept even where the old plan is."""
        new = self._priced([(plan.surfaces, plan.chosen), *offers], plan.prices, _FINE)
        return new if new.loss < plan.loss else plan._replace(prices=new.prices)

    def _priced(self, offers: list[Offer], guess: Floats, iterations: int) -> Plan:
        menu = side_by_side([menu for _, menu in offers])
        options, prices = choose(menu, self._start, self.budget, guess, iterations)
        ends = np.cumsum([menu.floor.shape[1] for _, menu in offers])
        sources = np.searchsorted(ends, options, "right")
        surfaces = offers[0][0].copy()
        for source, (offered, _) in enumerate(offers):
            surfaces[sources == source] = offered[sources == source]
        return self._judged(surfaces, picked(menu, options[:, None]), prices)

    def _judged(self, surfaces: Complexes, chosen: Menu, prices: Floats) -> Plan:
        terms = chosen.contraction.ravel(), chosen.floor.ravel()
        loss = np.log(unroll(self._start, *terms)[-1] / self._ideal_end) + chosen.penalty.sum()
        return Plan(float(loss), surfaces, chosen, prices, *sensitivity(self._start, *terms))

    def overloaded(self, plan: Plan) -> Ints:
        """The rounds that cost more than the penalty. Only there can a violation pay."""
        power, contraction, floor, penalty = (part[..., 0] for part in plan.chosen)
        value = plan.by_contraction * (contraction - self._ideal[0]) + penalty + power @ plan.prices
        value += plan.by_floor * (floor - self._ideal[1]) + least_gain(self.scenario)
        return np.flatnonzero(value >= self.scenario.infeasible_penalty)

    def with_compromises(self, plan: Plan, surfaces: Complexes, draw: int) -> Offer:
        return surfaces, self._compromises(plan, surfaces, slice(None), self._peak, draw)

    def _compromises(
        self, plan: Plan, surfaces: Complexes, rounds: slice, limit: Floats, draw: int
    ) -> Menu:
        worths = worth(self.scenario, plan.by_contraction, plan.by_floor)
        learning_rates, limit, worths = (
            part[rounds].copy() for part in (self._learning_rates, limit, worths)
        )
        uplink = FixedUplink(*(part[rounds].copy() for part in self.uplink(surfaces)))
        return self._menus.with_compromises(
            uplink, learning_rates, limit, plan.prices, worths, draw
        )

    def with_rates(self, plan: Plan, surfaces: Complexes, draw: int) -> Offer:
        at_stake = plan.prices, worth(self.scenario, plan.by_contraction, plan.by_floor), draw
        uplink = self.uplink(surfaces)
        return surfaces, self._menus.with_rates(uplink, self._learning_rates, self._peak, *at_stake)

    def within_even_shares(self, plan: Plan) -> Plan:
        """With few rounds, prices may balance on no plan at all. This one needs none."""
        silent = self.with_powers(plan.surfaces, 0 * self._peak)[1]
        other = self._topped_up(plan._replace(chosen=silent), slice(None))
        return other if other.loss < plan.loss else plan

    def topped_up(self, plan: Plan) -> Plan:
        """Hand out the energy that the prices leave unused: to all rounds, then to ever fewer."""
        for groups in _TOP_UP_GROUPS:
            for first in range(min(groups, self.scenario.rounds)):
                other = self._topped_up(plan, slice(first, None, groups))
                plan = other if other.loss < plan.loss else plan
        return plan

    def _topped_up(self, plan: Plan, rounds: slice) -> Plan:
        power = plan.chosen.power[..., 0]
        spare = np.maximum(self.budget - power.sum(axis=0), 0) / len(power[rounds])
        new = self._compromises(
            plan, plan.surfaces, rounds, np.minimum(power + spare, self._peak), 0
        )
        menu = side_by_side([Menu(*(part[rounds] for part in plan.chosen)), new])
        best = losses(menu, plan, rounds).argmin(axis=1)
        chosen = Menu(*(part.copy() for part in plan.chosen))
        for whole, part in zip(chosen, picked(menu, best[:, None]), strict=True):
            whole[rounds] = part
        return self._judged(plan.surfaces, chosen, plan.prices)


def losses(menu: Menu, plan: Plan, rounds: slice) -> Floats:
    """[T, G] what each option of these rounds adds to the loss, up to a constant for each round."""
    learning = plan.by_contraction[rounds, None] * menu.contraction
    return learning + plan.by_floor[rounds, None] * menu.floor + menu.penalty


def picked(menu: Menu, options: Ints) -> Menu:
    """The menu with only these options [T, G]."""
    t = np.arange(len(options))[:, None]
    power = menu.power[t, :, options].swapaxes(1, 2).copy()
    return Menu(power, *(part[t, options] for part in menu[1:]))


def shortlist(menu: Menu, plan: Plan) -> Menu:
    """Each round's best options at the plan's prices."""
    values = losses(menu, plan, slice(None)) + plan.prices @ menu.power
    return picked(menu, np.argpartition(values, _SHORTLIST, axis=1)[:, :_SHORTLIST])
