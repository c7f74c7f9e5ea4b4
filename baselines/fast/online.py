"""`online`: the causal twin of `fast`."""

from typing import Any

import gymnasium as gym
import numpy as np

from baselines.fast.menu import OPTIONS, Menu, adjust_prices, cheapest, make_menu
from baselines.fast.surface import SurfaceSearch, ideal_worth, rescues, restarts
from baselines.outcomes import Assessor
from baselines.policy import Policy, not_reset, unwrap
from baselines.schemes import Scheme
from baselines.uplink import align, combined_channels
from star_env import Scenario, read_observation, to_action
from star_env.allocation import from_coefficients
from star_env.channels.record import to_links
from star_env.physics.bound import ideal_sensitivity
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array, Bools, Complexes, Floats, Ints
from star_env.plumbing.jit import kernel

_REMEMBERED, _SAMPLE_EVERY = 48, 4
_RESERVE = 0.97  # The share of the energy left that the forecast may use.


@kernel
def _reprice(
    past: Menu, seen: int, by_contraction: Floats, by_floor: Floats, energy: Floats, prices: Floats
) -> None:
    """Seek the prices at which the rounds left, if like the past, use up the energy."""
    left = len(by_floor)
    samples = min(left, _REMEMBERED)
    steps = np.ones(len(prices))
    for _ in range(30 if seen == 1 else 8):
        used = np.zeros(len(prices))
        for sample in range(samples):
            t = int((sample + 0.5) * left / samples)
            like = (seen - 1 - sample % min(seen, _REMEMBERED)) % _REMEMBERED
            option = cheapest(past, like, by_contraction[t], by_floor[t], prices)
            for u in range(len(prices)):
                used[u] += past.power[like, option, u] * left / samples
        adjust_prices(prices, steps, used, energy * (_RESERVE if left > 1 else 1.0))


class OnlineEpisode:
    """One episode's decisions. Rounds are weighted as they are in Υ*."""

    def __init__(self, scenario: Scenario, margin: float, effort: float) -> None:
        scenario = scenario.replace(max_mse=max(scenario.max_mse / margin**3, 1e-12))
        self._scenario, self._margin = scenario, margin
        self._search = SurfaceSearch(scenario, Scheme(), margin)
        self._assess = Assessor(scenario, 1, OPTIONS)
        self._rates, self._peak = scenario.learning_rates(), scenario.peak_power
        self._by_contraction, self._by_floor = ideal_sensitivity(scenario)
        self._worth = ideal_worth(scenario)
        self._kicks, self._rescues = restarts(self._worth, effort), rescues(effort)
        self._prices = 0.001 / (scenario.rounds * scenario.average_power)
        shape = _REMEMBERED, OPTIONS
        self._past = Menu(np.zeros((*shape, scenario.users)), *np.zeros((4, *shape)))
        self._seen = 0

    def decide(self, observation: Array, surface: Complexes | None = None) -> Array:
        """The search starts from `surface` [2, M + 1], if one is given."""
        scenario = self._scenario
        channels, energy, t, ratio = read_observation(scenario, observation)
        if t >= scenario.rounds:
            raise not_reset()
        links, sides = to_links(scenario, channels)
        by_contraction, by_floor = self._by_contraction[t:] * ratio, self._by_floor[t:]
        if t % _SAMPLE_EVERY == 0 or self._seen < _SAMPLE_EVERY:
            # A surface that saves energy would understate what the later rounds can spend.
            neutral = self._search(links, sides, np.zeros(sides.shape), np.zeros(1, int), 0)
            menu, _, _ = self._offer(links, sides, neutral, t, self._peak)
            for remembered, latest in zip(self._past, menu, strict=True):
                remembered[self._seen % _REMEMBERED] = latest[0]
            self._seen += 1
        _reprice(self._past, self._seen, by_contraction, by_floor, energy, self._prices)

        prices, kicks = self._prices[None] / self._worth[t], self._kicks[t : t + 1]
        start = None if surface is None else self._search.nearest(surface[None])
        # A forecast can be wrong, so no round but the last may drain a user.
        limit = np.minimum(self._peak, energy / np.sqrt(scenario.rounds - t))
        need = self._search.need * self._peak / np.maximum(limit, 1e-6 * self._peak)
        choice = self._search(
            links, sides, prices * limit / self._peak, kicks, self._rescues, start, need
        )
        menu, coefficients, beams = self._offer(links, sides, choice, t, limit)
        power = menu.power[0, cheapest(menu, 0, by_contraction[0], by_floor[0], self._prices)]
        return to_action(scenario, from_coefficients(scenario, power, coefficients, beams))

    def _offer(
        self, links: Complexes, sides: Bools, choice: Ints, t: int, limit: Floats
    ) -> tuple[Menu, Complexes, Complexes]:
        coefficients = self._search.coefficients(choice)
        uplink = align(self._scenario, combined_channels(links, sides, coefficients))
        rate = self._rates[t : t + 1]
        menu = make_menu(self._scenario, self._assess, uplink, rate, limit, self._margin)
        return menu, coefficients[0], uplink.beams[0]


class Online(Policy):
    """Searches each round's surface, and prices energy as if the future were like the past.

    `margin_db` guards against estimation error: it raises the SINR targets and the gaps in the
    order, and lowers the MSE limit by three times as much.
    `effort` scales the number of restarts.
    """

    solver = "fast"

    def __init__(self, margin_db: float = 0.0, effort: float = 1.0) -> None:
        self._margin = 10 ** (checks.number("margin_db", margin_db, 0, 30) / 10)
        self._effort = checks.number("effort", effort, 0, 1000)
        self._episode: OnlineEpisode | None = None

    def reset(self, env: gym.Env[Any, Any]) -> None:
        super().reset(env)
        self._episode = OnlineEpisode(unwrap(env).scenario, self._margin, self._effort)

    def __call__(self, observation: Array) -> Array:
        if self._episode is None:
            raise not_reset()
        return self._episode.decide(observation)
