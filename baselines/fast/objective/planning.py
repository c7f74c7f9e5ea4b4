"""An episode's plan for an objective: the general search in turn with the prices."""

import numpy as np

from baselines.fast.menu import OPTIONS, Menu, side_by_side
from baselines.fast.objective.search import ObjectiveSearch, Posed
from baselines.fast.planning import FEW_ROUNDS, Offer, Plan, Planning, losses, picked
from baselines.fast.prices import damped
from baselines.fast.worth import error_slopes
from star_env.physics.bound import Recursion
from star_env.plumbing.arrays import Complexes, Floats

_PASSES = 3


class ObjectivePlanner:
    """Improves the plans of a `Planning` whose menus count the objective."""

    def __init__(self, planning: Planning, search: ObjectiveSearch) -> None:
        self._planning = planning
        self._search = search
        self._most = np.minimum(planning.scenario.peak_power, planning.budget)

    def with_free_powers(self, plan: Plan) -> Plan:
        planning = self._planning
        few = planning.scenario.rounds <= FEW_ROUNDS
        kept = list[Offer]()
        guide = plan.prices
        for draw in range(_PASSES * (planning.scenario.rounds > 1)):
            guided = plan._replace(prices=guide)
            kept.append(self._offer(guided, self._most, OPTIONS, draw))
            plan = planning.improved(guided, kept)
            guide = damped(guide, plan.prices) if draw else plan.prices
        if not few:
            return plan
        # With few rounds, prices leave energy unused, or balance on no plan at all.
        silent = planning.only(planning.with_powers(plan.surfaces, 0 * plan.chosen.power[..., 0]))
        even = self._topped_up(silent, _PASSES)
        return self._topped_up(min(plan, even, key=lambda one: one.loss), _PASSES + 1)

    def with_fixed_powers(self, surfaces: Complexes, power: Floats) -> Plan:
        plan = self._planning.only(self._planning.with_powers(surfaces, power))
        for draw in range(_PASSES):
            plan = self._round_by_round(plan, self._offer(plan, power, 1, draw))
        return plan

    def _offer(self, plan: Plan, limit: Floats, options: int, draw: int) -> Offer:
        planning = self._planning
        model = Recursion.of(planning.scenario)
        by_round = planning.scenario.learning_rates(), plan.by_contraction, plan.by_floor
        slopes = np.array([error_slopes(model, *one) for one in zip(*by_round, strict=True)])
        each = np.zeros(planning.sides.shape)
        rounds = Posed(planning.links, planning.sides, slopes, each + plan.prices, each + limit)
        return planning.with_powers(
            *self._search(rounds, plan.surfaces, np.ones(options - 1), draw)
        )

    def _topped_up(self, plan: Plan, draw: int) -> Plan:
        """Each round may use what it has, and an even share of the energy that is left."""
        power = plan.chosen.power[..., 0]
        spare = np.maximum(self._planning.budget - power.sum(axis=0), 0) / len(power)
        free = plan._replace(prices=0 * plan.prices)
        offer = self._offer(free, np.minimum(power + spare, self._most), 1, draw)
        return self._round_by_round(plan, offer)

    def _round_by_round(self, plan: Plan, offer: Offer) -> Plan:
        """Take the offer's one option in the rounds in which it is better."""
        both: Menu = side_by_side([plan.chosen, offer[1]])
        better = losses(both, plan, slice(None)).argmin(axis=1)[:, None]
        surfaces = np.where(better[..., None], offer[0], plan.surfaces)
        other = self._planning.only((surfaces, picked(both, better)))
        return other if other.loss < plan.loss else plan
