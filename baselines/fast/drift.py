"""`lyapunov` and `myopic`: drift plus penalty, for batteries and queues.

    minimise the round's loss + the rise of  Σᵤ wᵤ·((E* - Eᵤ)⁺)² + Σₙ v·((qₙ - q*)⁺)²

E are the energies and q the queues. The method is Neely's, as in LyDROO by Bi, Huang, Wang and
Zhang. Without a battery, being behind an even pace takes the place of an empty one.

1. The derivatives of the quadratic are the prices of energy and of waiting bits.
2. Surfaces are searched at those prices: for the rates that the queues make likely, for serving
   only one long queue, and for sending only what is due.
3. On each, a pattern search chooses the level and the rates.
4. The best surface is searched again for the rates that were chosen, while that helps.
5. The weights w and v follow what the noise has cost in the rounds so far.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from baselines.fast.constants import Constants
from baselines.fast.observation import ObservationReader, Observed
from baselines.fast.power.pattern_search import CURVE, FREE, OFFSET, RoundCosts, best_powers
from baselines.fast.power.rounding import rounded_up
from baselines.fast.sensitivity import error_slopes, ideal_round_weights, importance, round_weights
from baselines.fast.surface.search import SurfaceSearch
from baselines.outcomes import ideal_path
from baselines.policy import Policy, not_reset, unwrap
from baselines.schemes import Scheme
from baselines.support import Support
from baselines.uplink import FixedUplink, align, combined_channels, sinr_at
from star_env import Scenario
from star_env.allocation import round_action
from star_env.controls.power import searching
from star_env.physics.bound import Recursion, ideal_sensitivity
from star_env.physics.levels import needs_in_order
from star_env.physics.state import State
from star_env.physics.supply import BURST, POOR, RICH
from star_env.plumbing import checks
from star_env.plumbing.arrays import Array, Complexes, Floats
from star_env.plumbing.jit import kernel

SURFACES = ("priced", "power")

ENERGY_WEIGHT, ENERGY_TARGET, QUEUE_WEIGHT, QUEUE_TARGET = CORRECTIONS = range(4)
"""The rows [U] by which a learner can change the quadratic: weights in logs, targets in shares."""

_INSTEAD = "It weighs the rates by rate_weight alone."
_VIRTUAL_ROUNDS = 20.0  # Without a battery, being so many P̄ behind an even pace counts as empty.
_LEAST_WEIGHT = 0.05  # Of the mean. Violations cost the same in a round that Υ forgets.
_MOST_SERVED_ALONE = 3  # The longest queues, each of which gets a surface of its own.
_IDLE_RATE = 0.02  # In `min_rate`. A surface must not cancel a user whom it need not serve.
_USUAL_NOISE_COST = 3e-4  # The mean round weight over the level, where the weights were tuned.
_PRIOR_ROUNDS, _MEMORY = 4, 50  # Of the running mean of that cost's logarithm.
_COST_RANGE = 0.3, 30.0  # Times the usual.


class Drift(NamedTuple):
    """A weight is the price of P̄ at an empty battery, or of `min_rate` at a full queue."""

    noma_energy: float = 0.0
    airfl_energy: float = 0.0
    energy_target: float = 1.0  # The share of a battery at which energy is free.
    queue: float = 0.0
    queue_target: float = 0.0
    energy_fade: float = 1.0  # The last rounds, over which a weight falls to 0.
    queue_fade: float = 1.0
    energy_growth: float = 0.0  # A weight grows with this power of the round's weight.
    queue_growth: float = 0.0
    expected_rate: float = 0.0  # In `min_rate`, for the surface: at an empty queue,
    expected_rise: float = 0.0  # and what a full one adds.
    lone_rate: float = 0.0  # In `min_rate`, for a surface that serves one queue; 0 tries none.
    refinements: int = 0  # The most searches for the rates that were chosen.
    traffic_rounds: float = 0.0  # A burst or a pause is expected to last so many rounds more.
    adaptation: float = 0.0  # The weights grow with this power of what the noise has cost so far.
    steepness: float = 0.0  # What a log weight gains as a battery empties or a queue fills.


TUNED = {
    "priced": Drift(
        noma_energy=0.0022,
        airfl_energy=0.004,
        energy_target=0.73,
        queue=0.00048,
        queue_target=-0.41,
        energy_fade=11.5,
        queue_fade=83.0,
        energy_growth=0.54,
        queue_growth=-0.43,
        expected_rate=1.2,
        expected_rise=1.4,
    ),
    "power": Drift(
        noma_energy=0.0052,
        airfl_energy=0.0014,
        energy_target=0.7,
        queue=0.00043,
        queue_target=-0.42,
        energy_fade=12.0,
        queue_fade=27.0,
        energy_growth=0.61,
        queue_growth=-0.33,
        expected_rate=1.0,
    ),
}
"""For one search in a round, by an evolution strategy in 4,800 validation episodes of Dynamic-v0.

`drift-es` starts from the first.
"""

REFINED = Drift(
    noma_energy=0.0012,
    airfl_energy=0.0003,
    energy_target=0.66,
    queue=0.00026,
    queue_target=-0.24,
    energy_fade=22.0,
    queue_fade=23.0,
    energy_growth=0.33,
    queue_growth=0.17,
    expected_rate=0.5,
    expected_rise=2.5,
    lone_rate=3.2,
    refinements=2,
    traffic_rounds=2.3,
    adaptation=0.6,
    steepness=2.0,
)
"""What `lyapunov` plays with its own surface, tuned on about 1,000 episodes from seed 20,000."""


class _Supply(NamedTuple):
    average: Floats  # [U] watts
    peak: Floats
    capacity: Floats
    min_rates: Floats  # [N]
    battery: bool
    buffer: float
    residue: float
    adaptive: bool


class _Now(NamedTuple):
    left: int  # Rounds, with this one.
    relative_weight: float  # This round's weight over the mean.
    corrections: Floats  # [4, U]


@kernel
def _energy_costs(
    supply: _Supply, drift: Drift, now: _Now, shares: Floats, rich: Floats
) -> tuple[Floats, Floats, Floats]:
    """The limits [U], the cost curve [4, U], and the price of a watt at P̄ [U]."""
    left, relative_weight, corrections = now
    count, noma = len(shares), len(supply.min_rates)
    limit = np.empty(count)
    curve = np.zeros((4, count))
    prices = np.empty(count)
    for u in range(count):
        average = supply.average[u]
        size = supply.capacity[u]
        energy = shares[u] * size * (1 - 1e-6)  # The observation may be rounded up.
        weight = drift.noma_energy if u < noma else drift.airfl_energy
        if supply.battery:
            held = energy + average * (RICH if rich[u] > 0 else POOR)
            limit[u] = min(supply.peak[u], energy)
            curve[FREE, u] = held - size
            weight *= min((left - 1) / drift.energy_fade, 1.0)
            weight *= math.exp(drift.steepness * (0.5 - shares[u]))
        else:  # The usual virtual queue for an average power.
            size = average * min(_VIRTUAL_ROUNDS, left)
            held = size / 2 + energy - average * (left - 1)
            limit[u] = min(supply.peak[u], energy / (math.sqrt(left) if weight else 1.0))
            weight *= left > 1
        weight *= relative_weight**drift.energy_growth * math.exp(corrections[ENERGY_WEIGHT, u])
        curve[CURVE, u] = weight / (2 * average * size)
        curve[OFFSET, u] = (drift.energy_target + corrections[ENERGY_TARGET, u]) * size - held
        prices[u] = 2 * curve[CURVE, u] * max(average + curve[OFFSET, u], 0.0)
    return limit, curve, prices


@kernel
def _queue_costs(
    supply: _Supply, drift: Drift, now: _Now, shares: Floats, busy: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """The rates due [N], the bits that wait [N], the cost curve [4, N] and the likely rates."""
    left, relative_weight, corrections = now
    noma = len(supply.min_rates)
    buffer = supply.buffer
    due, expected = supply.min_rates.copy(), supply.min_rates.copy()
    waiting = np.zeros(noma)
    curve = np.zeros((4, noma))
    for n in range(noma if buffer else 0):
        unit = supply.min_rates[n]
        waiting[n] = shares[n] * buffer + BURST * unit * (busy[n] > 0)
        due[n] = min(waiting[n] - buffer, BURST * unit)
        weight = drift.queue * min((left - 1) / drift.queue_fade, 1.0)
        weight *= relative_weight**drift.queue_growth * math.exp(corrections[QUEUE_WEIGHT, n])
        weight *= math.exp(drift.steepness * (shares[n] - 0.5))
        curve[CURVE, n] = weight / (2 * unit * buffer) if unit else 0.0
        curve[OFFSET, n] = -(drift.queue_target + corrections[QUEUE_TARGET, n]) * buffer
        surplus = unit * (BURST * (busy[n] > 0) - 1)
        curve[OFFSET, n] += surplus * min(drift.traffic_rounds, left - 1)
        likely = unit * (drift.expected_rate + drift.expected_rise * waiting[n] / buffer)
        expected[n] = min(max(likely * (left > 1), due[n], 0.0), waiting[n])
    return due, waiting, curve, expected


@kernel
def _needs_at(supply: _Supply, rates: Floats) -> tuple[Floats, Floats]:
    """As `needs_and_rises`, for these rates. The needs are [1, U]."""
    noma = len(rates)
    need = np.ones((1, len(supply.peak)))
    targets = np.exp2(rates) - 1
    needs_in_order(targets, np.arange(noma), supply.residue, need[0])
    airfl = max(need.shape[1] - noma, 1)
    for n in range(noma):
        need[0, n] = airfl * (targets[n] if supply.adaptive else need[0, n])
    return need, 1 + targets


@kernel
def _rates_at(uplink: FixedUplink, residue: float, power: Floats) -> Floats:
    """The NOMA users' rates [N] in the uplink's first round."""
    order = uplink.order[0]
    rates = np.empty(len(order))
    for place, n in enumerate(order):
        rates[n] = math.log2(1 + sinr_at(uplink.crosstalk[0], order, residue, power, place))
    return rates


class _Decision(NamedTuple):
    loss: float  # The drift plus the penalty.
    surface: Complexes  # [1, 2, M + 1]
    uplink: FixedUplink
    power: Floats  # [U]


class DriftEpisode:
    """Decisions in one scenario. Without a drift, each serves its own round's reward."""

    def __init__(
        self, scenario: Scenario, drift: Drift | None, surface: str, effort: float
    ) -> None:
        self._scenario = scenario
        self._drift = drift or Drift()
        self._myopic = drift is None
        self._constants = Constants.of(scenario)
        self._model = Recursion.of(scenario)
        self._learning_rates = scenario.learning_rates()
        self._supply = _Supply(
            average=scenario.average_power,
            peak=scenario.peak_power,
            capacity=scenario.capacity,
            min_rates=scenario.min_rates,
            battery=bool(scenario.battery_rounds),
            buffer=scenario.buffer or 0.0,
            residue=scenario.sic_residue,
            adaptive=scenario.adaptive,
        )
        self._by_contraction, self._by_floor = ideal_sensitivity(scenario)
        if self._myopic:
            path = ideal_path(scenario)
            self._by_contraction, self._by_floor = path[:-1] / path[1:], 1 / path[1:]
        self._weights = round_weights(scenario, self._by_contraction, self._by_floor)
        self._importance = importance(ideal_round_weights(scenario))
        self._relative_weights = self._weights / self._weights.mean() + _LEAST_WEIGHT
        self._read = ObservationReader(scenario)
        self._adapted = np.zeros((len(CORRECTIONS), scenario.users))
        self._log_cost = 0.0  # Over the usual.
        self._search = SurfaceSearch(scenario, Scheme(), effort=effort)
        self._state = State.allocate(scenario, 1)
        self._given = searching(scenario, self._state) if surface == "power" else None
        free_rates = scenario.noma_users and (scenario.buffer or scenario.rate_weight)
        self._rates_move_surface = bool(free_rates and scenario.elements and not self._given)

    def decide(self, observation: Array, corrections: Floats | None = None) -> Array:
        seen = self._read(observation)
        fields = seen.fields
        corrections = self._adapted if corrections is None else corrections
        now = _Now(self._scenario.rounds - seen.t, self._relative_weights[seen.t], corrections)
        limit, energy, prices = _energy_costs(
            self._supply, self._drift, now, fields["energy"], fields["harvest"]
        )
        due, waiting, queues, expected = _queue_costs(
            self._supply, self._drift, now, fields["queue"], fields["arrivals"]
        )
        costs = RoundCosts(self._slopes(seen), limit, energy, due, waiting, queues)
        _, surface, uplink, power = self._best(seen, prices, costs, expected)
        if self._drift.adaptation and self._scenario.rewards_learning:
            self._adapt(seen.t, level=np.mean(uplink.gain[0] * power[len(due) :]))
        (power,) = rounded_up(uplink, self._supply.residue, self._supply.peak, power[None])
        return round_action(self._scenario, power, self._supply.peak, surface[0], uplink.beams[0])

    def _adapt(self, t: int, level: float) -> None:
        """Scale the weights with the cost of noise, so that weak links do not drain a battery."""
        cost = self._weights.mean() / max(level, self._constants.least_level) / _USUAL_NOISE_COST
        least, most = _COST_RANGE
        change = math.log(min(max(cost, least), most)) - self._log_cost
        self._log_cost += change / min(t + _PRIOR_ROUNDS, _MEMORY)
        self._adapted[[ENERGY_WEIGHT, QUEUE_WEIGHT]] = self._drift.adaptation * self._log_cost

    def _best(
        self, seen: Observed, prices: Floats, costs: RoundCosts, expected: Floats
    ) -> _Decision:
        def for_rates(rates: Floats) -> _Decision:
            surface = self._surface(seen, prices, rates, costs.limit)
            uplink = align(self._scenario, combined_channels(seen.links, seen.sides, surface))
            power = np.empty(len(costs.limit))
            loss = best_powers(uplink, 0, self._constants, costs, 0.0, power)
            return _Decision(loss, surface, uplink, power)

        if not self._rates_move_surface:
            return for_rates(expected)
        guesses = [expected, *self._lone_rates(costs)]
        best = min(map(for_rates, guesses), key=lambda decision: decision.loss)
        for _ in range(self._drift.refinements):
            chosen = _rates_at(best.uplink, self._supply.residue, best.power)
            refined = for_rates(np.maximum(chosen, _IDLE_RATE * self._supply.min_rates))
            if refined.loss >= best.loss:
                break
            best = refined
        return best

    def _lone_rates(self, costs: RoundCosts) -> Iterator[Floats]:
        """The rates [N] that are due, and the same with one of the longest queues served."""
        if not (self._drift.lone_rate and self._supply.buffer):
            return
        units = self._supply.min_rates
        least = np.maximum(costs.due, _IDLE_RATE * units)
        served = np.minimum(costs.waiting, self._drift.lone_rate * units)
        yield least
        for n in np.argsort(-costs.waiting)[:_MOST_SERVED_ALONE]:
            if served[n] > least[n]:
                rates = least.copy()
                rates[n] = served[n]
                yield rates

    def _slopes(self, seen: Observed) -> tuple[float, float, float]:
        by_contraction, by_floor = self._by_contraction[seen.t], self._by_floor[seen.t]
        if self._myopic:
            by_floor /= seen.ratio
        else:
            by_contraction *= seen.ratio
        return error_slopes(self._model, self._learning_rates[seen.t], by_contraction, by_floor)

    def _surface(self, seen: Observed, prices: Floats, rates: Floats, limit: Floats) -> Complexes:
        if self._given:
            self._state.links[...] = seen.links
            self._state.users["reflected"] = seen.sides
            self._given()
        if self._given or not self._scenario.elements:
            return self._state.coefficients
        need, rises = _needs_at(self._supply, rates)
        prices = prices[None] / self._weights[seen.t]
        share = self._importance[seen.t : seen.t + 1]
        return self._search(
            seen.scaled, seen.sides, prices, share, need=need, limit=limit, rises=rises
        )


class Myopic(Policy):
    """The best choice for this round's reward alone.

    `surface="power"` takes the surface that `control="power"` would give.
    """

    solver = "fast"
    scenario_support = Support(
        name="myopic", objective="ignored", system="ignored", instead=_INSTEAD
    )

    def __init__(self, surface: str = "priced", effort: float = 1.0) -> None:
        self._surface = checks.choice("surface", surface, SURFACES)
        self._effort = checks.number("effort", effort, 0, 1000)
        if self._surface == "power" and effort != 1:
            checks.ignored("effort has no effect with surface='power'. Omit it.")
        self._drift: Drift | None = None
        self._episode: DriftEpisode | None = None

    def reset(self, env: gym.Env[Any, Any]) -> None:
        super().reset(env)
        self._episode = DriftEpisode(unwrap(env).scenario, self._drift, self._surface, self._effort)

    def __call__(self, observation: Array) -> Array:
        if self._episode is None:
            raise not_reset()
        return self._episode.decide(observation)


class Lyapunov(Myopic):
    """Drift plus penalty. `energy_weight` and `queue_weight` multiply the tuned weights."""

    scenario_support = Support(
        name="lyapunov", objective="ignored", system="ignored", instead=_INSTEAD
    )

    def __init__(
        self,
        surface: str = "priced",
        effort: float = 1.0,
        energy_weight: float = 1.0,
        queue_weight: float = 1.0,
    ) -> None:
        super().__init__(surface, effort)
        tuned = REFINED if self._surface == "priced" else TUNED[self._surface]
        energy = checks.number("energy_weight", energy_weight, 0, 1e6)
        self._drift = tuned._replace(
            noma_energy=tuned.noma_energy * energy,
            airfl_energy=tuned.airfl_energy * energy,
            queue=tuned.queue * checks.number("queue_weight", queue_weight, 0, 1e6),
        )
