"""Chooses and sets up the search for a surface that meets every constraint cheaply."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from baselines.fast.estimation import Errors
from baselines.fast.margins import NO_MARGINS, Margins
from baselines.fast.sensitivity import error_shares
from baselines.fast.surface.guarded import Guard
from baselines.fast.surface.lagrangian import (
    ADAPTIVE_ORDER,
    BEAMFORMED,
    FIXED_ORDER,
    Method,
    minimise_costs,
)
from baselines.schemes import Scheme, equal_powers
from star_env import Scenario
from star_env.controls.search.codebook import Codebook, make_codebook
from star_env.controls.search.restarts import search_surface, search_with_order
from star_env.controls.search.scores import Goal
from star_env.physics.levels import least_level, needs_and_rises, sinr_targets
from star_env.physics.protocols import surface_protocol
from star_env.plumbing.arrays import Bools, Complexes, Floats, Ints
from star_env.plumbing.jit import kernel

_PHASES = 32
_LEAST_PRICE_SHARE = 0.2
_MOST_WEIGHT = 1e11  # For P̄, in units of the round's weight.
_MOST_IMPORTANCE = 10
_PERTURBATIONS, _RETRIES = 2.5, 120  # For a round of average importance, and for one out of order.
_ORDER_PERTURBATIONS = 150
_EQUAL_POWER_EFFORT = 32  # That surface must also level the users, and has far more local optima.
_STEPS_PER_USER, _LEAST_STEPS, _MOST_STEPS = 7, 40, 160  # More users take longer to come level.
_NEARBY_SHARE = 0.75  # Of the effort above 1, for starts near the best surface so far.


@kernel
def _loads_and_weights(
    prices: Floats, need: Floats, limit: Floats, average_power: Floats
) -> tuple[Floats, Floats]:
    """[T, U] a goal's needs and prices, from `need` [T, U] or [1, U].

    A user whose energy were free would run dry, so none is.
    """
    loads = np.empty(prices.shape)
    weights = np.empty(prices.shape)
    for t in range(len(prices)):
        dearest = 0.0
        own = need[min(t, len(need) - 1)]
        for u in range(prices.shape[1]):
            dearest = max(dearest, prices[t, u] * average_power[u])
        for u in range(prices.shape[1]):
            price = max(prices[t, u], _LEAST_PRICE_SHARE * dearest / average_power[u])
            loads[t, u] = own[u] / max(limit[u], 1e-6 * average_power[u])
            weights[t, u] = min(price * own[u], _MOST_WEIGHT / average_power[u])
    return loads, weights


@kernel
def nearest(entries: Complexes, barred: Floats, coefficients: Complexes) -> Ints:
    """The codebook indices [M] that come closest to coefficients [2, M + 1]."""
    choice = np.zeros(len(barred), np.int64)
    for m in range(len(barred)):
        best = -np.inf
        for c in range(entries.shape[1]):
            fit = coefficients[0, m].conjugate() * entries[0, c]
            fit += coefficients[1, m].conjugate() * entries[1, c]
            if fit.real - barred[m, c] > best:
                best = fit.real - barred[m, c]
                choice[m] = c
    return choice


class SurfaceSearch:
    """Runs the augmented Lagrangian where phases and powers are free.

    Coordinate descent over a codebook takes its place for discrete or coupled phases, for
    random-ris and equal-power, and in a round whose fixed order the Lagrangian missed.
    Links [T, U, A, M + 1] are in units of the noise. The searches for an overloaded round and for
    an objective read their settings from its public attributes.
    """

    def __init__(
        self, scenario: Scenario, scheme: Scheme, margins: Margins = NO_MARGINS, effort: float = 1.0
    ) -> None:
        self.scenario = scenario
        self.margins = margins
        self.effort = effort
        self.moves_surface = scheme.surface != "none" and scenario.elements > 0
        # Watts near the peak, for kernels that work in float32. A power of 4 adds no rounding.
        self.unit = float(4.0 ** np.round(np.log2(scenario.peak_power.max()) / 2))
        self._guard = Guard(scenario)
        self._peak, self._average_power = scenario.peak_power, scenario.average_power
        need, rises = needs_and_rises(scenario, margins.rate)
        self._need = need[None]
        self._rises = np.zeros(0) if rises is None else rises
        entries = surface_protocol(scenario).codebook(_PHASES)
        if scheme.surface == "random":
            entries = np.eye(2, dtype=complex)
        modes = scheme.fixed_modes(scenario.elements)
        self.book: Codebook = make_codebook(entries, scenario.elements, modes)
        self.held = np.zeros(scenario.elements) if modes is None else 4.0 * modes - 2
        power = np.zeros(0)
        targets = np.zeros(scenario.users)
        if scheme.equal_power:
            power = equal_powers(scenario)
            targets[: scenario.noma_users] = sinr_targets(scenario)
        self._goal = Goal(
            scenario.noma_users, targets, 0 * targets, power, least_level(scenario), margins.order
        )
        free_phases = not scenario.phase_bits and scenario.protocol != "split-coupled"
        self.settings = None if free_phases and scheme.surface != "random" else entries
        self.fixed_power = power
        self.uses_gradient = self.settings is None and not scheme.equal_power
        self.switching = scenario.protocol == "switch"
        self._method = Method(
            tunings=ADAPTIVE_ORDER if len(self._rises) else FIXED_ORDER,
            nearby_share=_NEARBY_SHARE * (1 - 1 / max(effort, 1)),
            antennas=0,
            held=self.held,
            switching=self.switching,
            most_steps=int(np.clip(_STEPS_PER_USER * scenario.users, _LEAST_STEPS, _MOST_STEPS)),
        )
        self._most_retries = self._retries = round(_RETRIES * effort)

    def __call__(
        self,
        links: Complexes,
        sides: Bools,
        prices: Floats,
        importance: Floats,
        start: Complexes | None = None,
        need: Floats | None = None,
        limit: Floats | None = None,
        retry: bool = True,
        rises: Floats | None = None,
        errors: Errors | None = None,
        beamformed: bool = False,
    ) -> Complexes:
        """Coefficients [T, 2, M + 1].

        Args:
            prices: [T, U] per watt, in units of the round's weight.
            importance: [T] each round's share of the effort. Infinity also insists on the order.
            start: Surfaces from which the codebook search goes on, in place of the ascent.
            need: [T, U] measured in the present order, in place of the scenario's.
            limit: [U] watts, in place of the peak.
            retry: Whether a surface that violates the order is searched further.
            rises: [N] as `needs_and_rises` gives them, for a `need` that is that of coming last.
            errors: The ascent guards against these, in place of the margin in the order.
            beamformed: Whether the ascent turns the AirFL receiver too. It then takes only the
                NOMA users' `need`.
        """
        rises = self._rises_for(need, rises)
        method = self._method
        if beamformed and need is not None and self.uses_gradient and self.scenario.airfl_users:
            need = np.where(np.arange(need.shape[1]) < self._goal.noma, need, 1.0)
            method = method._replace(tunings=BEAMFORMED, antennas=self.scenario.bs_antennas)
        load, weights, efforts = self._goals(prices, importance, need, limit)

        def ascend(some: Ints | slice, clearances: Floats, least: float) -> tuple[Complexes, Bools]:
            own = np.maximum(efforts[some], least * self.effort) if least else efforts[some]
            loads, price = load[some], weights[some]
            return minimise_costs(
                links[some], sides[some], self._goal, loads, price, rises, clearances, own, method
            )

        rounds = np.arange(len(links))
        if self.uses_gradient and start is None:
            if errors:
                start, ordered = self._guard.safest(ascend, links, sides, errors, retry)
            else:
                start, ordered = ascend(slice(None), np.zeros((len(links), 0, 0)), 0.0)
            rounds = rounds[~ordered]
            if not (retry and len(rounds)):
                return start
            efforts = 0 * efforts
        warm = start is not None
        shape = len(links), 2, links.shape[3]
        surfaces = np.ones(shape, complex) if start is None else start.copy()
        book = self.book
        for t in rounds:
            goal, scaled = self._in_unit(load[t], weights[t]), links[t] * self.unit**0.5
            perturbations = int(efforts[t] * _PERTURBATIONS)
            choice = nearest(book.entries, book.barred, surfaces[t])
            if len(rises):
                search_with_order(scaled, sides[t], book, goal, rises, perturbations, warm, choice)
            else:
                descend = partial(search_surface, scaled, sides[t], book)
                _, met = descend(goal, perturbations, self._retries * retry, warm, choice, 0)
                if not met and importance[t] == np.inf:
                    met = self._order_first(descend, goal, choice)
                # Where the order is out of reach round after round, retries only waste time.
                self._retries = self._most_retries if met or not retry else self._retries // 2
            surfaces[t, :, :-1] = book.entries[:, choice]
        return surfaces

    def _in_unit(self, load: Floats, weights: Floats) -> Goal:
        """A round's goal, for gains that are SNRs per unit of power."""
        goal, unit = self._goal, self.unit
        if len(goal.power):
            return goal._replace(need=load, price=weights, power=goal.power / unit)
        return goal._replace(need=load * unit, price=weights * unit)

    def _rises_for(self, need: Floats | None, rises: Floats | None) -> Floats:
        """The rises are empty under the fixed order. A measured need already includes them."""
        if rises is not None and len(self._rises):
            return rises
        measured = need is not None or len(self._goal.power)
        return np.ones(len(self._rises)) if measured else self._rises

    def _goals(
        self, prices: Floats, importance: Floats, need: Floats | None, limit: Floats | None
    ) -> tuple[Floats, Floats, Floats]:
        """Each round's `Goal.need` and `Goal.price` [T, U], and its effort [T]."""
        need = self._need if need is None else need
        limit = self._peak if limit is None else limit
        load, weights = _loads_and_weights(prices, need, limit, self._average_power)
        efforts = np.minimum(importance, _MOST_IMPORTANCE) * self.effort
        if len(self._goal.power):
            load[:] = self._goal.need
            weights[:, 0] = error_shares(self.scenario)
            efforts *= _EQUAL_POWER_EFFORT
        return load, weights, efforts

    def _order_first(self, descend: Callable[..., Any], goal: Goal, choice: Ints) -> bool:
        """Seek the order alone, and then a better level that keeps it. Returns whether it holds."""
        flat = goal._replace(need=0 * goal.need, price=0 * goal.price)
        ordered = choice.copy()
        perturbations = round(_ORDER_PERTURBATIONS * self.effort)
        if not descend(flat, perturbations, 0, True, ordered, 1)[1]:
            return False
        choice[:] = ordered
        if not descend(goal, 0, 0, True, choice, 1)[1]:
            choice[:] = ordered
        return True
