"""The search for the surface and powers that earn most, by an objective that it only calls."""

from typing import NamedTuple

import numpy as np

from baselines.fast.ascent import Ascent
from baselines.fast.margins import NO_MARGINS, Margins
from baselines.fast.objective import climbing
from baselines.fast.objective.climbing import Climbed, climb_objective
from baselines.fast.objective.evolving import Breeding, evolve
from baselines.fast.objective.trials import Rules, Stakes
from baselines.fast.surface import SurfaceSearch
from baselines.outcomes import Value
from baselines.uplink import FixedUplink, align, combined_channels
from star_env import Scenario
from star_env.plumbing.arrays import Bools, Complexes, Floats
from star_env.plumbing.lanes import WIDTH

_STEPS = 48
_FINALISTS = 3
_MOST_NUDGES = 8000  # Times the users, in a batch of rounds: more would leave the cache.
_POLISHING = Breeding(generations=10, children=16, first_size=0.2, last_size=0.01)
_VARYING = Breeding(generations=4, children=4, first_size=0.6, last_size=0.15)
_PRICE_SPREAD, _PRICED_APART = 0.6, 0.4  # In log price: for all users, and for each alone.


class Rounds(NamedTuple):
    """R rounds, and what is at stake in each."""

    links: Complexes  # [R, U, A, M + 1]
    sides: Bools  # [R, U]
    slopes: Floats  # [R, 3], as `error_slopes` gives them
    prices: Floats  # [R, U] per watt
    limit: Floats  # [R, U] watts


class Found(NamedTuple):
    surfaces: Complexes  # [R, 2, M + 1]
    power: Floats  # [R, U]
    knobs: Floats  # [R, U + 1]
    scale: Floats  # [R], as in `Climbed`


class ObjectiveSearch:
    """Climbs from random starts, and then polishes the powers of the best surfaces.

    It seeks feasible rounds. The plain searches give it a rival, and offer the compromises.
    """

    def __init__(
        self,
        scenario: Scenario,
        value: Value,
        plain: SurfaceSearch,
        effort: float = 1.0,
        moves_surface: bool = True,
        margins: Margins = NO_MARGINS,
    ) -> None:
        self._scenario = scenario
        self._value = value
        self._plain = plain
        self._rules = Rules.of(scenario, margins, plain.fixed_power)
        self._starts = WIDTH * max(round(effort), 1)
        self._moves_surface = moves_surface and scenario.elements > 0

    def __call__(
        self, rounds: Rounds, rival: Complexes, worths: Floats, draw: int
    ) -> tuple[Complexes, Floats]:
        """Surfaces [R, 2, M + 1], and options for their powers [R, G, U].

        The first option is the best. The others suit other prices, and rounds whose learning counts
        `worths` [G - 1] times as much.
        """
        users = rounds.sides.shape[1]
        size = max(_MOST_NUDGES // (self._starts * users**2), 1)
        surfaces, power = [], []
        for first in range(0, len(rival), size):
            some = Rounds(*(part[first : first + size] for part in rounds))
            found = self._best(some, rival[first : first + size], draw)
            surfaces.append(found.surfaces)
            power.append(self._options(some, found, worths, draw))
        return np.concatenate(surfaces), np.concatenate(power)

    def _best(self, rounds: Rounds, rival: Complexes, draw: int) -> Found:
        """The best of `rival` [R, 2, M + 1] and the surfaces that `draw`'s starts climb to."""
        best, climbed, scale = self._climb(rounds, rival, draw)
        t = np.arange(len(rival))[:, None]
        ranked = np.argsort(-best.values, axis=1)[:, :_FINALISTS]
        if climbed is None:
            surfaces = rival[:, None].repeat(ranked.shape[1], axis=1)
        else:
            surfaces = np.hstack([climbed[t, ranked], rival[:, None]])
            ranked = np.hstack([ranked, ranked[:, :1]])
        return self._best_polished(rounds, surfaces, best.knobs[t, ranked], scale)

    def _climb(self, rounds: Rounds, rival: Complexes, draw: int) -> Climbed:
        gains, stakes = self._on(rounds, rival, self._starts)
        ascent = None
        if self._moves_surface:
            ascent = Ascent(
                rounds.links * self._scenario.noise_power**-0.5,
                rounds.sides,
                steps=_STEPS,
                starts=self._starts,
                switching=self._plain.switching,
                held=self._plain.held,
                settings=self._plain.settings,
                stepping=climbing.STEPPING,
                seed=draw,
            )
        gains = ascent.gains if ascent else gains[:, None].repeat(self._starts, axis=1)
        return climb_objective(self._rules, self._value, stakes, ascent, gains, _STEPS)

    def _best_polished(
        self, rounds: Rounds, surfaces: Complexes, knobs: Floats, scale: Floats
    ) -> Found:
        """Of C surfaces [R, C, 2, M + 1], each with its first knobs [R, C, U + 1]."""
        count, choices = surfaces.shape[:2]
        each = Rounds(*(part.repeat(choices, axis=0) for part in rounds))
        surfaces = surfaces.reshape(count * choices, *surfaces.shape[2:])
        gains, stakes = self._on(each, surfaces, 1)
        knobs = knobs.reshape(count * choices, 1, -1)
        best = evolve(self._rules, self._value, stakes, gains, knobs, _POLISHING)
        won = choices * np.arange(count) + best.values.reshape(count, choices).argmax(axis=1)
        return Found(surfaces[won], best.power[won, 0], best.knobs[won, 0], scale)

    def _options(self, rounds: Rounds, found: Found, worths: Floats, draw: int) -> Floats:
        if not len(worths):
            return found.power[:, None]
        gains, stakes = self._on(rounds, found.surfaces, len(worths))
        generator = np.random.default_rng(draw)
        shifts = generator.normal(size=(len(worths), 1 + gains.shape[1]))
        factors = np.exp(_PRICE_SPREAD * shifts[:, :1] + _PRICED_APART * shifts[:, 1:])
        # A price that has fallen to nothing must still find options that save energy.
        natural = found.scale[:, None] / self._scenario.average_power / gains.shape[1]
        stakes.prices[:, ::4] += natural[:, None] / 2
        stakes.prices[...] *= factors
        stakes.slopes[...] *= worths[:, None]
        others = evolve(self._rules, self._value, stakes, gains, found.knobs[:, None], _VARYING)
        return np.hstack([found.power[:, None], others.power])

    def _on(self, rounds: Rounds, surfaces: Complexes, starts: int) -> tuple[Floats, Stakes]:
        """The gains [R, U] under these surfaces, and the stakes with their receivers."""
        combined = combined_channels(rounds.links, rounds.sides, surfaces)
        uplink: FixedUplink = align(self._scenario, combined)
        gains = (np.abs(combined) ** 2).sum(axis=-1) / self._scenario.noise_power
        slopes, prices = (part[:, None].repeat(starts, axis=1) for part in rounds[2:4])
        return gains, Stakes.on(uplink, gains, slopes, prices, rounds.limit)
