"""An episode's plan, and the steps that choose its powers from candidate sets."""

from typing import NamedTuple

import numpy as np

from baselines.fast.estimation import ErrorTracker
from baselines.fast.margins import Margins
from baselines.fast.power.candidates import (
    GROUP,
    CandidateGenerator,
    CandidateSet,
    FixedRounds,
    Pricing,
    joined,
    picked,
)
from baselines.fast.power.prices import choose
from baselines.fast.sensitivity import error_slopes, for_solving, least_gain, round_weights
from baselines.outcomes import Value, ideal_path
from baselines.uplink import FixedUplink, align, combined_channels
from star_env import Scenario
from star_env.physics.bound import Recursion, ideal_terms, sensitivity, unroll
from star_env.physics.levels import ROUNDING_MARGIN
from star_env.plumbing.arrays import Bools, Complexes, Floats, Ints

FEW_ROUNDS = 64  # Over more, prices use the energy well, and a pass's gain is no matter of luck.
_ROUGH, _FINE = 25, 50  # Iterations of the prices.
_TOP_UP_GROUPS = (1, 2, 5)
_SHORTLIST = 12


class Plan(NamedTuple):
    loss: float  # Minus the return.
    surfaces: Complexes  # [T, 2, M + 1], before the scheme's turns
    chosen: CandidateSet  # with one option
    prices: Floats  # [U]
    by_contraction: Floats  # [T]
    by_floor: Floats  # [T]

    @property
    def power(self) -> Floats:
        return self.chosen.power[..., 0]


def better(plan: Plan, other: Plan) -> Plan:
    return other if other.loss < plan.loss else plan


class Proposal(NamedTuple):
    surfaces: Complexes
    candidates: CandidateSet


class Episode:
    """One episode. Each step proposes new surfaces or powers, and keeps the best plan."""

    def __init__(
        self, scenario: Scenario, links: Complexes, sides: Bools, margins: Margins
    ) -> None:
        self.value = Value.of(scenario)
        scenario = for_solving(scenario)
        self.scenario = margins.tightened(scenario)
        self.links = links
        self.sides = sides
        self._generator = CandidateGenerator(scenario, margins, self.value)
        self.scaled = links * scenario.noise_power**-0.5
        self.errors = ErrorTracker(scenario).of_episode(self.scaled) if margins.automatic else None
        self._model = Recursion.of(scenario)
        self._learning_rates = scenario.learning_rates()
        self.budget = scenario.rounds * scenario.average_power / ROUNDING_MARGIN
        self._peak = np.tile(scenario.peak_power, (scenario.rounds, 1))
        self._start = scenario.constants.initial_gap
        self._ideal = ideal_terms(scenario)
        self._ideal_end = ideal_path(scenario)[-1]
        self._last: tuple[Complexes, FixedUplink] | None = None

    def uplink(self, surfaces: Complexes) -> FixedUplink:
        """Beams are slow to choose, so the last uplink is kept."""
        if self._last is None or not np.array_equal(self._last[0], surfaces):
            combined = combined_channels(self.links, self.sides, surfaces)
            self._last = surfaces, align(self.scenario, combined)
        return self._last[1]

    def _fixed(self, surfaces: Complexes) -> FixedRounds:
        uncertainty = self.errors and self.errors.under(self.sides, surfaces)
        return FixedRounds(self.uplink(surfaces), self._learning_rates, self._peak, uncertainty)

    def weights(self, plan: Plan) -> Floats:
        """[T] the round weights along this plan's path."""
        return round_weights(self.scenario, plan.by_contraction, plan.by_floor)

    def slopes(self, plan: Plan, t: int) -> tuple[float, float, float]:
        """Round t's `error_slopes` along this plan's path."""
        learning_rate = self._learning_rates[t]
        return error_slopes(self._model, learning_rate, plan.by_contraction[t], plan.by_floor[t])

    def spare(self, plan: Plan) -> Floats:
        """[U] the energy that the plan leaves unused."""
        return np.maximum(self.budget - plan.power.sum(axis=0), 0)

    def serving_all(self, surfaces: Complexes) -> Proposal:
        return Proposal(surfaces, self._generator.serving_all(self._fixed(surfaces)))

    def with_powers(self, surfaces: Complexes, power: Floats) -> Proposal:
        """Propose given powers [T, U], or G candidates for them [T, G, U]."""
        options = power.reshape(len(power), -1, power.shape[-1])
        return Proposal(surfaces, self._generator.scored(self._fixed(surfaces), options))

    def with_compromises(self, plan: Plan, surfaces: Complexes, draw: int) -> Proposal:
        pricing = Pricing(plan.prices, self.weights(plan), draw)
        return Proposal(surfaces, self._generator.with_compromises(self._fixed(surfaces), pricing))

    def with_rates(self, plan: Plan, surfaces: Complexes, draw: int) -> Proposal:
        pricing = Pricing(plan.prices, self.weights(plan), draw)
        candidates = self._generator.with_rates(self._fixed(surfaces), pricing, 2 * GROUP)
        return Proposal(surfaces, candidates)

    def at_powers(self, surfaces: Complexes, power: Floats) -> Plan:
        """The plan with these powers [T, U]."""
        chosen = self.with_powers(surfaces, power).candidates
        return self.plan_of(surfaces, chosen, np.zeros(self.budget.shape))

    def first(self, surfaces: Complexes) -> Plan:
        return self._priced([self.serving_all(surfaces)], 0.01 / self.budget, _ROUGH)

    def improved(self, plan: Plan, proposals: list[Proposal]) -> Plan:
        """The new prices are kept even where the old plan is."""
        new = self._priced([Proposal(plan.surfaces, plan.chosen), *proposals], plan.prices, _FINE)
        return better(plan._replace(prices=new.prices), new)

    def _priced(self, proposals: list[Proposal], guess: Floats, iterations: int) -> Plan:
        candidates = joined([candidates for _, candidates in proposals])
        options, prices = choose(candidates, self._start, self.budget, guess, iterations)
        ends = np.cumsum([candidates.floor.shape[1] for _, candidates in proposals])
        sources = np.searchsorted(ends, options, "right")
        surfaces = proposals[0].surfaces.copy()
        for source, (proposed, _) in enumerate(proposals):
            surfaces[sources == source] = proposed[sources == source]
        return self.plan_of(surfaces, picked(candidates, options[:, None]), prices)

    def plan_of(self, surfaces: Complexes, chosen: CandidateSet, prices: Floats) -> Plan:
        contraction, floor = chosen.contraction.ravel(), chosen.floor.ravel()
        end = unroll(self._start, contraction, floor)[-1]
        loss = float(np.log(end / self._ideal_end) + chosen.penalty.sum())
        by_contraction, by_floor = sensitivity(self._start, contraction, floor)
        return Plan(loss, surfaces, chosen, prices, by_contraction, by_floor)

    def overloaded(self, plan: Plan) -> Ints:
        """The rounds that cost more than the penalty. Only there can a violation pay."""
        power, contraction, floor, penalty = (part[..., 0] for part in plan.chosen)
        value = plan.by_contraction * (contraction - self._ideal[0]) + penalty + power @ plan.prices
        value += plan.by_floor * (floor - self._ideal[1]) + least_gain(self.scenario)
        return np.flatnonzero(value >= self.scenario.infeasible_penalty)

    def within_even_shares(self, plan: Plan) -> Plan:
        """With few rounds, prices may balance on no plan at all. This one needs none."""
        silent = self.with_powers(plan.surfaces, 0 * self._peak).candidates
        return better(plan, self._topped_up(plan._replace(chosen=silent), slice(None)))

    def topped_up(self, plan: Plan) -> Plan:
        """Hand out the energy that the prices leave unused: to all rounds, then to ever fewer."""
        for groups in _TOP_UP_GROUPS:
            for first in range(min(groups, self.scenario.rounds)):
                plan = better(plan, self._topped_up(plan, slice(first, None, groups)))
        return plan

    def _topped_up(self, plan: Plan, rounds: slice) -> Plan:
        spare = self.spare(plan) / len(plan.power[rounds])
        uplink, _, _, uncertainty = self._fixed(plan.surfaces)
        fixed = FixedRounds(
            uplink=uplink.of_rounds(rounds),
            learning_rates=self._learning_rates[rounds].copy(),
            limit=np.minimum(plan.power + spare, self._peak)[rounds].copy(),
            uncertainty=uncertainty and uncertainty.of_rounds(rounds),
        )
        pricing = Pricing(plan.prices, self.weights(plan)[rounds].copy(), draw=0)
        present = CandidateSet._make(part[rounds] for part in plan.chosen)
        candidates = joined([present, self._generator.with_compromises(fixed, pricing)])
        best = losses(candidates, plan, rounds).argmin(axis=1)
        chosen = CandidateSet._make(part.copy() for part in plan.chosen)
        for whole, part in zip(chosen, picked(candidates, best[:, None]), strict=True):
            whole[rounds] = part
        return self.plan_of(plan.surfaces, chosen, plan.prices)


def losses(candidates: CandidateSet, plan: Plan, rounds: slice) -> Floats:
    """[T, G] what each option of these rounds adds to the loss, up to a constant for each round."""
    learning = plan.by_contraction[rounds, None] * candidates.contraction
    return learning + plan.by_floor[rounds, None] * candidates.floor + candidates.penalty


def shortlist(proposal: Proposal, plan: Plan) -> Proposal:
    """The proposal with only each round's best candidates at the plan's prices."""
    surfaces, candidates = proposal
    values = losses(candidates, plan, slice(None)) + plan.prices @ candidates.power
    best = np.argpartition(values, _SHORTLIST, axis=1)[:, :_SHORTLIST]
    return Proposal(surfaces, picked(candidates, best))
