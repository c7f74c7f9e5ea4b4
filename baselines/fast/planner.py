"""`fast`: plan an episode with the compiled solver."""

from typing import NamedTuple

import numpy as np

from baselines.fast.menu import Menu, MenuMaker, side_by_side
from baselines.fast.overload import OverloadSearch
from baselines.fast.prices import choose
from baselines.fast.surface import SurfaceSearch
from baselines.fast.worth import ideal_worth, importance, worth
from baselines.outcomes import plan_loss
from baselines.planner import Planner
from baselines.schemes import Scheme, cancelled_surface, equal_powers
from baselines.uplink import Uplink, align, combined_channels, measured_needs
from star_env import Scenario
from star_env.physics.bound import ideal_terms, sensitivity, unroll
from star_env.physics.levels import HAIR
from star_env.plumbing import checks
from star_env.plumbing.arrays import Bools, Complexes, Floats, Ints

_ROUGH, _FINE = 25, 50  # Iterations of the prices.
_COMPROMISE_PASSES, _DAMPING, _SHORTLIST = 4, 0.6, 12
_ATTEMPTS_PER_EPISODE, _MOST_ATTEMPTS = 200, 12  # Few overloaded rounds can each be given more.
_SECOND_LOOK = 5000  # So few overloaded links are searched for a feasible surface again, in full.
_FEW_ROUNDS = 64  # Over more, prices use the energy well, and a pass's gain is no matter of luck.
_LEAST_GAIN = 0.01
_TOP_UP_GROUPS = (1, 2, 5)


class _Plan(NamedTuple):
    loss: float
    surfaces: Complexes  # [T, 2, M + 1], before the scheme's turns
    chosen: Menu  # with one option
    prices: Floats  # [U]
    by_contraction: Floats  # [T]
    by_floor: Floats  # [T]


_Offer = tuple[Complexes, Menu]


class _Planning:
    """One episode. Each step offers the plan so far new surfaces or powers, and keeps the best."""

    def __init__(self, scenario: Scenario, links: Complexes, sides: Bools) -> None:
        self.scenario, self._links, self._sides = scenario, links, sides
        self._menus, self._rates = MenuMaker(scenario), scenario.learning_rates()
        self._budget = scenario.rounds * scenario.average_power / HAIR
        self._peak = np.tile(scenario.peak_power, (scenario.rounds, 1))
        self._start, self._ideal = scenario.constants.initial_gap, ideal_terms(scenario)
        self._ideal_end = unroll(self._start, *self._ideal)[-1]
        self._last: tuple[Complexes, Uplink] | None = None

    def uplink(self, surfaces: Complexes) -> Uplink:
        """Beams are slow to choose, so the last uplink is kept."""
        if self._last is None or not np.array_equal(self._last[0], surfaces):
            combined = combined_channels(self._links, self._sides, surfaces)
            self._last = surfaces, align(self.scenario, combined)
        return self._last[1]

    def serving_all(self, surfaces: Complexes) -> _Offer:
        return surfaces, self._menus.serving_all(self.uplink(surfaces), self._rates, self._peak)

    def first(self, surfaces: Complexes) -> _Plan:
        return self._priced([self.serving_all(surfaces)], 0.01 / self._budget, _ROUGH)

    def improved(self, plan: _Plan, offers: list[_Offer]) -> _Plan:
        """The new prices are kept even where the old plan is."""
        new = self._priced([(plan.surfaces, plan.chosen), *offers], plan.prices, _FINE)
        return new if new.loss < plan.loss else plan._replace(prices=new.prices)

    def _priced(self, offers: list[_Offer], guess: Floats, iterations: int) -> _Plan:
        menu = side_by_side([menu for _, menu in offers])
        options, prices = choose(menu, self._start, self._budget, guess, iterations)
        ends = np.cumsum([menu.floor.shape[1] for _, menu in offers])
        sources, surfaces = np.searchsorted(ends, options, "right"), offers[0][0].copy()
        for source, (offered, _) in enumerate(offers):
            surfaces[sources == source] = offered[sources == source]
        return self._judged(surfaces, _picked(menu, options[:, None]), prices)

    def _judged(self, surfaces: Complexes, chosen: Menu, prices: Floats) -> _Plan:
        terms = chosen.contraction.ravel(), chosen.floor.ravel()
        loss = np.log(unroll(self._start, *terms)[-1] / self._ideal_end) + chosen.penalty.sum()
        return _Plan(float(loss), surfaces, chosen, prices, *sensitivity(self._start, *terms))

    def overloaded(self, plan: _Plan) -> Ints:
        """The rounds that cost more than the penalty. Only there can a violation pay."""
        power, contraction, floor, penalty = (part[..., 0] for part in plan.chosen)
        value = plan.by_contraction * (contraction - self._ideal[0]) + penalty + power @ plan.prices
        value += plan.by_floor * (floor - self._ideal[1])
        return np.flatnonzero(value >= self.scenario.infeasible_penalty)

    def evened(self, prices: Floats) -> Floats:
        """Halfway to prices at which each user's budget is worth the same."""
        return (prices + np.mean(prices * self._budget) / self._budget) / 2

    def with_compromises(self, plan: _Plan, surfaces: Complexes, draw: int) -> _Offer:
        return surfaces, self._compromises(plan, surfaces, slice(None), self._peak, draw)

    def _compromises(
        self, plan: _Plan, surfaces: Complexes, rounds: slice, limit: Floats, draw: int
    ) -> Menu:
        worths = worth(self.scenario, plan.by_contraction, plan.by_floor)
        rates, limit, worths = (part[rounds].copy() for part in (self._rates, limit, worths))
        uplink = Uplink(*(part[rounds].copy() for part in self.uplink(surfaces)))
        return self._menus.with_compromises(uplink, rates, limit, plan.prices, worths, draw)

    def within_even_shares(self, plan: _Plan) -> _Plan:
        """With few rounds, prices may balance on no plan at all. This one needs none."""
        silent = self._menus.of(self.uplink(plan.surfaces), self._rates, 0 * self._peak[:, None])
        other = self._topped_up(plan._replace(chosen=silent), slice(None))
        return other if other.loss < plan.loss else plan

    def topped_up(self, plan: _Plan) -> _Plan:
        """Hand out the energy that the prices leave unused: to all rounds, then to ever fewer."""
        for groups in _TOP_UP_GROUPS:
            for first in range(min(groups, self.scenario.rounds)):
                other = self._topped_up(plan, slice(first, None, groups))
                plan = other if other.loss < plan.loss else plan
        return plan

    def _topped_up(self, plan: _Plan, rounds: slice) -> _Plan:
        power = plan.chosen.power[..., 0]
        spare = np.maximum(self._budget - power.sum(axis=0), 0) / len(power[rounds])
        new = self._compromises(
            plan, plan.surfaces, rounds, np.minimum(power + spare, self._peak), 0
        )
        menu = side_by_side([Menu(*(part[rounds] for part in plan.chosen)), new])
        best = _losses(menu, plan, rounds).argmin(axis=1)
        chosen = Menu(*(part.copy() for part in plan.chosen))
        for whole, part in zip(chosen, _picked(menu, best[:, None]), strict=True):
            whole[rounds] = part
        return self._judged(plan.surfaces, chosen, plan.prices)


def _losses(menu: Menu, plan: _Plan, rounds: slice) -> Floats:
    """[T, G] what each option of these rounds adds to the loss, up to a constant for each round."""
    learning = plan.by_contraction[rounds, None] * menu.contraction
    return learning + plan.by_floor[rounds, None] * menu.floor + menu.penalty


def _picked(menu: Menu, options: Ints) -> Menu:
    """The menu with only these options [T, G]."""
    t = np.arange(len(options))[:, None]
    power = menu.power[t, :, options].swapaxes(1, 2).copy()
    return Menu(power, *(part[t, options] for part in menu[1:]))


def _shortlist(menu: Menu, plan: _Plan) -> Menu:
    """Each round's best options at the plan's prices."""
    values = _losses(menu, plan, slice(None)) + plan.prices @ menu.power
    return _picked(menu, np.argpartition(values, _SHORTLIST, axis=1)[:, :_SHORTLIST])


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
        turns = self.scheme.turns(scenario, links)
        links = links * turns[:, None, None]
        planning, search = _Planning(scenario, links, sides), None
        if self.scheme.surface == "none" or not scenario.elements:
            surfaces = cancelled_surface(scenario, links, sides)
        else:
            links = links * scenario.noise_power**-0.5
            search = SurfaceSearch(scenario, self.scheme, effort=self.effort)
            free, rounds = np.zeros(sides.shape), np.zeros(len(links))
            surfaces = search(links, sides, free, rounds, rescue=not search.climbs)
        if self.scheme.equal_power:
            surfaces, power = self._at_equal_powers(planning, search, links, sides, surfaces)
        else:
            plan = self._noted(planning.first(surfaces))
            if search:
                plan = self._noted(self._at_prices(planning, plan, search, links, sides))
            if len(planning.overloaded(plan)):
                plan = self._noted(self._compromise(planning, plan, search, links, sides))
            surfaces, power = plan.surfaces, plan.chosen.power[..., 0]
        return surfaces * turns[:, None], planning.uplink(surfaces), power

    def _noted(self, plan: _Plan) -> _Plan:
        self.history.append(plan.loss)
        return plan

    def _at_equal_powers(
        self,
        planning: _Planning,
        search: SurfaceSearch | None,
        links: Complexes,
        sides: Bools,
        first: Complexes,
    ) -> tuple[Complexes, Floats]:
        scenario, candidates = planning.scenario, [first]
        power = np.zeros(sides.shape) + equal_powers(scenario)
        if search:
            candidates.append(
                search(links, sides, 0 * power, importance(ideal_worth(scenario)), first)
            )
        losses = [plan_loss(scenario, planning.uplink(one), power)[0] for one in candidates]
        self.history += np.minimum.accumulate(losses).tolist()
        return candidates[np.argmin(losses)], power

    def _at_prices(
        self,
        planning: _Planning,
        plan: _Plan,
        search: SurfaceSearch,
        links: Complexes,
        sides: Bools,
    ) -> _Plan:
        scenario, need = planning.scenario, None
        worths = worth(scenario, plan.by_contraction, plan.by_floor)
        if scenario.antenna_pairs > 1:
            need = measured_needs(scenario, planning.uplink(plan.surfaces))[1]
        start = None if search.climbs else plan.surfaces
        surfaces = search(
            links, sides, plan.prices / worths[:, None], importance(worths), start, need
        )
        return planning.improved(plan, [planning.serving_all(surfaces)])

    def _compromise(
        self,
        planning: _Planning,
        plan: _Plan,
        search: SurfaceSearch | None,
        links: Complexes,
        sides: Bools,
    ) -> _Plan:
        """Optimise the true return where some rounds cannot, or should not, be feasible."""
        scenario, peak = planning.scenario, planning.scenario.peak_power
        overload = OverloadSearch(scenario, search.book) if search else None
        offers, rounds = (
            [planning.with_compromises(plan, plan.surfaces, 0)],
            planning.overloaded(plan),
        )
        if search and len(rounds) * links[0].size <= _SECOND_LOOK:
            surfaces, most = plan.surfaces.copy(), np.full(len(rounds), np.inf)
            surfaces[rounds] = search(
                links[rounds], sides[rounds], np.zeros(sides[rounds].shape), most
            )
            offers.append(planning.with_compromises(plan, surfaces, 0))
        plan = planning.improved(plan, offers)
        guide, kept = planning.evened(plan.prices), list[_Offer]()
        for draw in range(1, _COMPROMISE_PASSES + 1):
            # A surface shifts the load off whoever is dear, so undamped prices would swing.
            guided = plan._replace(prices=guide)
            surfaces, rounds = plan.surfaces.copy(), planning.overloaded(guided)
            attempts = (
                min(_ATTEMPTS_PER_EPISODE / max(len(rounds), 1), _MOST_ATTEMPTS) * self.effort
            )
            for t in rounds if overload else ():
                assert overload
                slopes = plan.by_contraction[t], plan.by_floor[t]
                stakes = t, slopes, guide, peak, max(round(attempts), 1), draw
                surfaces[t] = overload(links[t], sides[t], surfaces[t], *stakes)
            offer = planning.with_compromises(guided, surfaces, draw)
            before, plan = plan.loss, planning.improved(plan, [*kept, offer])
            if scenario.rounds > _FEW_ROUNDS and plan.loss > (1 - _LEAST_GAIN) * before:
                break
            kept.append((surfaces, _shortlist(offer[1], guided)))
            guide = (1 - _DAMPING) * plan.prices + _DAMPING * guide
        if scenario.rounds > _FEW_ROUNDS:
            return plan
        return planning.topped_up(planning.within_even_shares(plan))
