"""Online dual decomposition, which decides each round without knowing the rounds to come.

    minimise (the round's rise of log Υ_T) + penalty + Σ price[u]·power[u]

1. The prices are those at which the rounds left, if they are like past ones, use up the energy.
2. The surface is searched at those prices, and the cheapest of its candidate powers is taken.
3. If that costs more than `infeasible_penalty`, the round is overloaded and compromises compete.

Each round counts as much as it does in Υ*.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from baselines.fast import sensitivity
from baselines.fast.estimation import Errors, ErrorTracker
from baselines.fast.margins import Margins
from baselines.fast.observation import ObservationReader, Observed
from baselines.fast.power.candidates import (
    GROUP,
    CandidateGenerator,
    CandidateSet,
    FixedRounds,
    Pricing,
)
from baselines.fast.power.forecast import REMEMBERED, Forecast
from baselines.fast.power.prices import cheapest
from baselines.fast.power.rounding import rounded_up
from baselines.fast.sensitivity import error_slopes
from baselines.fast.surface.overload import Costs, OverloadSearch
from baselines.fast.surface.search import SurfaceSearch
from baselines.outcomes import Value
from baselines.schemes import Scheme
from baselines.uplink import FixedUplink, align, combined_channels, measured_needs, needs_of
from star_env import Scenario
from star_env.allocation import round_action
from star_env.physics.bound import Recursion, ideal_sensitivity, ideal_terms
from star_env.plumbing.arrays import Array, Complexes, Floats

_SAMPLE_EVERY = 4
_LEAST_PACE, _PACE_GROWTH = 1.25, 0.02  # In even shares; it grows with each round seen.
_ATTEMPTS = 3  # Of the search in an overloaded round.
_RATE_PASSES = 2
_RISKY = 0.25  # Of the penalty, as a round's expected loss.
_RESERVED_ROUNDS, _RELEASING = 2.0, 8  # At peak power; and the last rounds, which may use them.


class Round(NamedTuple):
    """What is known when round t is decided."""

    t: int
    left: int  # Rounds, with this one.
    seen: Observed
    energy: Floats  # [U] watt-rounds left
    by_contraction: float  # The derivative of log Υ_T by this round's Λ₃,
    by_floor: float  # and that by its Λ₄.
    limit: Floats  # [1, U] watts
    start: Complexes | None  # [2, M + 1], a surface from which one more search starts
    errors: Errors | None  # If the margins are automatic.


class Choice(NamedTuple):
    """A surface, its candidate powers, and the cheapest of them."""

    surface: Complexes  # [1, 2, M + 1]
    uplink: FixedUplink
    candidates: CandidateSet
    option: int = 0
    loss: float = np.inf  # What the round costs, beyond what it would in noise-free FL.

    @property
    def power(self) -> Floats:
        return self.candidates.power[0, :, self.option]


def best_of(choices: Iterable[Choice]) -> Choice:
    return min(choices, key=lambda choice: choice.loss)


class OnlineEpisode:
    """One episode's decisions."""

    def __init__(self, scenario: Scenario, margins: Margins, effort: float) -> None:
        self._value = Value.of(scenario)
        scenario = sensitivity.for_solving(scenario)
        self._generator = CandidateGenerator(scenario, margins, self._value)
        self._tracker = ErrorTracker(scenario) if margins.automatic else None
        self._scenario = scenario = margins.tightened(scenario)
        self._read = ObservationReader(scenario)
        self._search = SurfaceSearch(scenario, Scheme(), margins, effort)
        self._overload = OverloadSearch(self._search, attempts=max(round(_ATTEMPTS * effort), 1))
        self._forecast = Forecast(scenario, GROUP)
        self._model = Recursion.of(scenario)
        self._learning_rates = scenario.learning_rates()
        self._peak = scenario.peak_power
        self._budget = scenario.capacity
        self._by_contraction, self._by_floor = ideal_sensitivity(scenario)
        self._ideal_contraction, self._ideal_floor = ideal_terms(scenario)
        self._weights = sensitivity.ideal_round_weights(scenario)
        self._importance = sensitivity.importance(self._weights)
        self._sample_every = min(1 + scenario.rounds // 64, _SAMPLE_EVERY)
        # A better surface lets more users send at their peak, so the samples must keep up with it.
        self._sample_importance = np.full(1, 1 - 1 / max(effort, 1))
        self._overloaded = False

    def decide(self, observation: Array, start: Complexes | None = None) -> Array:
        """The round's action. If `start` [2, M + 1] is given, a search from it competes too."""
        best = self._choose(self._round(self._read(observation), start))
        beams, residue = best.uplink.beams[0], self._scenario.sic_residue
        (power,) = rounded_up(best.uplink, residue, self._peak, best.power[None].copy())
        return round_action(self._scenario, power, self._peak, best.surface[0], beams)

    def _round(self, seen: Observed, start: Complexes | None) -> Round:
        t = seen.t
        left = self._scenario.rounds - t
        energy = seen.fields["energy"] * self._budget
        # A forecast can be wrong, so no round but the last may drain a user.
        limit = np.minimum(self._peak, energy / left**0.5)
        # A larger Υ now makes each round's Λ₃ count for more.
        by_contraction, by_floor = self._by_contraction[t] * seen.ratio, self._by_floor[t]
        errors = self._tracker.of_round(t, seen.scaled) if self._tracker else None
        return Round(t, left, seen, energy, by_contraction, by_floor, limit[None], start, errors)

    def _choose(self, now: Round) -> Choice:
        neutral = None if self._overloaded else self._update_prices(now)
        best = self._feasible(now)
        self._overloaded = best.loss >= self._scenario.infeasible_penalty
        if self._overloaded:
            return self._compromise(now, best)
        if neutral:
            self._forecast.compare(best.power, self._repriced(now, neutral).power)
        return best

    def _update_prices(self, now: Round) -> Choice | None:
        """In a round that the forecast samples, this returns the choice that ignores prices."""
        neutral = None
        if now.t % self._sample_every == 0 or self._forecast.seen < _SAMPLE_EVERY:
            # A surface that saves energy would understate what the later rounds can spend.
            free = np.zeros(now.limit.shape)
            surface = self._surface(now, free, self._sample_importance, retry=False)
            at_peak = now._replace(limit=self._peak[None])
            neutral = self._choice(at_peak, surface, self._generator.serving_all)
            self._forecast.note(neutral.candidates)
        if neutral or now.left <= REMEMBERED:  # Prices move slowly while many rounds are left.
            self._forecast.reprice(now.t, now.seen.ratio, now.energy)
        return neutral

    def _feasible(self, now: Round) -> Choice:
        """The best choice that the search for a feasible round finds."""

        def searched(**options: Any) -> Choice:
            surface = self._priced_surface(now, self._importance[now.t : now.t + 1], **options)
            return self._choice(now, surface, self._generator.serving_all)

        choices = [searched()]
        if now.start is not None:
            choices.append(searched(start=now.start[None]))
        if self._scenario.antenna_pairs > 1:
            _, need = measured_needs(self._scenario, choices[0].uplink)
            choices.append(searched(need=need, beamformed=True))
        if now.errors and choices[0].loss > _RISKY * self._scenario.infeasible_penalty:
            choices.append(searched(errors=None))  # Clearances that cannot be kept may only harm.
        return best_of(choices)

    def _compromise(self, now: Round, feasible: Choice) -> Choice:
        """Decide an overloaded round. Prices swing in such rounds, so they are damped."""
        forecast = self._forecast
        paced = self._paced(now)
        if forecast.options == GROUP:
            candidates = self._with_compromises(paced, feasible.surface).candidates
            forecast.widen(candidates, now.t, now.seen.ratio, now.energy)
        choices = [self._best_compromise(paced, feasible.surface)]
        forecast.note(choices[0].candidates)
        forecast.reprice(now.t, now.seen.ratio, now.energy, gently=True)
        if now.errors or not feasible.candidates.penalty[0, feasible.option]:
            choices.append(feasible)
        return best_of(self._repriced(now, choice) for choice in choices)

    def _paced(self, now: Round) -> Round:
        """The round with limits near an even share, since a forecast from few rounds may err."""
        pace = (_LEAST_PACE + _PACE_GROWTH * self._forecast.seen) / now.left
        return now._replace(limit=np.minimum(now.limit, pace * now.energy))

    def _best_compromise(self, now: Round, start: Complexes) -> Choice:
        surfaces = [start, self._for_overload(now, start)] if self._scenario.elements else [start]
        return best_of(self._with_compromises(now, surface) for surface in surfaces)

    def _surface(self, now: Round, prices: Floats, share: Floats, **options: Any) -> Complexes:
        if not self._scenario.elements:
            return np.ones((1, 2, 1), complex)
        options.setdefault("errors", now.errors)
        return self._search(now.seen.scaled, now.seen.sides, prices, share, **options)

    def _priced_surface(self, now: Round, share: Floats, **options: Any) -> Complexes:
        prices = self._forecast.prices[None] / self._weights[now.t]
        return self._surface(now, prices, share, limit=now.limit[0], **options)

    def _error_slopes(self, now: Round) -> tuple[float, float, float]:
        learning_rate = self._learning_rates[now.t]
        return error_slopes(self._model, learning_rate, now.by_contraction, now.by_floor)

    def _for_overload(self, now: Round, start: Complexes) -> Complexes:
        costs = Costs(self._error_slopes(now), self._forecast.prices, now.limit[0])
        return self._overload(now.seen.scaled[0], now.seen.sides[0], start[0], costs, now.t)[None]

    def _pricing(self, now: Round) -> Pricing:
        return Pricing(self._forecast.prices, self._weights[now.t : now.t + 1], draw=now.t)

    def _with_compromises(self, now: Round, surface: Complexes) -> Choice:
        generate = partial(self._generator.with_compromises, pricing=self._pricing(now))
        return self._choice(now, surface, generate)

    def _choice(
        self, now: Round, surface: Complexes, generate: Callable[[FixedRounds], CandidateSet]
    ) -> Choice:
        """The cheapest of the candidates that `generate` gives for this surface."""
        uplink = align(self._scenario, combined_channels(now.seen.links, now.seen.sides, surface))
        uncertainty = now.errors and now.errors.under(now.seen.sides, surface)
        fixed = FixedRounds(uplink, self._learning_rates[now.t : now.t + 1], now.limit, uncertainty)
        return self._repriced(now, Choice(surface, uplink, generate(fixed)))

    def _repriced(self, now: Round, choice: Choice) -> Choice:
        """Choose again from the same candidates, at the present prices."""
        surface, uplink, candidates, _, _ = choice
        by_contraction, by_floor = now.by_contraction, now.by_floor
        losses = np.empty(candidates.floor.shape[1])
        option = cheapest(candidates, 0, by_contraction, by_floor, self._forecast.prices, losses)
        ideal = by_contraction * (self._ideal_contraction[now.t] - 1)
        ideal += by_floor * self._ideal_floor[now.t]
        return Choice(surface, uplink, candidates, option, losses[option] - ideal)


class RateEpisode(OnlineEpisode):
    """With `rate_weight`, spending energy always pays, so each round moves the prices."""

    def __init__(self, scenario: Scenario, margins: Margins, effort: float) -> None:
        super().__init__(scenario, margins, effort)
        self._forecast.prices += sensitivity.rate_prices(scenario)
        self._forecast.options = 3 * GROUP

    def _choose(self, now: Round) -> Choice:
        scenario = self._scenario
        plain = self._feasible(now)
        best = self._with_rates(now, plain.surface)
        overloaded = plain.loss + sensitivity.least_gain(scenario) >= scenario.infeasible_penalty
        if scenario.elements and overloaded:
            best = best_of([best, self._with_rates(now, self._for_overload(now, plain.surface))])
        for _ in range(_RATE_PASSES if scenario.elements else 0):
            need = needs_of(scenario, best.uplink, best.power[None])
            surface = self._priced_surface(now, np.ones(1), need=need)
            best = best_of([best, self._with_rates(now, surface)])
        self._forecast.note(self._with_rates(now, best.surface, 2 * GROUP).candidates)
        # Running dry in the last rounds would cost far more than the rate that a reserve forgoes.
        reserve = _RESERVED_ROUNDS * self._peak * min((now.left - 1) / _RELEASING, 1)
        usable = np.maximum(now.energy - reserve, now.energy / 2)
        self._forecast.reprice(now.t, now.seen.ratio, usable, gently=True)
        return self._with_rates(now, best.surface)

    def _with_rates(self, now: Round, surface: Complexes, options: int = 1) -> Choice:
        generate = partial(self._generator.with_rates, pricing=self._pricing(now), options=options)
        return self._choice(now, surface, generate)
