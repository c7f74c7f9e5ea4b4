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
from baselines.fast.power.plan import FEW_ROUNDS, Episode, Plan, Proposal, shortlist
from baselines.fast.power.prices import damped, evened
from baselines.fast.power.rounding import rounded_up
from baselines.fast.sensitivity import (
    BoundSlopes,
    for_solving,
    ideal_round_weights,
    importance,
    rate_prices,
)
from baselines.fast.surface.overload import OverloadSearch
from baselines.fast.surface.search import SurfaceSearch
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
        episode = Episode(
            for_solving(scenario),
            links * turns[:, None, None],
            sides,
            Value.of(scenario),
            self._margins or Margins.typical(scenario),
        )
        steps = _Steps(episode, self.scheme, self.effort, self.history)
        plan = steps.best_plan()
        self.notes += steps.notes
        uplink, power = episode.uplink(plan.surfaces), plan.chosen.power[..., 0].copy()
        power = rounded_up(uplink, scenario.sic_residue, scenario.peak_power, power)
        return plan.surfaces * turns[:, None], uplink, power


class _Steps:
    """The planner's steps on one episode. Each step's loss is appended to `history`."""

    def __init__(
        self, episode: Episode, scheme: Scheme, effort: float, history: list[float]
    ) -> None:
        self._episode = episode
        self._scheme = scheme
        self._effort = effort
        self._history = history
        self._scenario = scenario = episode.scenario
        self._links = episode.scaled
        self._sides = episode.sides
        self._search = SurfaceSearch(scenario, scheme, episode.margins, effort)
        self._moves_surface = scheme.surface != "none" and scenario.elements > 0
        self._objective_search: ObjectiveSearch | None = None

    @property
    def notes(self) -> list[str]:
        return self._objective_search.notes if self._objective_search else []

    def best_plan(self) -> Plan:
        if self._scheme.equal_power:
            return self._at_equal_powers()
        plan = self._noted(self._episode.first(self._first_surfaces()))
        if self._moves_surface:
            plan = self._noted(self._at_prices(plan))
        if len(self._episode.overloaded(plan)):
            plan = self._noted(self._compromise(plan))
        if self._episode.value:
            return self._noted(self._for_objective().with_free_powers(plan))
        return self._noted(self._for_rate(plan)) if self._scenario.rate_weight else plan

    def _noted(self, plan: Plan) -> Plan:
        self._history.append(plan.loss)
        return plan

    def _first_surfaces(self) -> Complexes:
        if not self._moves_surface:
            return cancelled_surface(self._scenario, self._episode.links, self._sides)
        free, least = np.zeros(self._sides.shape), np.zeros(len(self._links))
        retry = not self._search.uses_gradient
        return self._search(
            self._links,
            self._sides,
            prices=free,
            importance=least,
            retry=retry,
            errors=self._episode.errors,
        )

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

    def _for_objective(self) -> ObjectivePlanner:
        assert self._episode.value
        self._objective_search = ObjectiveSearch(
            self._scenario,
            self._episode.value,
            self._search,
            self._effort,
            self._moves_surface,
            self._episode.margins,
        )
        return ObjectivePlanner(self._episode, self._objective_search)

    def _at_equal_powers(self) -> Plan:
        episode = self._episode
        power = np.zeros(self._sides.shape) + equal_powers(self._scenario)
        plan = self._noted(episode.only(episode.with_powers(self._first_surfaces(), power)))
        if not self._moves_surface:
            return plan
        shares = importance(ideal_round_weights(self._scenario))
        surfaces = self._search(self._links, self._sides, 0 * power, shares, start=plan.surfaces)
        other = episode.only(episode.with_powers(surfaces, power))
        plan = self._noted(other if other.loss < plan.loss else plan)
        if episode.value:
            return self._noted(self._for_objective().with_fixed_powers(plan.surfaces, power))
        return plan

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
            if self._moves_surface and draw:
                power = plan.chosen.power[..., 0]
                need = needs_of(self._scenario, episode.uplink(plan.surfaces), power)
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
        if self._moves_surface and len(rounds) * self._links[0].size <= _SECOND_LOOK:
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
        attempts = max(round(each * self._effort), 1)
        search = OverloadSearch(self._scenario, self._search.book, attempts, self._episode.margins)
        for t in rounds if self._moves_surface else ():
            slopes = BoundSlopes(plan.by_contraction[t], plan.by_floor[t])
            costs = search.costs(t, slopes, plan.prices, limit=self._scenario.peak_power)
            surfaces[t] = search(self._links[t], self._sides[t], surfaces[t], costs, draw)
        return surfaces
