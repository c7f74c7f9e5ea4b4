"""`fast`: plan an episode with the compiled solver.

1. Each round's surface is searched for the highest level (`surface`). More starts go to the rounds
   that weigh most in Υ.
2. Each round offers a menu of levels, with the least NOMA powers for each (`menu`). A price on each
   user's energy picks one in every round, and the prices move until the budgets hold (`prices`).
3. Both steps run again, with those prices in the surface's aim.
4. A round that costs more than `infeasible_penalty` may gain from a violation. There a second
   search judges surfaces by the round's own part of the return (`overload`), and the menu gains
   options that give up some rate or MSE. With several antennas only that menu is exact.
5. With an objective, the general search then offers its surfaces and powers (`objective`). With
   `rate_weight` alone, a pattern search over the level and the rates does (`balance`).
"""

import numpy as np

from baselines.fast.objective.planning import ObjectivePlanner
from baselines.fast.objective.search import ObjectiveSearch
from baselines.fast.overload import OverloadSearch
from baselines.fast.planning import FEW_ROUNDS, Offer, Plan, Planning, shortlist
from baselines.fast.prices import damped, evened
from baselines.fast.surface import SurfaceSearch
from baselines.fast.worth import ideal_worth, importance, posed, rate_prices, worth
from baselines.outcomes import Value, has_objective
from baselines.planner import SchemePlanner
from baselines.schemes import Scheme, cancelled_surface, equal_powers
from baselines.support import Support
from baselines.uplink import FixedUplink, measured_needs, needs_of
from star_env import Scenario
from star_env.plumbing import checks
from star_env.plumbing.arrays import Bools, Complexes, Floats

_COMPROMISE_PASSES = 4
_ATTEMPTS_PER_EPISODE, _MOST_ATTEMPTS = 200, 12  # Few overloaded rounds can each be given more.
_SECOND_LOOK = 5000  # So few overloaded links are searched for a feasible surface again, in full.
_LEAST_GAIN = 0.01
_RATE_PASSES = 6


class FastPlanner(SchemePlanner):
    """Search each round's surface, price the energy, and search again at those prices.

    `effort` scales the number of restarts, which go to the rounds that weigh most in Υ.
    """

    solver = "fast"
    scenario_support = Support(name="The fast solver", batteries_and_queues="refused")

    def __init__(self, scheme: Scheme, effort: float = 1.0, rates: str = "minimum") -> None:
        super().__init__(scheme, rates)
        self.effort = checks.number("effort", effort, 0, 1000)

    def seeks_rate(self, scenario: Scenario) -> bool:
        return not self.scheme.equal_power or has_objective(scenario)

    def solve(
        self, scenario: Scenario, links: Complexes, sides: Bools
    ) -> tuple[Complexes, FixedUplink, Floats]:
        value = Value.of(scenario)
        scenario = posed(scenario)
        turns = self.scheme.turns(scenario, links)
        planning = Planning(scenario, links * turns[:, None, None], sides, value)
        links = planning.links * scenario.noise_power**-0.5
        plain = SurfaceSearch(scenario, self.scheme, effort=self.effort)
        if self.scheme.surface == "none" or not scenario.elements:
            search = None
            surfaces = cancelled_surface(scenario, planning.links, sides)
        else:
            search = plain
            free = np.zeros(sides.shape)
            surfaces = search(links, sides, free, np.zeros(len(links)), rescue=not search.climbs)
        general = None
        if value:
            seek = ObjectiveSearch(scenario, value, plain, self.effort, moves_surface=bool(search))
            general = ObjectivePlanner(planning, seek)
        if self.scheme.equal_power:
            surfaces, power = self._at_equal_powers(planning, search, links, sides, surfaces)
            if general and search:
                surfaces = self._noted(general.with_fixed_powers(surfaces, power)).surfaces
        else:
            plan = self._noted(planning.first(surfaces))
            if search:
                plan = self._noted(self._at_prices(planning, plan, search, links, sides))
            if len(planning.overloaded(plan)):
                plan = self._noted(self._compromise(planning, plan, search, links, sides))
            if general:
                plan = self._noted(general.with_free_powers(plan))
            elif scenario.rate_weight:
                plan = self._noted(self._for_rate(planning, plan, search, links, sides))
            surfaces = plan.surfaces
            power = plan.chosen.power[..., 0]
        return surfaces * turns[:, None], planning.uplink(surfaces), power

    def _noted(self, plan: Plan) -> Plan:
        self.history.append(plan.loss)
        return plan

    def _at_equal_powers(
        self,
        planning: Planning,
        search: SurfaceSearch | None,
        links: Complexes,
        sides: Bools,
        first: Complexes,
    ) -> tuple[Complexes, Floats]:
        scenario = planning.scenario
        candidates = [first]
        power = np.zeros(sides.shape) + equal_powers(scenario)
        if search:
            candidates.append(
                search(links, sides, 0 * power, importance(ideal_worth(scenario)), first)
            )
        losses = [planning.only(planning.with_powers(one, power)).loss for one in candidates]
        self.history += np.minimum.accumulate(losses).tolist()
        return candidates[np.argmin(losses)], power

    def _at_prices(
        self,
        planning: Planning,
        plan: Plan,
        search: SurfaceSearch,
        links: Complexes,
        sides: Bools,
    ) -> Plan:
        scenario = planning.scenario
        need = None
        worths = worth(scenario, plan.by_contraction, plan.by_floor)
        if scenario.antenna_pairs > 1:
            need = measured_needs(scenario, planning.uplink(plan.surfaces))[1]
        start = None if search.climbs else plan.surfaces
        surfaces = search(
            links, sides, plan.prices / worths[:, None], importance(worths), start, need
        )
        return planning.improved(plan, [planning.serving_all(surfaces)])

    def _for_rate(
        self,
        planning: Planning,
        plan: Plan,
        search: SurfaceSearch | None,
        links: Complexes,
        sides: Bools,
    ) -> Plan:
        """In turn: the best rates for the surfaces, and the surfaces that make those cheapest."""
        scenario = planning.scenario
        kept = list[Offer]()
        guide = plan.prices + rate_prices(scenario)
        surfaces = plan.surfaces
        for draw in range(_RATE_PASSES):
            guided = plan._replace(prices=guide)
            if search and draw:
                need = needs_of(scenario, planning.uplink(plan.surfaces), plan.chosen.power[..., 0])
                prices = guide / worth(scenario, plan.by_contraction, plan.by_floor)[:, None]
                start = None if search.climbs else plan.surfaces
                surfaces = search(links, sides, prices, np.ones(len(links)), start, need)
            offer = planning.with_rates(guided, surfaces, draw)
            plan = planning.improved(guided, [*kept, offer])
            kept.append((surfaces, shortlist(offer[1], plan)))
            guide = damped(guide, plan.prices)
        return plan

    def _compromise(
        self,
        planning: Planning,
        plan: Plan,
        search: SurfaceSearch | None,
        links: Complexes,
        sides: Bools,
    ) -> Plan:
        """Optimise the true return where some rounds cannot, or should not, be feasible."""
        scenario = planning.scenario
        peak = planning.scenario.peak_power
        overload = OverloadSearch(scenario, search.book) if search else None
        offers = [planning.with_compromises(plan, plan.surfaces, 0)]
        rounds = planning.overloaded(plan)
        if search and len(rounds) * links[0].size <= _SECOND_LOOK:
            surfaces = plan.surfaces.copy()
            most = np.full(len(rounds), np.inf)
            surfaces[rounds] = search(
                links[rounds], sides[rounds], np.zeros(sides[rounds].shape), most
            )
            offers.append(planning.with_compromises(plan, surfaces, 0))
        plan = planning.improved(plan, offers)
        guide = evened(plan.prices, planning.budget)
        kept = list[Offer]()
        for draw in range(1, _COMPROMISE_PASSES + 1):
            guided = plan._replace(prices=guide)
            surfaces = plan.surfaces.copy()
            rounds = planning.overloaded(guided)
            each = min(_ATTEMPTS_PER_EPISODE / max(len(rounds), 1), _MOST_ATTEMPTS)
            if overload:
                for t in rounds:
                    slopes = plan.by_contraction[t], plan.by_floor[t]
                    stakes = t, slopes, guide, peak, max(round(each * self.effort), 1), draw
                    surfaces[t] = overload(links[t], sides[t], surfaces[t], *stakes)
            offer = planning.with_compromises(guided, surfaces, draw)
            before = plan.loss
            plan = planning.improved(plan, [*kept, offer])
            if scenario.rounds > FEW_ROUNDS and plan.loss > (1 - _LEAST_GAIN) * before:
                break
            kept.append((surfaces, shortlist(offer[1], guided)))
            guide = damped(guide, plan.prices)
        if scenario.rounds > FEW_ROUNDS:
            return plan
        return planning.topped_up(planning.within_even_shares(plan))
