"""`fast`: alternating optimisation of an episode's surfaces and powers, with the future known.

    minimise log Υ_T + Σₜ (penalty[t] - value[t])  subject to  Σₜ power[t, u] ≤ T·P̄ᵤ

1. Each round's surface is searched for the highest level (`surface.search`).
2. Each round gets candidate powers (`power.candidates`), and prices pick one (`power.prices`).
3. Both steps run again, with those prices in the surface's cost.
4. A round that costs more than `infeasible_penalty` may gain from a violation. It gets another
   search (`surface.overload`), and candidates that give up some rate or MSE.
5. With an objective, `objective.search` proposes surfaces and powers. With `rate_weight` alone,
   `power.pattern_search` proposes powers.
"""

from typing import Any

import numpy as np

from baselines.fast.margins import Margins, warn_of_idle_order_margin
from baselines.fast.objective.alternation import ObjectivePlanner
from baselines.fast.objective.search import ObjectiveSearch
from baselines.fast.power.plan import FEW_ROUNDS, Episode, Plan, Proposal, better, shortlist
from baselines.fast.power.prices import damped, evened
from baselines.fast.power.rounding import rounded_up
from baselines.fast.sensitivity import ideal_round_weights, importance, rate_prices
from baselines.fast.surface.overload import Costs, OverloadSearch
from baselines.fast.surface.search import SurfaceSearch
from baselines.outcomes import has_objective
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
    The margins are as for `online`.
    """

    solver = "fast"
    scenario_support = Support(
        name="The fast solver", batteries_and_queues="refused", system="ignored"
    )

    def __init__(
        self,
        scheme: Scheme,
        effort: float = 1.0,
        rates: str = "minimum",
        margin_db: float | None = None,
        rate_margin_db: float | None = None,
        mse_margin_db: float | None = None,
        order_margin_db: float | None = None,
    ) -> None:
        super().__init__(scheme, rates)
        self.effort = checks.number("effort", effort, 0, 1000)
        self._margins = Margins.from_db(
            margin_db, rate=rate_margin_db, mse=mse_margin_db, order=order_margin_db
        )
        self._spaces_order = bool(order_margin_db)
        if self._margins and self.rates != "minimum":
            raise ValueError(f"rates={self.rates!r} would use up the margins. Omit it, or them.")

    def check(self, scenario: Scenario) -> None:
        super().check(scenario)
        warn_of_idle_order_margin(scenario, self._spaces_order)

    def seeks_rate(self, scenario: Scenario) -> bool:
        return not self.scheme.equal_power or has_objective(scenario)

    def solve(
        self, scenario: Scenario, links: Complexes, sides: Bools
    ) -> tuple[Complexes, FixedUplink, Floats]:
        turns = self.scheme.turns(scenario, links)
        margins = self._margins or Margins.typical(scenario)
        episode = Episode(scenario, links * turns[:, None, None], sides, margins)
        search = SurfaceSearch(episode.scenario, self.scheme, margins, self.effort)
        steps = _Steps(episode, search, self.history)
        equal = self.scheme.equal_power
        plan = steps.with_equal_powers() if equal else steps.with_free_powers()
        has_choice = search.moves_surface or not equal
        if episode.value and has_choice:
            objective_search = ObjectiveSearch(search, episode.value)
            planner = ObjectivePlanner(episode, objective_search)
            plan = planner.with_fixed_powers(plan) if equal else planner.with_free_powers(plan)
            self.history.append(plan.loss)
            self.notes += objective_search.notes
        uplink = episode.uplink(plan.surfaces)
        power = rounded_up(uplink, scenario.sic_residue, scenario.peak_power, plan.power.copy())
        return plan.surfaces * turns[:, None], uplink, power


class _Steps:
    """The steps that know no objective. Each step's loss is appended to `history`."""

    def __init__(self, episode: Episode, search: SurfaceSearch, history: list[float]) -> None:
        self._episode = episode
        self._search = search
        self._history = history
        self._scenario = episode.scenario
        self._links = episode.scaled
        self._sides = episode.sides

    def with_free_powers(self) -> Plan:
        plan = self._noted(self._episode.first(self._first_surfaces()))
        if self._search.moves_surface:
            plan = self._noted(self._at_prices(plan))
        if len(self._episode.overloaded(plan)):
            plan = self._noted(self._compromise(plan))
        if self._scenario.rate_weight and not self._episode.value:
            plan = self._noted(self._for_rate(plan))
        return plan

    def with_equal_powers(self) -> Plan:
        power = np.zeros(self._sides.shape) + equal_powers(self._scenario)
        plan = self._noted(self._episode.at_powers(self._first_surfaces(), power))
        if not self._search.moves_surface:
            return plan
        shares = importance(ideal_round_weights(self._scenario))
        surfaces = self._search(self._links, self._sides, 0 * power, shares, start=plan.surfaces)
        return self._noted(better(plan, self._episode.at_powers(surfaces, power)))

    def _noted(self, plan: Plan) -> Plan:
        self._history.append(plan.loss)
        return plan

    def _first_surfaces(self) -> Complexes:
        if not self._search.moves_surface:
            return cancelled_surface(self._scenario, self._episode.links, self._sides)
        free, least = np.zeros(self._sides.shape), np.zeros(len(self._links))
        retry, errors = not self._search.uses_gradient, self._episode.errors
        return self._search(self._links, self._sides, free, least, retry=retry, errors=errors)

    def _surfaces_at(
        self, plan: Plan, shares: Floats, need: Floats | None, **options: Any
    ) -> Complexes:
        """The surfaces for the plan's prices, with these shares [T] of the effort."""
        prices = plan.prices / self._episode.weights(plan)[:, None]
        start = None if self._search.uses_gradient else plan.surfaces
        options.setdefault("errors", self._episode.errors)
        return self._search(
            self._links, self._sides, prices, shares, start=start, need=need, **options
        )

    def _at_prices(self, plan: Plan) -> Plan:
        episode = self._episode
        need = None
        if self._scenario.antenna_pairs > 1:
            _, need = measured_needs(self._scenario, episode.uplink(plan.surfaces))
        shares = importance(episode.weights(plan))
        tried = [self._surfaces_at(plan, shares, need, beamformed=True)]
        if episode.errors and self._search.uses_gradient:  # Not all clearances can be kept.
            tried.append(self._surfaces_at(plan, shares, need, errors=None, beamformed=True))
        return episode.improved(plan, [episode.serving_all(surfaces) for surfaces in tried])

    def _for_rate(self, plan: Plan) -> Plan:
        """Alternate the best rates for the surfaces with the surfaces that make those cheapest."""
        episode = self._episode
        kept = list[Proposal]()
        guide = plan.prices + rate_prices(self._scenario)
        surfaces = plan.surfaces
        for draw in range(_RATE_PASSES):
            guided = plan._replace(prices=guide)
            if self._search.moves_surface and draw:
                need = needs_of(self._scenario, episode.uplink(plan.surfaces), plan.power)
                surfaces = self._surfaces_at(guided, np.ones(len(surfaces)), need)
            proposal = episode.with_rates(guided, surfaces, draw)
            plan = episode.improved(guided, [*kept, proposal])
            kept.append(shortlist(proposal, plan))
            guide = damped(guide, plan.prices)
        return plan

    def _compromise(self, plan: Plan) -> Plan:
        """Optimise the true return where some rounds cannot, or should not, be feasible."""
        episode = self._episode
        plan = episode.improved(plan, self._first_compromises(plan))
        guide = evened(plan.prices, episode.budget)
        many = self._scenario.rounds > FEW_ROUNDS
        kept = list[Proposal]()
        for draw in range(1, _COMPROMISE_PASSES + 1):
            guided = plan._replace(prices=guide)
            proposal = episode.with_compromises(guided, self._for_overload(guided, draw), draw)
            plan = episode.improved(plan, [*kept, proposal])
            if many and plan.loss > (1 - _LEAST_GAIN) * guided.loss:
                break
            kept.append(shortlist(proposal, guided))
            guide = damped(guide, plan.prices)
        return plan if many else episode.topped_up(episode.within_even_shares(plan))

    def _first_compromises(self, plan: Plan) -> list[Proposal]:
        """If few rounds are overloaded, each is also searched in full for a feasible surface."""
        tried = [plan.surfaces]
        rounds = self._episode.overloaded(plan)
        if self._search.moves_surface and len(rounds) * self._links[0].size <= _SECOND_LOOK:
            links, sides = self._links[rounds], self._sides[rounds]
            most = np.full(len(rounds), np.inf)
            tried.append(plan.surfaces.copy())
            tried[1][rounds] = self._search(links, sides, np.zeros(sides.shape), importance=most)
        return [self._episode.with_compromises(plan, surfaces, draw=0) for surfaces in tried]

    def _for_overload(self, plan: Plan, draw: int) -> Complexes:
        """The plan's surfaces, with those of its overloaded rounds searched again."""
        surfaces = plan.surfaces.copy()
        rounds = self._episode.overloaded(plan)
        each = min(_ATTEMPTS_PER_EPISODE / max(len(rounds), 1), _MOST_ATTEMPTS)
        attempts = max(round(each * self._search.effort), 1)
        search = OverloadSearch(self._search, attempts)
        for t in rounds if self._search.moves_surface else ():
            costs = Costs(self._episode.slopes(plan, t), plan.prices, self._scenario.peak_power)
            surfaces[t] = search(self._links[t], self._sides[t], surfaces[t], costs, draw)
        return surfaces
