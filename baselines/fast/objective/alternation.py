"""An episode's plan for an objective, which alternates the general search with the prices."""

from functools import partial

import numpy as np

from baselines.fast.objective.search import ObjectiveSearch, Rounds
from baselines.fast.power.candidates import GROUP, joined
from baselines.fast.power.plan import FEW_ROUNDS, Episode, Plan, Proposal, losses, picked
from baselines.fast.power.prices import damped
from baselines.fast.sensitivity import BoundSlopes, error_slopes
from star_env.physics.bound import Recursion
from star_env.plumbing.arrays import Complexes, Floats

_PASSES = 3


class ObjectivePlanner:
    """Improves the plans of an `Episode` whose candidates count the objective."""

    def __init__(self, episode: Episode, search: ObjectiveSearch) -> None:
        self._episode = episode
        self._search = search
        self._most = np.minimum(episode.scenario.peak_power, episode.budget)

    def with_free_powers(self, plan: Plan) -> Plan:
        episode = self._episode
        few = episode.scenario.rounds <= FEW_ROUNDS
        kept = list[Proposal]()
        guide = plan.prices
        for draw in range(_PASSES * (episode.scenario.rounds > 1)):
            guided = plan._replace(prices=guide)
            kept.append(self._propose(guided, self._most, GROUP, draw))
            plan = episode.improved(guided, kept)
            guide = damped(guide, plan.prices) if draw else plan.prices
        if not few:
            return plan
        # With few rounds, prices leave energy unused, or balance on no plan at all.
        silent = episode.only(episode.with_powers(plan.surfaces, 0 * plan.chosen.power[..., 0]))
        even = self._topped_up(silent, _PASSES)
        return self._topped_up(min(plan, even, key=lambda one: one.loss), _PASSES + 1)

    def with_fixed_powers(self, surfaces: Complexes, power: Floats) -> Plan:
        plan = self._episode.only(self._episode.with_powers(surfaces, power))
        for draw in range(_PASSES):
            plan = self._round_by_round(plan, self._propose(plan, power, 1, draw))
        return plan

    def _propose(self, plan: Plan, limit: Floats, options: int, draw: int) -> Proposal:
        episode = self._episode
        model = Recursion.of(episode.scenario)
        by_round = map(BoundSlopes, plan.by_contraction, plan.by_floor)
        rates = episode.scenario.learning_rates()
        slopes = np.array(list(map(partial(error_slopes, model), rates, by_round)))
        each = np.zeros(episode.sides.shape)
        rounds = Rounds(episode.links, episode.sides, slopes, each + plan.prices, each + limit)
        surfaces, power = self._search(rounds, plan.surfaces, np.ones(options - 1), draw)
        return episode.with_powers(surfaces, power)

    def _topped_up(self, plan: Plan, draw: int) -> Plan:
        """Each round may use what it has, and an even share of the energy that is left."""
        power = plan.chosen.power[..., 0]
        spare = np.maximum(self._episode.budget - power.sum(axis=0), 0) / len(power)
        free = plan._replace(prices=0 * plan.prices)
        proposal = self._propose(free, np.minimum(power + spare, self._most), 1, draw)
        return self._round_by_round(plan, proposal)

    def _round_by_round(self, plan: Plan, proposal: Proposal) -> Plan:
        """Take the proposal's one candidate in the rounds in which it is better."""
        both = joined([plan.chosen, proposal.candidates])
        better = losses(both, plan, slice(None)).argmin(axis=1)[:, None]
        surfaces = np.where(better[..., None], proposal.surfaces, plan.surfaces)
        other = self._episode.only(Proposal(surfaces, picked(both, better)))
        return other if other.loss < plan.loss else plan
