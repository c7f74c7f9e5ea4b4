"""`online`: the causal twin of `fast`."""

import math
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from baselines.fast.menu import OPTIONS, Menu, MenuMaker
from baselines.fast.overload import OverloadSearch
from baselines.fast.prices import adjust_prices, cheapest
from baselines.fast.surface import SurfaceSearch
from baselines.fast.worth import ideal_worth, importance, least_gain, rate_prices
from baselines.policy import Policy, not_reset, unwrap
from baselines.schemes import Scheme
from baselines.support import Support
from baselines.uplink import Uplink, align, combined_channels, measured_needs, needs_of
from star_env import Scenario
from star_env.allocation import round_action
from star_env.controls.full import observation_size, read_links
from star_env.physics.bound import ideal_sensitivity, ideal_terms
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array, Bools, Complexes, Floats
from star_env.plumbing.jit import kernel

_REMEMBERED, _SAMPLE_EVERY = 48, 4
_RESERVE = 0.97  # The share of the energy left that the forecast may use.
_FIRST_ITERATIONS, _ITERATIONS = 30, 8  # Of the prices.
_REMEMBERED_SHARE, _PRIOR_SHARE = 0.7, 0.3  # In comparing what is spent with the forecast.
_LEAST_PACE, _PACE_GROWTH = 1.25, 0.02  # In even shares; it grows with each round seen.
_DAMPING = 0.6
_ATTEMPTS = 3  # Of the search in an overloaded round.
_RATE_PASSES = 2
_RESERVED_ROUNDS, _RELEASING = 2.0, 8  # At peak power; and the last rounds, which may use them.


@kernel
def _remember(past: Menu, seen: int, menu: Menu) -> None:
    """A short menu is repeated to fill its row."""
    row, options = seen % _REMEMBERED, menu.floor.shape[1]
    for i in range(past.floor.shape[1]):
        past.contraction[row, i] = menu.contraction[0, i % options]
        past.floor[row, i] = menu.floor[0, i % options]
        past.penalty[row, i] = menu.penalty[0, i % options]
        for u in range(past.power.shape[1]):
            past.power[row, u, i] = menu.power[0, u, i % options]


@kernel
def _reprice(
    past: Menu,
    seen: int,
    options: int,
    by_contraction: Floats,
    ratio: float,
    by_floor: Floats,
    energy: Floats,
    prices: Floats,
) -> None:
    """Seek the prices at which the rounds left, if like the past, use up the energy."""
    left = len(by_floor)
    samples = min(left, _REMEMBERED)
    steps, used, values = np.ones(len(prices)), np.empty(len(prices)), np.empty(options)
    for _ in range(_FIRST_ITERATIONS if seen == 1 else _ITERATIONS):
        used.fill(0)
        for sample in range(samples):
            t = int((sample + 0.5) * left / samples)
            like = (seen - 1 - sample % min(seen, _REMEMBERED)) % _REMEMBERED
            option = cheapest(past, like, by_contraction[t] * ratio, by_floor[t], prices, values)
            for u in range(len(prices)):
                used[u] += past.power[like, u, option] * left / samples
        adjust_prices(prices, steps, used, energy, _RESERVE if left > 1 else 1.0)


@kernel
def _usable(energy: Floats, budget: Floats, time_left: float, spent: Floats) -> Floats:
    """The energy for the forecast: less for a user who is behind, and spends more than forecast."""
    usable = energy.copy()
    for u in range(len(energy)):
        if energy[u] < budget[u] * time_left:
            usable[u] /= max(spent[0, u] / spent[1, u], 1.0)
    return usable


class _Round(NamedTuple):
    t: int
    links: Complexes  # [1, U, A, M + 1]
    scaled: Complexes  # The same in units of the noise.
    sides: Bools  # [1, U]
    slopes: tuple[float, float]  # Of log Υ_T, by this round's Λ₃ and Λ₄.
    limit: Floats  # [1, U] watts


class _Choice(NamedTuple):
    value: float  # What the round costs, beyond what it would in noise-free FL.
    surface: Complexes  # [1, 2, M + 1]
    uplink: Uplink
    menu: Menu
    option: int


class OnlineEpisode:
    """One episode's decisions. Rounds are weighted as they are in Υ*."""

    def __init__(self, scenario: Scenario, margin: float, effort: float) -> None:
        scenario = scenario.replace(max_mse=max(scenario.max_mse / margin**3, 1e-12))
        self._scenario = scenario
        self._search = SurfaceSearch(scenario, Scheme(), margin, effort)
        self._overload = OverloadSearch(scenario, self._search.book, margin)
        self._attempts = max(round(_ATTEMPTS * effort), 1)
        self._menus, self._rates = MenuMaker(scenario, margin), scenario.learning_rates()
        self._peak, self._budget = scenario.peak_power, scenario.rounds * scenario.average_power
        self._noise_amplitude = scenario.noise_power**0.5
        self._amplitudes = scenario.average_power**-0.5
        self._by_contraction, self._by_floor = ideal_sensitivity(scenario)
        self._ideal, self._worth = ideal_terms(scenario), ideal_worth(scenario)
        self._importance = importance(self._worth)
        self._prices = 0.001 / self._budget
        shape = _REMEMBERED, 3 * OPTIONS
        self._past = Menu(np.zeros((shape[0], scenario.users, shape[1])), *np.zeros((3, *shape)))
        self._sample_every = min(1 + scenario.rounds // 64, _SAMPLE_EVERY)
        self._spent = np.tile(_PRIOR_SHARE * scenario.average_power, (2, 1))  # Really; if neutral.
        self._seen, self._options, self._overloaded = 0, OPTIONS, False

    def decide(self, observation: Array, start: Complexes | None = None) -> Array:
        """A search from `start` [2, M + 1] competes too, if one is given."""
        scenario = self._scenario
        entries = checks.finite_array("observation", observation, (observation_size(scenario),))
        entries = entries.astype(float)
        t, ratio = round((1 - float(entries[-2])) * scenario.rounds), math.exp(entries[-1])
        if t >= scenario.rounds:
            raise not_reset()
        scaled, sides = read_links(entries, self._amplitudes, scenario.antenna_pairs)
        energy = entries[-2 - scenario.users : -2] * self._budget
        # A forecast can be wrong, so no round but the last may drain a user.
        limit = np.minimum(self._peak, energy / (scenario.rounds - t) ** 0.5)[None]
        # A larger Υ now makes each round's Λ₃ count for more.
        slopes = self._by_contraction[t] * ratio, self._by_floor[t]
        now = _Round(t, scaled * self._noise_amplitude, scaled, sides, slopes, limit)

        best = self._choose(now, start, ratio, energy)
        power, beams = best.menu.power[0, :, best.option], best.uplink.beams[0]
        return round_action(scenario, power, self._peak, best.surface[0], beams)

    def _choose(
        self, now: _Round, start: Complexes | None, ratio: float, energy: Floats
    ) -> _Choice:
        scenario, t, neutral = self._scenario, now.t, None
        if (t % self._sample_every == 0 or self._seen < _SAMPLE_EVERY) and not self._overloaded:
            # A surface that saves energy would understate what the later rounds can spend.
            surface = self._surface(now, np.zeros(now.sides.shape), np.zeros(1), rescue=False)
            neutral = self._offer(now._replace(limit=self._peak[None]), surface, False)
            self._note(neutral.menu)
        # Prices move slowly while many rounds are left.
        if not self._overloaded and (neutral or scenario.rounds - t <= _REMEMBERED):
            self._reprice(t, ratio, energy)
        best = self._feasible(now, start)
        self._overloaded = best.value >= scenario.infeasible_penalty
        if self._overloaded:
            best = self._compromise(now, best, ratio, energy)
        elif neutral:
            self._compare(best, self._best_of(now, neutral.surface, neutral.uplink, neutral.menu))
        return best

    def _note(self, menu: Menu) -> None:
        _remember(self._past, self._seen, menu)
        self._seen += 1

    def _reprice(self, t: int, ratio: float, energy: Floats) -> None:
        slopes = self._by_contraction[t:], ratio, self._by_floor[t:]
        usable = _usable(energy, self._budget, 1 - t / self._scenario.rounds, self._spent)
        _reprice(self._past, self._seen, self._options, *slopes, usable, self._prices)

    def _compare(self, real: _Choice, neutral: _Choice) -> None:
        """A surface leans on users whose energy is cheap, who then spend more than was forecast."""
        spent = [choice.menu.power[0, :, choice.option] for choice in (real, neutral)]
        self._spent = _REMEMBERED_SHARE * self._spent + spent

    def _surface(self, now: _Round, prices: Floats, share: Floats, **how: Any) -> Complexes:
        if not self._scenario.elements:
            return np.ones((1, 2, 1), complex)
        return self._search(now.scaled, now.sides, prices, share, **how)

    def _feasible(self, now: _Round, start: Complexes | None) -> _Choice:
        """The best choice that the search for a feasible round finds."""
        prices, share = self._prices[None] / self._worth[now.t], self._importance[now.t : now.t + 1]
        limit = now.limit[0]
        best = self._offer(now, self._surface(now, prices, share, limit=limit), False)
        others = [] if start is None else [{"start": start[None]}]
        if self._scenario.antenna_pairs > 1:
            others.append({"need": measured_needs(self._scenario, best.uplink)[1]})
        for how in others:
            other = self._offer(now, self._surface(now, prices, share, limit=limit, **how), False)
            best = other if other.value < best.value else best
        return best

    def _compromise(self, now: _Round, feasible: _Choice, ratio: float, energy: Floats) -> _Choice:
        """Prices swing here, so they are damped, and a forecast from few rounds is doubted."""
        pace = (_LEAST_PACE + _PACE_GROWTH * self._seen) / (self._scenario.rounds - now.t)
        paced = now._replace(limit=np.minimum(now.limit, pace * energy))
        if self._options == OPTIONS:  # Prices so far knew no compromise.
            self._options, self._seen = 3 * OPTIONS, self._seen * (now.t > 0)
            self._note(self._offer(paced, feasible.surface, True).menu)
            self._reprice(now.t, ratio, energy)
            self._prices = (self._prices + np.mean(self._prices * self._budget) / self._budget) / 2
        choices = [self._offer(paced, feasible.surface, True)]
        if self._scenario.elements:
            stakes = now.t, now.slopes, self._prices, paced.limit[0], self._attempts, now.t
            surface = self._overload(now.scaled[0], now.sides[0], feasible.surface[0], *stakes)
            choices.append(self._offer(paced, surface[None], True))
        best, before = min(choices, key=lambda choice: choice.value), self._prices.copy()
        self._note(best.menu)
        self._reprice(now.t, ratio, energy)
        if now.t < self._scenario.rounds - 1:
            self._prices = _DAMPING * before + (1 - _DAMPING) * self._prices
        choices = [best] if feasible.menu.penalty[0, feasible.option] else [best, feasible]
        again = (self._best_of(now, one.surface, one.uplink, one.menu) for one in choices)
        return min(again, key=lambda choice: choice.value)

    def _offer(self, now: _Round, surface: Complexes, compromises: bool) -> _Choice:
        uplink = align(self._scenario, combined_channels(now.links, now.sides, surface))
        this = slice(now.t, now.t + 1)
        if compromises:
            at_stake = self._prices, self._worth[this], now.t
            menu = self._menus.with_compromises(uplink, self._rates[this], now.limit, *at_stake)
        else:
            menu = self._menus.serving_all(uplink, self._rates[this], now.limit)
        return self._best_of(now, surface, uplink, menu)

    def _best_of(self, now: _Round, surface: Complexes, uplink: Uplink, menu: Menu) -> _Choice:
        values = np.empty(menu.floor.shape[1])
        option = cheapest(menu, 0, *now.slopes, self._prices, values)
        ideal = now.slopes[0] * (self._ideal[0][now.t] - 1) + now.slopes[1] * self._ideal[1][now.t]
        return _Choice(values[option] - ideal, surface, uplink, menu, option)


class _RateSeekingEpisode(OnlineEpisode):
    """With `rate_weight`, energy is always worth spending, so each round moves the prices."""

    def __init__(self, scenario: Scenario, margin: float, effort: float) -> None:
        super().__init__(scenario, margin, effort)
        self._prices += rate_prices(scenario)
        self._options = 3 * OPTIONS

    def _choose(
        self, now: _Round, start: Complexes | None, ratio: float, energy: Floats
    ) -> _Choice:
        scenario, plain = self._scenario, self._feasible(now, start)
        choices = [self._with_rates(now, plain.surface, 1)]
        if scenario.elements and plain.value + least_gain(scenario) >= scenario.infeasible_penalty:
            stakes = now.t, now.slopes, self._prices, now.limit[0], self._attempts, now.t
            surface = self._overload(now.scaled[0], now.sides[0], plain.surface[0], *stakes)
            choices.append(self._with_rates(now, surface[None], 1))
        for _ in range(_RATE_PASSES if scenario.elements else 0):
            best = min(choices, key=lambda choice: choice.value)
            need = needs_of(scenario, best.uplink, best.menu.power[:, :, best.option])
            prices = self._prices[None] / self._worth[now.t]
            surface = self._surface(now, prices, np.ones(1), limit=now.limit[0], need=need)
            choices.append(self._with_rates(now, surface, 1))
        surface, before = min(choices, key=lambda choice: choice.value).surface, self._prices.copy()
        self._note(self._with_rates(now, surface, 2 * OPTIONS).menu)
        # Running dry in the last rounds would cost far more than the rate that a reserve forgoes.
        reserve = _RESERVED_ROUNDS * self._peak * min((scenario.rounds - now.t - 1) / _RELEASING, 1)
        self._reprice(now.t, ratio, np.maximum(energy - reserve, energy / 2))
        if now.t < scenario.rounds - 1:
            self._prices = _DAMPING * before + (1 - _DAMPING) * self._prices
        return self._with_rates(now, surface, 1)

    def _with_rates(self, now: _Round, surface: Complexes, options: int) -> _Choice:
        uplink = align(self._scenario, combined_channels(now.links, now.sides, surface))
        this = slice(now.t, now.t + 1)
        at_stake = self._prices, self._worth[this], now.t, options
        menu = self._menus.with_rates(uplink, self._rates[this], now.limit, *at_stake)
        return self._best_of(now, surface, uplink, menu)


class Online(Policy):
    """Searches each round's surface, and prices energy as if the future were like the past.

    `margin_db` guards against estimation error: it raises the SINR targets and the gaps in the
    order, and lowers the MSE limit by three times as much.
    `effort` scales the number of restarts.
    """

    solver = "fast"
    scenario_support = Support(name="online", batteries_and_queues="refused")

    def __init__(self, margin_db: float = 0.0, effort: float = 1.0) -> None:
        self._margin = 10 ** (checks.number("margin_db", margin_db, 0, 30) / 10)
        self._effort = checks.number("effort", effort, 0, 1000)
        self._episode: OnlineEpisode | None = None

    def reset(self, env: gym.Env[Any, Any]) -> None:
        super().reset(env)
        self._episode = self.episode(unwrap(env).scenario)

    def episode(self, scenario: Scenario) -> OnlineEpisode:
        kind = _RateSeekingEpisode if scenario.rate_weight else OnlineEpisode
        return kind(scenario, self._margin, self._effort)

    def __call__(self, observation: Array) -> Array:
        if self._episode is None:
            raise not_reset()
        return self._episode.decide(observation)
