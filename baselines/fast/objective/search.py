"""The search for the surface and powers that earn most, by an objective that it only calls.

1. Eight random surfaces climb together with their knobs (`climbing`).
2. Single elements and pairs try other settings (`evolving`). A climb settles all modes at once, and
   can leave a side without the few elements that it needs.
3. The best few surfaces have their knobs polished, and one of them wins.
4. With several antennas at the base station, a surface also sets how well users can be told apart,
   which steps 1 and 2 take as fixed. So elements try other settings, each with its own receivers.
5. The winner's knobs are varied for other prices and limits, which gives the round a menu.

It seeks feasible rounds. The plain searches give it a rival surface, and offer the compromises.
"""

from typing import NamedTuple

import numpy as np

from baselines.fast.ascent import Ascent
from baselines.fast.margins import NO_MARGINS, Margins
from baselines.fast.objective.climbing import Climbed, climb_objective
from baselines.fast.objective.evolving import Breeding, evolve_knobs, evolve_surfaces, mutants
from baselines.fast.objective.knobs import TINY, Demands
from baselines.fast.objective.trials import Conditions, Contest
from baselines.fast.surface import SurfaceSearch
from baselines.outcomes import Value
from baselines.uplink import align, combined_channels
from star_env import Scenario
from star_env.plumbing.arrays import Bools, Complexes, Floats
from star_env.plumbing.lanes import WIDTH

_STEPS = 48
_FINALISTS = 4
_GENERATIONS = 8  # Of the surfaces.
_FEW_ELEMENTS, _FEW_WITH_SETTINGS = 10, 64  # One of so few can make any start the best.
_MOST_IN_BATCH = 12_000  # Rounds · starts · (U² + M). More would leave the processor's cache.
_POLISHING = Breeding(generations=10, children=16, first_size=0.2, last_size=0.01)
_VARYING = Breeding(generations=4, children=4, first_size=0.6, last_size=0.15)
_SCREENING = Breeding(generations=3, children=8, first_size=0.4, last_size=0.1)
_SEPARATING_GENERATIONS = 12
_MUTANTS = 16
_RETUNINGS = 3  # Of several antennas' receivers, to the powers that were found.
_PRICE_SPREAD, _APART = 0.6, 0.4  # In log price: for all users, and for each alone.
_LADDER = -2, -1.4, -1, -0.7, -0.5, -0.35, -0.2, -0.1, 0.1, 0.2, 0.35, 0.5, 0.7, 1, 1.4, 2
"""The options' limits, as logs of multiples of the best one's powers."""
_RUNGS_APART = 0.4  # Each user's own spread, as a share of the rung.
_ROOM = 0.25  # In P̄: no option's limit is less.
_LOW_PRICE = 0.2


class Posed(NamedTuple):
    """R rounds, and what is at stake in each."""

    links: Complexes  # [R, U, A, M + 1]
    sides: Bools  # [R, U]
    slopes: Floats  # [R, 3], as `error_slopes` gives them
    prices: Floats  # [R, U] per watt
    limit: Floats  # [R, U] watts


class _Found(NamedTuple):
    surfaces: Complexes  # [R, 2, M + 1]
    power: Floats  # [R, U]
    knobs: Floats  # [R, U + 1]


class ObjectiveSearch:
    """`plain` tells it what the scheme may choose. `effort` scales steps 1 and 4."""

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
        self._demands = Demands.of(scenario, margins, plain.fixed_power)
        self._effort = max(round(effort), 1)
        self._starts = WIDTH * self._effort
        self._moves_surface = moves_surface and scenario.elements > 0
        few = _FEW_ELEMENTS if plain.settings is None else _FEW_WITH_SETTINGS
        any_may_win = scenario.elements <= few or scenario.bs_antennas > 1
        self._evolving = self._starts if any_may_win else _FINALISTS - 1

    def __call__(
        self, rounds: Posed, rival: Complexes, worths: Floats, draw: int
    ) -> tuple[Complexes, Floats]:
        """Surfaces [R, 2, M + 1] that are as good as `rival`, and options for powers [R, G, U].

        The first option is the best. The others suit other prices, and rounds whose learning counts
        `worths` [G - 1] times as much. `draw` seeds the starts.
        """
        each = self._starts * (self._scenario.users**2 + self._scenario.elements)
        size = max(_MOST_IN_BATCH // each, 1)
        surfaces, power = [], []
        for first in range(0, len(rival), size):
            batch = slice(first, first + size)
            some = Posed(*(part[batch] for part in rounds))
            climbed = self._climb(some, rival[batch], draw)
            found = self._polished(some, *self._finalists(some, rival[batch], climbed, draw))
            if self._scenario.bs_antennas > 1:
                found = self._separated(some, found, draw)
            surfaces.append(found.surfaces)
            power.append(self._options(some, found, worths, draw))
        return np.concatenate(surfaces), np.concatenate(power)

    def _climb(self, rounds: Posed, rival: Complexes, draw: int) -> Climbed:
        gains, contest = self._on(rounds, rival, self._starts)
        if not self._moves_surface:
            return climb_objective(contest, None, gains[:, None].repeat(self._starts, 1), _STEPS)
        ascent = Ascent(
            rounds.links * self._scenario.noise_power**-0.5,
            rounds.sides,
            steps=_STEPS,
            starts=self._starts,
            switching=self._plain.switching,
            held=self._plain.held,
            settings=self._plain.settings,
            seed=draw,
        )
        return climb_objective(contest, ascent, ascent.gains, _STEPS)

    def _finalists(
        self, rounds: Posed, rival: Complexes, climbed: Climbed, draw: int
    ) -> tuple[Complexes, Floats]:
        """C surfaces [R, C, 2, M + 1] for each round, and their knobs [R, C, U + 1]."""
        t = np.arange(len(rival))[:, None]
        ranked = np.argsort(-climbed.best.values, axis=1)
        if climbed.surfaces is None:
            knobs = climbed.best.knobs[t, ranked[:, :_FINALISTS]]
            return rival[:, None].repeat(_FINALISTS, 1), knobs
        ranked = ranked[:, : self._evolving]
        surfaces = np.ascontiguousarray(np.hstack([climbed.surfaces[t, ranked], rival[:, None]]))
        knobs = climbed.best.knobs[t, np.hstack([ranked, ranked[:, :1]])]
        _, contest = self._on(rounds, rival, surfaces.shape[1])
        paths = rounds.links * self._scenario.noise_power**-0.5, rounds.sides
        best = evolve_surfaces(
            contest, *paths, self._plain.book, surfaces, knobs, _GENERATIONS, draw
        )
        if self._scenario.bs_antennas > 1:  # The values so far are under the rival's receivers.
            return surfaces, best.knobs
        ranked = np.argsort(-best.values, axis=1)[:, :_FINALISTS]
        return surfaces[t, ranked], best.knobs[t, ranked]

    def _separated(self, rounds: Posed, found: _Found, draw: int) -> _Found:
        """Improve the surface, and then the knobs, under receivers that follow them."""
        generator = np.random.default_rng(draw)
        for _ in range(_SEPARATING_GENERATIONS * self._effort * self._moves_surface):
            surfaces = mutants(self._plain.book, found.surfaces, _MUTANTS, generator)
            knobs = found.knobs[:, None].repeat(surfaces.shape[1], axis=1)
            found = self._polished(rounds, surfaces, knobs, found.power, _SCREENING)
        for _ in range(_RETUNINGS):
            alone = found.surfaces[:, None], found.knobs[:, None]
            found = self._polished(rounds, *alone, found.power)
        return found

    def _polished(
        self,
        rounds: Posed,
        surfaces: Complexes,
        knobs: Floats,
        power: Floats | None = None,
        breeding: Breeding = _POLISHING,
    ) -> _Found:
        """The best of C surfaces for each round, each with its own receivers for `power` [R, U]."""
        count, choices = surfaces.shape[:2]
        each = Posed(*(part.repeat(choices, axis=0) for part in rounds))
        surfaces = np.ascontiguousarray(surfaces).reshape(count * choices, *surfaces.shape[2:])
        sent = None if power is None else power.repeat(choices, axis=0)
        gains, contest = self._on(each, surfaces, 1, sent)
        best = evolve_knobs(contest, gains, knobs.reshape(count * choices, 1, -1), breeding)
        won = choices * np.arange(count) + best.values.reshape(count, choices).argmax(axis=1)
        return _Found(surfaces[won], best.power[won, 0], best.knobs[won, 0])

    def _options(self, rounds: Posed, found: _Found, worths: Floats, draw: int) -> Floats:
        """Every other option has other prices. The rest have other limits, at low prices.

        Prices alone would leave gaps, in which the search for a balance overshoots.
        """
        if not len(worths):
            return found.power[:, None]
        gains, contest = self._on(rounds, found.surfaces, len(worths), found.power)
        slopes, prices, limit, *_ = contest.conditions
        slopes *= worths[:, None]
        shifts = np.random.default_rng(draw).normal(size=(len(worths), 1 + gains.shape[1]))
        prices[:, 1::2] *= np.exp(_PRICE_SPREAD * shifts[1::2, :1] + _APART * shifts[1::2, 1:])
        prices[:, ::2] *= _LOW_PRICE
        ladder = np.resize(_LADDER, len(shifts[::2]))[:, None]
        rungs = np.exp(ladder * (1 + _RUNGS_APART * shifts[::2, 1:]))
        room = _ROOM * self._scenario.average_power
        limit[:, ::2] = np.minimum(limit[:, ::2], np.maximum(found.power[:, None] * rungs, room))
        knobs = found.knobs[:, None].repeat(len(worths), axis=1)
        knobs[:, ::2] *= np.exp(np.maximum(ladder, 0))
        others = evolve_knobs(contest, gains, knobs, _VARYING)
        return np.hstack([found.power[:, None], others.power])

    def _on(
        self, rounds: Posed, surfaces: Complexes, starts: int, power: Floats | None = None
    ) -> tuple[Floats, Contest]:
        """The gains [R, U] under these surfaces, and a contest with the receivers of `align`."""
        combined = combined_channels(rounds.links, rounds.sides, surfaces)
        uplink = align(self._scenario, combined, power)
        gains = (np.abs(combined) ** 2).sum(axis=-1) / self._scenario.noise_power + TINY
        conditions = Conditions(
            slopes=rounds.slopes[:, None].repeat(starts, axis=1),
            prices=rounds.prices[:, None].repeat(starts, axis=1),
            limit=rounds.limit[:, None].repeat(starts, axis=1),
            crosstalk=(uplink.crosstalk + TINY) / gains[:, None],
            heard=(uplink.gain + TINY) / gains[:, self._scenario.noma_users :],
        )
        return gains, Contest(self._demands, conditions, self._value)
