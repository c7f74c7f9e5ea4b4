"""An episode's plan for an objective, which alternates the general search with the prices."""

import numpy as np

from baselines.fast.objective.search import ObjectiveSearch, Rounds
from baselines.fast.power.candidates import GROUP, joined, picked
from baselines.fast.power.plan import FEW_ROUNDS, Episode, Plan, Proposal, better, losses
from baselines.fast.power.prices import damped
from star_env.plumbing.arrays import Floats

_PASSES = 3


class ObjectivePlanner:
    """Improves the plans of an `Episode` whose candidates count the objective."""

    def __init__(self, episode: Episode, search: ObjectiveSearch) -> None:
        self._episode = episode
        self._search = search
        self._most = np.minimum(episode.scenario.peak_power, episode.budget)

    def with_free_powers(self, plan: Plan) -> Plan:
        episode = self._episode
        kept = list[Proposal]()
        guide = plan.prices
        for draw in range(_PASSES * (episode.scenario.rounds > 1)):
            guided = plan._replace(prices=guide)
            kept.append(self._propose(guided, self._most, GROUP, draw))
            plan = episode.improved(guided, kept)
            guide = damped(guide, plan.prices) if draw else plan.prices
        if episode.scenario.rounds > FEW_ROUNDS:
            return plan
        # With few rounds, prices leave energy unused, or balance on no plan at all.
        silent = episode.at_powers(plan.surfaces, 0 * plan.power)
        even = self._topped_up(silent, _PASSES)
        return self._topped_up(better(plan, even), _PASSES + 1)

    def with_fixed_powers(self, plan: Plan) -> Plan:
        power = plan.power
        for draw in range(_PASSES):
            plan = self._round_by_round(plan, self._propose(plan, power, 1, draw))
        return plan

    def _propose(self, plan: Plan, limit: Floats, options: int, draw: int) -> Proposal:
        episode = self._episode
        slopes = np.array([episode.slopes(plan, t) for t in range(episode.scenario.rounds)])
        each = np.zeros(episode.sides.shape)
        rounds = Rounds(episode.links, episode.sides, slopes, each + plan.prices, each + limit)
        surfaces, power = self._search(rounds, plan.surfaces, np.ones(options - 1), draw)
        return episode.with_powers(surfaces, power)

    def _topped_up(self, plan: Plan, draw: int) -> Plan:
        """Each round may use what it has, and an even share of the energy that is left."""
        limit = plan.power + self._episode.spare(plan) / len(plan.power)
        free = plan._replace(prices=0 * plan.prices)
        proposal = self._propose(free, np.minimum(limit, self._most), 1, draw)
        return self._round_by_round(plan, proposal)

    def _round_by_round(self, plan: Plan, proposal: Proposal) -> Plan:
        """Take the proposal's one candidate in the rounds in which it is better."""
        both = joined([plan.chosen, proposal.candidates])
        options = losses(both, plan, slice(None)).argmin(axis=1)[:, None]
        surfaces = np.where(options[..., None], proposal.surfaces, plan.surfaces)
        return better(plan, self._episode.plan_of(surfaces, picked(both, options), 0 * plan.prices))
