"""A batch of candidates for some rounds, and what each would earn.

A candidate is the users' gains and the knobs. With several antennas, the beams and receivers are
taken as fixed.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from baselines.fast.objective.knobs import TINY, Demands, affordable_share, set_arrivals
from baselines.outcomes import Value
from baselines.uplink import aggregation, sinr_at
from star_env.physics.objectives import Outcome
from star_env.physics.receiver import strongest_first
from star_env.plumbing.arrays import Bools, Floats, Ints
from star_env.plumbing.jit import inline_kernel, kernel

SAME_ARRIVALS, UNBOUNDED, CLIPPED, RETRACTED = range(4)
"""How a candidate meets the limits.

The first two kinds serve for slopes and pass over them. They keep the decoding order of their
start's first candidate, and the first kind also keeps the arrivals of the one before it. Clipping
cuts each user's power alone, and retracting first scales all rates and the level down.
"""

_MOST_KNOB = 40.0


class Conditions(NamedTuple):
    """What S starts meet in each of R rounds."""

    slopes: Floats  # [R, S, 3], as `error_slopes` gives them
    prices: Floats  # [R, S, U] per watt
    limit: Floats  # [R, S, U] watts
    crosstalk: Floats  # [R, N or 1, U], as for `set_arrivals`
    heard: Floats  # [R, K]


class Contest(NamedTuple):
    """All that a candidate is judged by."""

    demands: Demands
    conditions: Conditions
    value: Value


class Candidates(NamedTuple):
    """G for each start."""

    kinds: Ints  # [G], as `UNBOUNDED`
    gains: Floats  # [R, S, G, U] SNRs per watt
    knobs: Floats  # [R, S, G, U + 1], which judging cuts down to what the limits allow
    loads: Floats  # [R, S, G, 2U], at most 1 for each power limit and step of the order that is met
    values: Floats  # [R, S, G], each one's part of the return. No penalty for an unbounded one.
    feasible: Bools  # [R, S, G]


@inline_kernel
def _violation(demands: Demands, rates: Floats, error: float, gain: Floats) -> float:
    """About the environment's cost, and 0 only within the margins."""
    noma = len(rates)
    cost = 1 - demands.most_error / error if error > demands.most_error else 0.0
    for n in range(noma):
        cost += max(demands.min_rates[n] - rates[n], 0.0) / (demands.min_rates[n] + TINY) / noma
    for u in range(1, len(gain) if demands.order_margin else 0):
        lead = gain[min(u, noma) - 1] / gain[u] / demands.order_margin
        cost += (1 - math.sqrt(lead)) / noma if lead < 1 else 0.0
    return cost


@kernel
def _work_out(
    demands: Demands, conditions: Conditions, batch: Candidates, outcome: Outcome, judged: int
) -> None:
    """Fill in each start's first `judged` candidates, but for the objective's part of the value."""
    rounds, starts, size, count = batch.gains.shape
    noma = len(demands.targets)
    fixed = len(demands.fixed_power) > 0
    order = np.arange(noma)
    gain = np.empty(count)
    knobs = np.empty(count + 1)
    ceiling = np.empty(count)
    endless = np.full(count, 1e150)
    arrival = np.empty(count)
    sinr = np.empty(noma)
    rates = np.empty(noma)
    error = noise = 0.0
    for r in range(rounds):
        crosstalk, heard = conditions.crosstalk[r], conditions.heard[r]
        for s, g in np.ndindex(starts, judged):
            kind = batch.kinds[g]
            bounded = kind > UNBOUNDED
            for u in range(count):
                gain[u] = max(batch.gains[r, s, g, u], TINY)
                ceiling[u] = gain[u] * max(conditions.limit[r, s, u], TINY)
            for i in range(count + 1):
                knob = min(batch.knobs[r, s, g, i], _MOST_KNOB)
                knobs[i] = max(knob, 0.0) if bounded and i <= noma else knob
            if not demands.order_margin and (g == 0 or bounded):
                strongest_first(gain, order)

            # From the knobs to the arrivals, and from those to the rates and the error.
            share = 1.0
            if fixed:
                for u in range(count):
                    arrival[u] = gain[u] * demands.fixed_power[u]
            elif kind == UNBOUNDED:
                set_arrivals(demands, crosstalk, heard, order, knobs, 1.0, endless, sinr, arrival)
            elif bounded:
                if kind == RETRACTED:
                    share = affordable_share(
                        demands, crosstalk, heard, order, knobs, ceiling, endless, sinr, arrival
                    )
                set_arrivals(demands, crosstalk, heard, order, knobs, share, ceiling, sinr, arrival)
            if fixed or kind != SAME_ARRIVALS:
                noise = 1.0
                for place, user in enumerate(order):
                    sinr[user] = sinr_at(crosstalk, order, demands.residue, arrival, place)
                    rates[user] = math.log2(1 + sinr[user])
                    noise += demands.residue_in_mse * arrival[user]
                error, receive_gain = aggregation(heard, arrival, noise)
                error = max(error, 1e-15 * len(heard))  # Rounding must not make it 0.
                noise *= receive_gain**2

            # The knobs that were really reached, and the constraints' loads.
            for i in range(count + 1):
                batch.knobs[r, s, g, i] = knobs[i] * (share if i <= noma else 1.0)
            for u in range(count):
                batch.loads[r, s, g, u] = 0.0 if fixed else arrival[u] / ceiling[u]
            for n in range(noma):
                if fixed:
                    batch.loads[r, s, g, n] = demands.targets[n] / max(sinr[n], TINY)
                elif bounded and arrival[n] == ceiling[n]:
                    batch.knobs[r, s, g, n] = max(rates[n] - demands.min_rates[n], 0) * math.log(2)
            if fixed and len(heard):
                batch.loads[r, s, g, noma] = error / demands.most_error
            for u in range(1, count if demands.order_margin else 0):
                before = gain[min(u, noma) - 1]
                batch.loads[r, s, g, count + u] = demands.order_margin * gain[u] / before

            # The outcome for the objective, and the rest of the value.
            b = (r * starts + s) * size + g
            outcome.mse[b] = error / max(len(heard), 1)
            value = -error * (conditions.slopes[r, s, 0] + error * conditions.slopes[r, s, 1])
            value -= noise * conditions.slopes[r, s, 2]
            for u in range(count):
                power = arrival[u] / gain[u]
                value -= conditions.prices[r, s, u] * power
                outcome.power[b, u] = min(power, demands.peak[u])
                outcome.gain[b, u] = gain[u] * demands.noise_power
            for n in range(noma):
                outcome.rates[b, n] = rates[n]
                value += demands.rate_weight * rates[n]
            cost = _violation(demands, rates, error, gain) if bounded else 0.0
            penalty = demands.cost_weight * cost + demands.infeasible_penalty if cost else 0.0
            batch.feasible[r, s, g] = cost == 0
            batch.values[r, s, g] = value - penalty


class Best(NamedTuple):
    """Each start's best candidate so far."""

    values: Floats  # [R, S]
    knobs: Floats  # [R, S, U + 1]
    power: Floats  # [R, S, U]
    winners: Ints  # [R, S], its place in the last batch, or -1 if it is older


@kernel
def _keep_best(batch: Candidates, power: Floats, best: Best) -> None:
    rounds, starts, size, count = batch.gains.shape
    for r, s in np.ndindex(rounds, starts):
        best.winners[r, s] = -1
        for g in range(size):
            if batch.kinds[g] > UNBOUNDED and batch.values[r, s, g] > best.values[r, s]:
                best.values[r, s] = batch.values[r, s, g]
                best.winners[r, s] = g
                for i in range(count + 1):
                    best.knobs[r, s, i] = batch.knobs[r, s, g, i]
                for u in range(count):
                    best.power[r, s, u] = power[(r * starts + s) * size + g, u]


class Trials:
    """Write gains and knobs into `batch`, and call `judge`."""

    def __init__(self, contest: Contest, kinds: Ints) -> None:
        demands, conditions, self._value = contest
        rounds, starts, count = conditions.prices.shape
        shape = rounds, starts, len(kinds)
        rows = math.prod(shape)
        self.batch = Candidates(
            kinds=kinds,
            gains=np.zeros((*shape, count)),
            knobs=np.zeros((*shape, count + 1)),
            loads=np.zeros((*shape, 2 * count)),
            values=np.zeros(shape),
            feasible=np.zeros(shape, bool),
        )
        self.best = Best(
            values=np.full((rounds, starts), -np.inf),
            knobs=np.zeros((rounds, starts, count + 1)),
            power=np.zeros((rounds, starts, count)),
            winners=np.zeros((rounds, starts), np.int64),
        )
        # Rows that are not yet judged reach the objective too, so they are ordinary ones.
        self._outcome = Outcome(
            rates=np.ones((rows, len(demands.targets))),
            power=np.tile(demands.peak, (rows, 1)),
            gain=np.full((rows, count), demands.noise_power),
            mse=np.full(rows, demands.most_error),
        )
        self._work_out = partial(_work_out, demands, conditions, self.batch, self._outcome)
        self._values = self.batch.values.reshape(-1)
        self._feasible = self.batch.feasible.reshape(-1)

    def judge(self, first: int | None = None) -> None:
        """Only so many of each start's candidates, if given. The others' values are then void."""
        self._work_out(first or len(self.batch.kinds))
        self._values += self._value(self._outcome, self._feasible)

    def keep_best(self) -> None:
        _keep_best(self.batch, self._outcome.power, self.best)
