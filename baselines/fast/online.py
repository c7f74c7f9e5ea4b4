"""`online`: the causal twin of `fast`.

It weights the rounds as they are in Υ*, and prices energy as if those left were like the ones it
has seen (`forecast`). In an overloaded round a user may spend little more than an even share.
"""

from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from baselines.fast.forecast import REMEMBERED, Forecast
from baselines.fast.margins import Margins
from baselines.fast.menu import OPTIONS, Menu, MenuMaker, side_by_side
from baselines.fast.objective.search import ObjectiveSearch, Posed
from baselines.fast.overload import OverloadSearch
from baselines.fast.prices import cheapest
from baselines.fast.situation import Reader, Seen
from baselines.fast.surface import SurfaceSearch
from baselines.fast.worth import (
    error_slopes,
    ideal_worth,
    importance,
    least_gain,
    posed,
    rate_prices,
)
from baselines.outcomes import Value, has_objective
from baselines.policy import Policy, not_reset, unwrap
from baselines.schemes import Scheme
from baselines.support import Support
from baselines.uplink import FixedUplink, align, combined_channels, measured_needs, needs_of
from star_env import Scenario
from star_env.allocation import round_action
from star_env.physics.bound import Recursion, ideal_sensitivity, ideal_terms
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array, Complexes, Floats

_SAMPLE_EVERY = 4
_LEAST_PACE, _PACE_GROWTH = 1.25, 0.02  # In even shares; it grows with each round seen.
_ATTEMPTS = 3  # Of the search in an overloaded round.
_RATE_PASSES = 2
_UNSETTLED_ROUNDS = 2  # An objective's prices still move so far that its search runs twice.
_AMPLE = 0.999  # Energy is free for a user who can send at this share of its peak to the end.
_RESERVED_ROUNDS, _RELEASING = 2.0, 8  # At peak power; and the last rounds, which may use them.


class _Now(NamedTuple):
    t: int
    seen: Seen
    energy: Floats  # [U] watt-rounds left
    slopes: tuple[float, float]  # Of log Υ_T, by this round's Λ₃ and Λ₄.
    limit: Floats  # [1, U] watts


class _Choice(NamedTuple):
    value: float  # What the round costs, beyond what it would in noise-free FL.
    surface: Complexes  # [1, 2, M + 1]
    uplink: FixedUplink
    menu: Menu
    option: int

    @property
    def power(self) -> Floats:
        return self.menu.power[0, :, self.option]


def _best(*choices: _Choice) -> _Choice:
    return min(choices, key=lambda choice: choice.value)


class OnlineEpisode:
    """One episode's decisions. Rounds are weighted as they are in Υ*."""

    def __init__(self, scenario: Scenario, margins: Margins, effort: float) -> None:
        self._value = Value.of(scenario)
        scenario = posed(scenario).replace(max_mse=max(scenario.max_mse / margins.mse, 1e-12))
        self._scenario = scenario
        self._read = Reader(scenario)
        self._search = SurfaceSearch(scenario, Scheme(), margins, effort)
        self._overload = OverloadSearch(scenario, self._search.book, margins)
        self._attempts = max(round(_ATTEMPTS * effort), 1)
        self._menus = MenuMaker(scenario, margins.rate, self._value)
        self._forecast = Forecast(scenario)
        self._learning_rates = scenario.learning_rates()
        self._peak = scenario.peak_power
        self._budget = scenario.capacity
        self._by_contraction, self._by_floor = ideal_sensitivity(scenario)
        self._ideal = ideal_terms(scenario)
        self._worth = ideal_worth(scenario)
        self._importance = importance(self._worth)
        self._sample_every = min(1 + scenario.rounds // 64, _SAMPLE_EVERY)
        self._overloaded = False

    def decide(self, observation: Array, start: Complexes | None = None) -> Array:
        """A search from `start` [2, M + 1] competes too, if one is given."""
        best = self._choose(self._round(self._read(observation)), start)
        beams = best.uplink.beams[0]
        return round_action(self._scenario, best.power, self._peak, best.surface[0], beams)

    def _round(self, seen: Seen) -> _Now:
        energy = seen.fields["energy"] * self._budget
        # A forecast can be wrong, so no round but the last may drain a user.
        limit = np.minimum(self._peak, energy / (self._scenario.rounds - seen.t) ** 0.5)
        # A larger Υ now makes each round's Λ₃ count for more.
        slopes = self._by_contraction[seen.t] * seen.ratio, self._by_floor[seen.t]
        return _Now(seen.t, seen, energy, slopes, limit[None])

    def _choose(self, now: _Now, start: Complexes | None) -> _Choice:
        neutral = None if self._overloaded else self._update_prices(now)
        best = self._feasible(now, start)
        self._overloaded = best.value >= self._scenario.infeasible_penalty
        if self._overloaded:
            return self._compromise(now, best)
        if neutral:
            self._forecast.compare(best.power, self._again(now, neutral).power)
        return best

    def _update_prices(self, now: _Now) -> _Choice | None:
        """Returns the neutral choice, in a round that the forecast samples."""
        neutral = None
        if now.t % self._sample_every == 0 or self._forecast.seen < _SAMPLE_EVERY:
            # A surface that saves energy would understate what the later rounds can spend.
            surface = self._surface(now, np.zeros(now.limit.shape), np.zeros(1), rescue=False)
            neutral = self._serving_all(now._replace(limit=self._peak[None]), surface)
            self._forecast.note(neutral.menu)
        # Prices move slowly while many rounds are left.
        if neutral or self._scenario.rounds - now.t <= REMEMBERED:
            self._forecast.reprice(now.t, now.seen.ratio, now.energy)
        return neutral

    def _surface(self, now: _Now, prices: Floats, share: Floats, **how: Any) -> Complexes:
        if not self._scenario.elements:
            return np.ones((1, 2, 1), complex)
        return self._search(now.seen.scaled, now.seen.sides, prices, share, **how)

    def _priced_surface(self, now: _Now, share: Floats, **how: Any) -> Complexes:
        prices = self._forecast.prices[None] / self._worth[now.t]
        return self._surface(now, prices, share, limit=now.limit[0], **how)

    def _overloaded_surface(self, now: _Now, start: Complexes) -> Complexes:
        stakes = now.t, now.slopes, self._forecast.prices, now.limit[0], self._attempts, now.t
        return self._overload(now.seen.scaled[0], now.seen.sides[0], start[0], *stakes)[None]

    def _feasible(self, now: _Now, start: Complexes | None) -> _Choice:
        """The best choice that the search for a feasible round finds."""
        share = self._importance[now.t : now.t + 1]
        best = self._serving_all(now, self._priced_surface(now, share))
        others = [] if start is None else [{"start": start[None]}]
        if self._scenario.antenna_pairs > 1:
            others.append({"need": measured_needs(self._scenario, best.uplink)[1]})
        for how in others:
            best = _best(best, self._serving_all(now, self._priced_surface(now, share, **how)))
        return best

    def _compromise(self, now: _Now, feasible: _Choice) -> _Choice:
        """Prices swing here, so they are damped, and a forecast from few rounds is doubted."""
        forecast = self._forecast
        paced = self._paced(now)
        if forecast.options == OPTIONS:
            menu = self._with_compromises(paced, feasible.surface).menu
            forecast.widen(menu, now.t, now.seen.ratio, now.energy)
        best = self._best_compromise(paced, feasible.surface)
        forecast.note(best.menu)
        forecast.reprice(now.t, now.seen.ratio, now.energy, gently=True)
        choices = [best] if feasible.menu.penalty[0, feasible.option] else [best, feasible]
        return _best(*(self._again(now, choice) for choice in choices))

    def _paced(self, now: _Now) -> _Now:
        pace = (_LEAST_PACE + _PACE_GROWTH * self._forecast.seen) / (self._scenario.rounds - now.t)
        return now._replace(limit=np.minimum(now.limit, pace * now.energy))

    def _best_compromise(self, now: _Now, start: Complexes) -> _Choice:
        best = self._with_compromises(now, start)
        if not self._scenario.elements:
            return best
        return _best(best, self._with_compromises(now, self._overloaded_surface(now, start)))

    def _aligned(self, now: _Now, surface: Complexes) -> tuple[FixedUplink, Floats, Floats]:
        """What every menu is made from."""
        uplink = align(self._scenario, combined_channels(now.seen.links, now.seen.sides, surface))
        return uplink, self._learning_rates[now.t : now.t + 1], now.limit

    def _at_stake(self, now: _Now) -> tuple[Floats, Floats, int]:
        return self._forecast.prices, self._worth[now.t : now.t + 1], now.t

    def _serving_all(self, now: _Now, surface: Complexes) -> _Choice:
        aligned = self._aligned(now, surface)
        return self._best_of(now, surface, aligned[0], self._menus.serving_all(*aligned))

    def _with_compromises(self, now: _Now, surface: Complexes) -> _Choice:
        aligned = self._aligned(now, surface)
        menu = self._menus.with_compromises(*aligned, *self._at_stake(now))
        return self._best_of(now, surface, aligned[0], menu)

    def _again(self, now: _Now, choice: _Choice) -> _Choice:
        """From the same menu, at the present prices."""
        return self._best_of(now, choice.surface, choice.uplink, choice.menu)

    def _best_of(self, now: _Now, surface: Complexes, uplink: FixedUplink, menu: Menu) -> _Choice:
        values = np.empty(menu.floor.shape[1])
        option = cheapest(menu, 0, *now.slopes, self._forecast.prices, values)
        ideal = now.slopes[0] * (self._ideal[0][now.t] - 1) + now.slopes[1] * self._ideal[1][now.t]
        return _Choice(values[option] - ideal, surface, uplink, menu, option)


class _RateSeekingEpisode(OnlineEpisode):
    """With `rate_weight`, energy is always worth spending, so each round moves the prices."""

    def __init__(self, scenario: Scenario, margins: Margins, effort: float) -> None:
        super().__init__(scenario, margins, effort)
        self._forecast.prices += rate_prices(scenario)
        self._forecast.options = 3 * OPTIONS

    def _choose(self, now: _Now, start: Complexes | None) -> _Choice:
        scenario = self._scenario
        plain = self._feasible(now, start)
        best = self._with_rates(now, plain.surface)
        if scenario.elements and plain.value + least_gain(scenario) >= scenario.infeasible_penalty:
            best = _best(best, self._with_rates(now, self._overloaded_surface(now, plain.surface)))
        for _ in range(_RATE_PASSES if scenario.elements else 0):
            need = needs_of(scenario, best.uplink, best.power[None])
            surface = self._priced_surface(now, np.ones(1), need=need)
            best = _best(best, self._with_rates(now, surface))
        self._forecast.note(self._with_rates(now, best.surface, 2 * OPTIONS).menu)
        # Running dry in the last rounds would cost far more than the rate that a reserve forgoes.
        reserve = _RESERVED_ROUNDS * self._peak * min((scenario.rounds - now.t - 1) / _RELEASING, 1)
        usable = np.maximum(now.energy - reserve, now.energy / 2)
        self._forecast.reprice(now.t, now.seen.ratio, usable, gently=True)
        return self._with_rates(now, best.surface)

    def _with_rates(self, now: _Now, surface: Complexes, options: int = 1) -> _Choice:
        aligned = self._aligned(now, surface)
        menu = self._menus.with_rates(*aligned, *self._at_stake(now), options)
        return self._best_of(now, surface, aligned[0], menu)


class _ObjectiveEpisode(OnlineEpisode):
    """The general search improves on the plain one's surface, at the forecast's prices."""

    def __init__(self, scenario: Scenario, margins: Margins, effort: float) -> None:
        super().__init__(scenario, margins, effort)
        assert self._value
        self._seek = ObjectiveSearch(
            self._scenario, self._value, self._search, effort, margins=margins
        )
        self._model = Recursion.of(scenario)
        self._forecast = Forecast(scenario, 4 * OPTIONS)
        self._forecast.options = 4 * OPTIONS

    def _choose(self, now: _Now, start: Complexes | None) -> _Choice:
        forecast = self._forecast
        if now.t == 0 < self._scenario.rounds - 1:  # A trial near an even pace sets the prices.
            self._offers(self._paced(now), start, gently=False)
            forecast.seen = 0
        offers = self._offers(now, start)
        if now.t < min(_UNSETTLED_ROUNDS, self._scenario.rounds - 1):
            offers += self._offers(now, start)
        return _best(*(self._again(now, offer) for offer in offers))

    def _offers(self, now: _Now, start: Complexes | None, gently: bool = True) -> list[_Choice]:
        """The choices at the prices so far, whose menus then move the prices."""
        left = self._scenario.rounds - now.t
        ample = now.energy >= _AMPLE * left * np.minimum(self._peak, now.energy)
        self._forecast.waive(ample)
        plain = self._feasible(now, start)
        offers = [self._sought(now, plain.surface), plain]
        if _best(*offers).value >= self._scenario.infeasible_penalty:
            offers.append(self._best_compromise(self._paced(now), plain.surface))
        self._forecast.note(side_by_side([offers[0].menu, offers[-1].menu]))
        self._forecast.reprice(now.t, now.seen.ratio, now.energy, gently)
        self._forecast.waive(ample)
        return offers

    def _sought(self, now: _Now, rival: Complexes) -> _Choice:
        slopes = np.array([error_slopes(self._model, self._learning_rates[now.t], *now.slopes)])
        prices = self._forecast.prices[None]
        posed_round = Posed(now.seen.links, now.seen.sides, slopes, prices, now.limit)
        later = np.linspace(now.t, self._scenario.rounds - 1, OPTIONS - 1).astype(int)
        worths = self._worth[later] / self._worth[now.t]
        surface, power = self._seek(posed_round, rival, worths, now.t)
        uplink, learning_rates, _ = self._aligned(now, surface)
        return self._best_of(now, surface, uplink, self._menus.of(uplink, learning_rates, power))


class Online(Policy):
    """Searches each round's surface, and prices energy as if the future were like the past.

    `margin_db` guards against estimation error: it raises the SINR targets and the gaps in the
    order, and lowers the MSE limit by three times as much. `rate_margin_db`, `order_margin_db`
    and `mse_margin_db` each set one of these in its place.
    `effort` scales the number of restarts. With an objective, it optimises the whole reward.
    """

    solver = "fast"
    scenario_support = Support(name="online", batteries_and_queues="refused")

    def __init__(
        self,
        margin_db: float = 0.0,
        effort: float = 1.0,
        rate_margin_db: float | None = None,
        mse_margin_db: float | None = None,
        order_margin_db: float | None = None,
    ) -> None:
        self._margins = Margins.from_db(
            margin_db, rate=rate_margin_db, mse=mse_margin_db, order=order_margin_db
        )
        self._spaces_order = bool(order_margin_db)
        self._effort = checks.number("effort", effort, 0, 1000)
        self._episode: OnlineEpisode | None = None

    def check(self, scenario: Scenario) -> None:
        super().check(scenario)
        if self._spaces_order and scenario.adaptive:
            checks.ignored("order_margin_db has no effect with order='adaptive'. Omit it.")

    def reset(self, env: gym.Env[Any, Any]) -> None:
        super().reset(env)
        self._episode = self.episode(unwrap(env).scenario)

    def episode(self, scenario: Scenario) -> OnlineEpisode:
        kind: type[OnlineEpisode] = _RateSeekingEpisode if scenario.rate_weight else OnlineEpisode
        if has_objective(scenario):
            kind = _ObjectiveEpisode
        return kind(scenario, self._margins, self._effort)

    def __call__(self, observation: Array) -> Array:
        if self._episode is None:
            raise not_reset()
        return self._episode.decide(observation)
