"""A batch of candidates for some rounds, and what each would earn.

A candidate is the users' gains and the power variables. Beams and receivers are taken as fixed.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from baselines.fast.constants import Constants
from baselines.fast.objective.variables import (
    TINY,
    Candidate,
    Receivers,
    affordable_share,
    set_arrivals,
)
from baselines.uplink import aggregation, sinr_at
from star_env.physics.objectives import Outcome
from star_env.physics.receiver import strongest_first
from star_env.plumbing.arrays import Bools, Floats, Ints
from star_env.plumbing.jit import borrowing_kernel, kernel

SAME_ARRIVALS, UNBOUNDED, CLIPPED, RETRACTED = range(4)
"""How a candidate meets the limits.

The first two kinds serve for slopes and pass over them. They keep the decoding order of their
start's first candidate, and the first kind also keeps the arrivals of the one before it. Clipping
cuts each user's power alone, and retracting first scales all rates and the level down.
"""

_LARGEST_VARIABLE = 40.0


class Conditions(NamedTuple):
    """What S starts meet in each of R rounds."""

    slopes: Floats  # [R, S, 3], as `error_slopes` gives them
    prices: Floats  # [R, S, U] per watt
    limit: Floats  # [R, S, U] watts
    crosstalk: Floats  # [R, N or 1, U], as in `Receivers`
    heard: Floats  # [R, K]


class Problem(NamedTuple):
    """All that a candidate's value depends on."""

    constants: Constants
    conditions: Conditions
    value: Callable[[Outcome, Bools], Floats]  # The objective's part, given which are feasible.


class Batch(NamedTuple):
    """G candidates for each start."""

    kinds: Ints  # [G], as `UNBOUNDED`
    gains: Floats  # [R, S, G, U] SNRs per watt
    variables: Floats  # [R, S, G, U + 1], which evaluation cuts down to what the limits allow
    loads: Floats  # [R, S, G, 2U], at most 1 for each power limit and step of the order that is met
    values: Floats  # [R, S, G], each one's part of the return. No penalty for an unbounded one.
    feasible: Bools  # [R, S, G]


_Index = tuple[int, int, int]  # A candidate's round, start and place.


@borrowing_kernel
def _read(conditions: Conditions, batch: Batch, at: _Index, one: Candidate) -> None:
    """Copy a candidate from the batch. Only an unbounded one may fall below a minimum."""
    r, s, g = at
    for u in range(len(one.gain)):
        one.gain[u] = max(batch.gains[r, s, g, u], TINY)
        one.ceiling[u] = one.gain[u] * max(conditions.limit[r, s, u], TINY)
    for i in range(len(one.variables)):
        variable = min(batch.variables[r, s, g, i], _LARGEST_VARIABLE)
        has_minimum = batch.kinds[g] > UNBOUNDED and i <= len(one.order)
        one.variables[i] = max(variable, 0.0) if has_minimum else variable


@borrowing_kernel
def _transmit(constants: Constants, receivers: Receivers, kind: int, one: Candidate) -> float:
    """Fill in the arrivals. Returns the share of the rates and the level that they keep."""
    share = 1.0
    if len(constants.fixed_power):
        for u in range(len(one.gain)):
            one.arrival[u] = one.gain[u] * constants.fixed_power[u]
    elif kind == UNBOUNDED:
        set_arrivals(constants, receivers, one, share, one.no_ceiling)
    elif kind > UNBOUNDED:
        if kind == RETRACTED:
            share = affordable_share(constants, receivers, one)
        set_arrivals(constants, receivers, one, share, one.ceiling)
    return share


@borrowing_kernel
def _receive(constants: Constants, receivers: Receivers, one: Candidate) -> tuple[float, float]:
    """Fill in the SINRs and rates. Returns the error K·mse and the noise a²σ²."""
    noise = 1.0
    for place in range(len(one.order)):
        n = one.order[place]
        one.sinr[n] = sinr_at(receivers.crosstalk, one.order, constants.residue, one.arrival, place)
        one.rates[n] = math.log2(1 + one.sinr[n])
        noise += constants.residue_in_mse * one.arrival[n]
    error, receive_gain = aggregation(receivers.heard, one.arrival, noise)
    error = max(error, 1e-15 * len(receivers.heard))  # Rounding must not make it 0.
    return error, noise * receive_gain**2


@borrowing_kernel
def _write_back(
    constants: Constants, one: Candidate, share: float, error: float, batch: Batch, at: _Index
) -> None:
    """Store the variables that were really reached, and the constraints' loads."""
    r, s, g = at
    noma, count = len(one.order), len(one.gain)
    fixed = len(constants.fixed_power) > 0
    for i in range(count + 1):
        batch.variables[r, s, g, i] = one.variables[i] * (share if i <= noma else 1.0)
    for u in range(count):
        batch.loads[r, s, g, u] = 0.0 if fixed else one.arrival[u] / one.ceiling[u]
    for n in range(noma):
        if fixed:
            batch.loads[r, s, g, n] = constants.targets[n] / max(one.sinr[n], TINY)
        elif batch.kinds[g] > UNBOUNDED and one.arrival[n] == one.ceiling[n]:
            spare = max(one.rates[n] - constants.guarded_rates[n], 0)
            batch.variables[r, s, g, n] = spare * math.log(2)
    if fixed and count > noma:
        batch.loads[r, s, g, noma] = error / min(constants.error_limit, 1.0)
    for u in range(1, count if constants.order_margin else 0):
        before = one.gain[min(u, noma) - 1]
        batch.loads[r, s, g, count + u] = constants.order_margin * one.gain[u] / before


@borrowing_kernel
def _violation(constants: Constants, one: Candidate, error: float) -> float:
    """About the environment's cost. It is 0 only within the margins."""
    noma = len(one.rates)
    cost = 1 - constants.error_limit / error if error > constants.error_limit else 0.0
    for n in range(noma):
        wanted = constants.guarded_rates[n]
        cost += max(wanted - one.rates[n], 0.0) / (wanted + TINY) / noma
    for u in range(1, len(one.gain) if constants.order_margin else 0):
        lead = one.gain[min(u, noma) - 1] / one.gain[u] / constants.order_margin
        cost += (1 - math.sqrt(lead)) / noma if lead < 1 else 0.0
    return cost


@borrowing_kernel
def _evaluate(
    constants: Constants,
    conditions: Conditions,
    batch: Batch,
    one: Candidate,
    outcome: Outcome,
    evaluated: int,
) -> None:
    """Fill in each start's first candidates, but for the objective's part of the value."""
    rounds, starts, size, count = batch.gains.shape
    error = noise = 0.0
    for r in range(rounds):
        receivers = Receivers(conditions.crosstalk[r], conditions.heard[r])
        for s, g in np.ndindex(starts, evaluated):
            kind = int(batch.kinds[g])
            _read(conditions, batch, (r, s, g), one)
            if not constants.order_margin and (g == 0 or kind > UNBOUNDED):
                strongest_first(one.gain, one.order)
            share = _transmit(constants, receivers, kind, one)
            if len(constants.fixed_power) or kind != SAME_ARRIVALS:
                error, noise = _receive(constants, receivers, one)
            _write_back(constants, one, share, error, batch, (r, s, g))

            row = (r * starts + s) * size + g
            outcome.mse[row] = error / max(len(receivers.heard), 1)
            value = -error * (conditions.slopes[r, s, 0] + error * conditions.slopes[r, s, 1])
            value -= noise * conditions.slopes[r, s, 2]
            for u in range(count):
                power = one.arrival[u] / one.gain[u]
                value -= conditions.prices[r, s, u] * power
                outcome.power[row, u] = min(power, constants.peak[u])
                outcome.gain[row, u] = one.gain[u] * constants.noise_power
            for n in range(len(one.rates)):
                outcome.rates[row, n] = one.rates[n]
                value += constants.rate_weight * one.rates[n]
            cost = _violation(constants, one, error) if kind > UNBOUNDED else 0.0
            penalty = constants.cost_weight * cost + constants.infeasible_penalty if cost else 0.0
            batch.feasible[r, s, g] = cost == 0
            batch.values[r, s, g] = value - penalty


class Best(NamedTuple):
    """Each start's best candidate so far."""

    values: Floats  # [R, S]
    variables: Floats  # [R, S, U + 1]
    power: Floats  # [R, S, U]
    winners: Ints  # [R, S], its place in the last batch, or -1 if it is older


@kernel
def _keep_best(batch: Batch, power: Floats, best: Best) -> None:
    rounds, starts, size, count = batch.gains.shape
    for r, s in np.ndindex(rounds, starts):
        best.winners[r, s] = -1
        for g in range(size):
            if batch.kinds[g] > UNBOUNDED and batch.values[r, s, g] > best.values[r, s]:
                best.values[r, s] = batch.values[r, s, g]
                best.winners[r, s] = g
                for i in range(count + 1):
                    best.variables[r, s, i] = batch.variables[r, s, g, i]
                for u in range(count):
                    best.power[r, s, u] = power[(r * starts + s) * size + g, u]


class Evaluator:
    """Write gains and variables into `batch`, and call `evaluate`."""

    def __init__(self, problem: Problem, kinds: Ints) -> None:
        constants, conditions, self._value = problem
        rounds, starts, count = conditions.prices.shape
        shape = rounds, starts, len(kinds)
        rows = math.prod(shape)
        self.batch = Batch(
            kinds=kinds,
            gains=np.zeros((*shape, count)),
            variables=np.zeros((*shape, count + 1)),
            loads=np.zeros((*shape, 2 * count)),
            values=np.zeros(shape),
            feasible=np.zeros(shape, bool),
        )
        self.best = Best(
            values=np.full((rounds, starts), -np.inf),
            variables=np.zeros((rounds, starts, count + 1)),
            power=np.zeros((rounds, starts, count)),
            winners=np.zeros((rounds, starts), np.int64),
        )
        # Rows that are not yet evaluated reach the objective too, so they are ordinary ones.
        self.outcome = Outcome(
            rates=np.ones((rows, len(constants.targets))),
            power=np.tile(constants.peak, (rows, 1)),
            gain=np.full((rows, count), constants.noise_power),
            mse=np.full(rows, min(constants.error_limit, 1.0)),
        )
        one = Candidate.empty(len(constants.targets), count)
        self._evaluate = partial(_evaluate, constants, conditions, self.batch, one, self.outcome)
        self._values = self.batch.values.reshape(-1)
        self._feasible = self.batch.feasible.reshape(-1)

    def evaluate(self, first: int | None = None) -> None:
        """Evaluate all candidates, or only the `first` of each start. The rest are then void."""
        self._evaluate(first or len(self.batch.kinds))
        self._values += self._value(self.outcome, self._feasible)

    def keep_best(self) -> None:
        _keep_best(self.batch, self.outcome.power, self.best)
