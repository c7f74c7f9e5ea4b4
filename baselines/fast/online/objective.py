"""`online` under an objective. The general search improves on the surface of the plain one."""

import numpy as np

from baselines.fast.margins import Margins
from baselines.fast.objective.search import ObjectiveSearch, Rounds
from baselines.fast.online.episode import Choice, OnlineEpisode, Round, best_of
from baselines.fast.power.candidates import GROUP, joined
from baselines.fast.power.forecast import Forecast
from star_env import Scenario
from star_env.plumbing.arrays import Complexes

_UNSETTLED_ROUNDS = 2  # The first prices still move so far that the search runs twice.
_AMPLE = 0.999  # Energy is free for a user who can send at this share of its peak to the end.


class ObjectiveEpisode(OnlineEpisode):
    def __init__(self, scenario: Scenario, margins: Margins, effort: float) -> None:
        super().__init__(scenario, margins, effort)
        assert self._value
        self._objective_search = ObjectiveSearch(self._search, self._value)
        self._forecast = Forecast(scenario, 4 * GROUP)

    @property
    def notes(self) -> list[str]:
        return self._objective_search.notes

    def _choose(self, now: Round) -> Choice:
        if now.t == 0 and now.left > 1:  # A trial near an even pace sets the first prices.
            self._search_and_reprice(self._paced(now), gently=False)
            self._forecast.seen = 0
        choices = self._search_and_reprice(now)
        if now.t < _UNSETTLED_ROUNDS and now.left > 1:
            choices += self._search_and_reprice(now)
        return best_of(self._repriced(now, choice) for choice in choices)

    def _search_and_reprice(self, now: Round, gently: bool = True) -> list[Choice]:
        """The choices at the present prices. Their candidates then move the prices."""
        ample = now.energy >= _AMPLE * now.left * np.minimum(self._peak, now.energy)
        self._forecast.waive(ample)
        plain = self._feasible(now)
        choices = [self._for_objective(now, plain.surface), plain]
        if best_of(choices).loss >= self._scenario.infeasible_penalty:
            choices.append(self._best_compromise(self._paced(now), plain.surface))
        self._forecast.note(joined([choices[0].candidates, choices[-1].candidates]))
        self._forecast.reprice(now.t, now.seen.ratio, now.energy, gently)
        self._forecast.waive(ample)
        return choices

    def _for_objective(self, now: Round, incumbent: Complexes) -> Choice:
        slopes = np.array([self._error_slopes(now)])
        prices = self._forecast.prices[None]
        rounds = Rounds(now.seen.links, now.seen.sides, slopes, prices, now.limit)
        later = np.linspace(now.t, self._scenario.rounds - 1, GROUP - 1).astype(int)
        weights = self._weights[later] / self._weights[now.t]
        surface, power = self._objective_search(rounds, incumbent, weights, draw=now.t)
        return self._choice(now, surface, lambda fixed: self._generator.scored(fixed, power))
