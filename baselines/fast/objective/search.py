"""A gradient search followed by evolution, for the surface and powers under any objective.

    maximise (the objective's value) - (the rise of log Υ_T) - penalty - Σ price[u]·power[u]

1. Eight random surfaces ascend together with their power variables (`differences`).
2. Single elements and pairs try other settings (`evolution`). The ascent settles all modes at once,
   and can leave a side without the few elements that it needs.
3. The best few surfaces have their power variables refined, and one of them wins.
4. With several antennas at the base station, a surface also sets how well users can be told apart,
   which steps 1 and 2 take as fixed. So elements try other settings, each with its own receivers.
5. The winner's power variables are varied for other prices and limits, which gives a candidate set.

It seeks feasible rounds. The plain searches give it an incumbent surface, and any compromises.
Where the objective is flat, `plateau` gives it a slope.
"""

from typing import NamedTuple

import numpy as np

from baselines.fast.constants import Constants
from baselines.fast.objective.differences import Ascended, ascend
from baselines.fast.objective.evaluation import CLIPPED, Conditions, Evaluator, Problem
from baselines.fast.objective.evolution import Evolution, evolve_surfaces, evolve_variables, mutants
from baselines.fast.objective.plateau import PLATEAU_NOTE, Plateaus
from baselines.fast.objective.variables import TINY
from baselines.fast.surface.ascent import Ascent
from baselines.fast.surface.search import SurfaceSearch
from baselines.outcomes import Value
from baselines.uplink import align, combined_channels, snr_per_watt
from star_env.plumbing.arrays import Bools, Complexes, Floats
from star_env.plumbing.lanes import WIDTH

_STEPS = 48
_FINALISTS = 4
_GENERATIONS = 8  # Of the surfaces.
_FEW_ELEMENTS, _FEW_WITH_SETTINGS = 10, 64  # One of so few can make any start the best.
_MOST_IN_BATCH = 12_000  # Rounds · starts · (U² + M). More would leave the processor's cache.
_REFINING = Evolution(generations=10, children=16, first_size=0.2, last_size=0.01)
_VARYING = Evolution(generations=4, children=4, first_size=0.6, last_size=0.15)
_SCREENING = Evolution(generations=3, children=8, first_size=0.4, last_size=0.1)
_SEPARATING_GENERATIONS = 12
_MUTANTS = 16
_RETUNINGS = 3  # Of several antennas' receivers, to the powers that were found.
_PRICE_SPREAD, _APART = 0.6, 0.4  # In log price: for all users, and for each alone.
_LADDER = -2, -1.4, -1, -0.7, -0.5, -0.35, -0.2, -0.1, 0.1, 0.2, 0.35, 0.5, 0.7, 1, 1.4, 2
"""The options' limits, as logs of multiples of the best one's powers."""
_RUNGS_APART = 0.4  # Each user's own spread, as a share of the rung.
_ROOM = 0.25  # In P̄: no option's limit is less.
_LOW_PRICE = 0.2


class Rounds(NamedTuple):
    """R rounds, with the costs and limits of each."""

    links: Complexes  # [R, U, A, M + 1]
    sides: Bools  # [R, U]
    slopes: Floats  # [R, 3], as `error_slopes` gives them
    prices: Floats  # [R, U] per watt
    limit: Floats  # [R, U] watts


class _Found(NamedTuple):
    surfaces: Complexes  # [R, 2, M + 1]
    power: Floats  # [R, U]
    variables: Floats  # [R, U + 1]


class ObjectiveSearch:
    """It takes the scenario, scheme and margins of `plain`, whose effort scales steps 1 and 4."""

    def __init__(self, plain: SurfaceSearch, value: Value) -> None:
        self._scenario = scenario = plain.scenario
        self._plateaus = Plateaus(scenario, value)
        self._value = self._plateaus.guided if self._plateaus.slope else value
        self._ended_flat: list[bool] = []
        self._plain = plain
        constants = Constants.of(scenario, plain.margins)
        self._constants = constants._replace(fixed_power=plain.fixed_power)
        self._effort = max(round(plain.effort), 1)
        self._starts = WIDTH * self._effort
        few = _FEW_ELEMENTS if plain.settings is None else _FEW_WITH_SETTINGS
        any_may_win = scenario.elements <= few or scenario.bs_antennas > 1
        self._evolving = self._starts if any_may_win else _FINALISTS - 1

    def __call__(
        self, rounds: Rounds, incumbent: Complexes, weights: Floats, draw: int
    ) -> tuple[Complexes, Floats]:
        """Surfaces [R, 2, M + 1] that are as good as `incumbent`, and options for powers [R, G, U].

        The first option is the best. The others suit other prices, and rounds whose learning counts
        `weights` [G - 1] times as much. `draw` seeds the starts.
        """
        each = self._starts * (self._scenario.users**2 + self._scenario.elements)
        size = max(_MOST_IN_BATCH // each, 1)
        surfaces, power = [], []
        for first in range(0, len(incumbent), size):
            batch = slice(first, first + size)
            some = Rounds._make(part[batch] for part in rounds)
            ascended = self._ascend(some, incumbent[batch], draw)
            finalists, variables = self._finalists(some, incumbent[batch], ascended, draw)
            found = self._refined(some, finalists, variables)
            if self._scenario.bs_antennas > 1:
                found = self._separated(some, found, draw)
            if self._plateaus.exist:
                self._ended_flat += self._on_lowest_plateau(some, found).tolist()
            surfaces.append(found.surfaces)
            power.append(self._options(some, found, weights, draw))
        return np.concatenate(surfaces), np.concatenate(power)

    @property
    def notes(self) -> list[str]:
        """What a report must say of the searches so far."""
        return [PLATEAU_NOTE] if 2 * sum(self._ended_flat) > len(self._ended_flat) else []

    def _on_lowest_plateau(self, rounds: Rounds, found: _Found) -> Bools:
        gains, problem = self._problem_on(rounds, found.surfaces, 1, found.power)
        evaluator = Evaluator(problem, np.array([CLIPPED]))
        evaluator.batch.gains[:, 0, 0] = gains
        evaluator.batch.variables[:, 0, 0] = found.variables
        evaluator.evaluate()
        return self._plateaus.on_lowest(evaluator.outcome)

    def _ascend(self, rounds: Rounds, incumbent: Complexes, draw: int) -> Ascended:
        gains, problem = self._problem_on(rounds, incumbent, self._starts)
        if not self._plain.moves_surface:
            return ascend(problem, None, gains[:, None].repeat(self._starts, 1), _STEPS)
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
        return ascend(problem, ascent, ascent.gains, _STEPS)

    def _finalists(
        self, rounds: Rounds, incumbent: Complexes, ascended: Ascended, draw: int
    ) -> tuple[Complexes, Floats]:
        """C surfaces [R, C, 2, M + 1] for each round, and their variables [R, C, U + 1]."""
        t = np.arange(len(incumbent))[:, None]
        ranked = np.argsort(-ascended.best.values, axis=1)
        if ascended.surfaces is None:
            variables = ascended.best.variables[t, ranked[:, :_FINALISTS]]
            return incumbent[:, None].repeat(_FINALISTS, 1), variables
        ranked = ranked[:, : self._evolving]
        surfaces = np.hstack([ascended.surfaces[t, ranked], incumbent[:, None]]).copy()
        variables = ascended.best.variables[t, np.hstack([ranked, ranked[:, :1]])]
        _, problem = self._problem_on(rounds, incumbent, surfaces.shape[1])
        links = rounds.links * self._scenario.noise_power**-0.5
        best = evolve_surfaces(
            problem, links, rounds.sides, self._plain.book, surfaces, variables, _GENERATIONS, draw
        )
        if self._scenario.bs_antennas > 1:  # The values so far are under the incumbent's receivers.
            return surfaces, best.variables
        ranked = np.argsort(-best.values, axis=1)[:, :_FINALISTS]
        return surfaces[t, ranked], best.variables[t, ranked]

    def _separated(self, rounds: Rounds, found: _Found, draw: int) -> _Found:
        """Improve the surface, and then the variables, under receivers that follow them."""
        generator = np.random.default_rng(draw)
        for _ in range(_SEPARATING_GENERATIONS * self._effort * self._plain.moves_surface):
            surfaces = mutants(self._plain.book, found.surfaces, _MUTANTS, generator)
            variables = found.variables[:, None].repeat(surfaces.shape[1], axis=1)
            found = self._refined(rounds, surfaces, variables, found.power, _SCREENING)
        for _ in range(_RETUNINGS):
            surfaces, variables = found.surfaces[:, None], found.variables[:, None]
            found = self._refined(rounds, surfaces, variables, found.power)
        return found

    def _refined(
        self,
        rounds: Rounds,
        surfaces: Complexes,
        variables: Floats,
        power: Floats | None = None,
        evolution: Evolution = _REFINING,
    ) -> _Found:
        """The best of C surfaces for each round, each with its own receivers for `power` [R, U]."""
        count, choices = surfaces.shape[:2]
        each = Rounds._make(part.repeat(choices, axis=0) for part in rounds)
        surfaces = np.ascontiguousarray(surfaces).reshape(count * choices, *surfaces.shape[2:])
        sent = None if power is None else power.repeat(choices, axis=0)
        gains, problem = self._problem_on(each, surfaces, 1, sent)
        variables = variables.reshape(count * choices, 1, -1)
        best = evolve_variables(problem, gains, variables, evolution)
        won = choices * np.arange(count) + best.values.reshape(count, choices).argmax(axis=1)
        return _Found(surfaces[won], best.power[won, 0], best.variables[won, 0])

    def _options(self, rounds: Rounds, found: _Found, weights: Floats, draw: int) -> Floats:
        """Every other option has other prices. The rest have other limits, at low prices.

        Prices alone would leave gaps, in which the search for a balance overshoots.
        """
        if not len(weights):
            return found.power[:, None]
        gains, problem = self._problem_on(rounds, found.surfaces, len(weights), found.power)
        slopes, prices, limit, *_ = problem.conditions
        slopes *= weights[:, None]
        shifts = np.random.default_rng(draw).normal(size=(len(weights), 1 + gains.shape[1]))
        prices[:, 1::2] *= np.exp(_PRICE_SPREAD * shifts[1::2, :1] + _APART * shifts[1::2, 1:])
        prices[:, ::2] *= _LOW_PRICE
        ladder = np.resize(_LADDER, len(shifts[::2]))[:, None]
        rungs = np.exp(ladder * (1 + _RUNGS_APART * shifts[::2, 1:]))
        room = _ROOM * self._scenario.average_power
        limit[:, ::2] = np.minimum(limit[:, ::2], np.maximum(found.power[:, None] * rungs, room))
        variables = found.variables[:, None].repeat(len(weights), axis=1)
        variables[:, ::2] *= np.exp(np.maximum(ladder, 0))
        others = evolve_variables(problem, gains, variables, _VARYING)
        return np.hstack([found.power[:, None], others.power])

    def _problem_on(
        self, rounds: Rounds, surfaces: Complexes, starts: int, power: Floats | None = None
    ) -> tuple[Floats, Problem]:
        """The gains [R, U] under these surfaces, and the problem with the receivers of `align`."""
        combined = combined_channels(rounds.links, rounds.sides, surfaces)
        uplink = align(self._scenario, combined, power)
        gains = snr_per_watt(self._scenario, combined) + TINY
        conditions = Conditions(
            slopes=rounds.slopes[:, None].repeat(starts, axis=1),
            prices=rounds.prices[:, None].repeat(starts, axis=1),
            limit=rounds.limit[:, None].repeat(starts, axis=1),
            crosstalk=(uplink.crosstalk + TINY) / gains[:, None],
            heard=(uplink.gain + TINY) / gains[:, self._scenario.noma_users :],
        )
        return gains, Problem(self._constants, conditions, self._value)
