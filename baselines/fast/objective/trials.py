"""A batch of candidates for a round, and what each would earn.

A candidate is the users' gains and U + 1 knobs, from which the powers follow:

- N rates, in nats above the minimum;
- the log of the level over the least that meets the MSE limit;
- K tilts, which let an AirFL user arrive above or below the level.

So with knobs of at least 0 the rates and the MSE hold, and what is left to meet is the power limits
and the order. With several antennas, the beams and receivers are taken as fixed.
"""

import math
from typing import NamedTuple

import numpy as np

from baselines.fast.margins import Margins
from baselines.outcomes import Value
from baselines.uplink import FixedUplink
from star_env import Scenario
from star_env.physics.levels import ROUNDING_MARGIN, least_noma_power, needs_in_order, sinr_targets
from star_env.physics.objectives import Outcome
from star_env.physics.receiver import strongest_first
from star_env.plumbing.arrays import Bools, Floats, Ints
from star_env.plumbing.jit import inline_kernel, kernel

SAME_ARRIVALS, UNBOUNDED, CLIPPED, RETRACTED = range(4)
"""How a candidate meets the power limits.

The first two kinds serve for slopes and pass over the limits. They keep the decoding order of their
start's first candidate, and the first kind also keeps the arrivals of the one before it. Clipping
cuts each user's power alone, and retracting first scales all rates and the level down.
"""

_FAINT = 1e-30
_MOST_KNOB = 40.0
_SECANTS = 3
_INSIDE = 5e-4  # In log power: where a retraction aims.


class Rules(NamedTuple):
    """What a scenario's rounds share."""

    targets: Floats  # [N] SINRs
    min_rates: Floats  # [N], with the margin
    peak: Floats  # [U]
    fixed_power: Floats  # [U], or [0] if the powers are free
    most_error: float  # K·ε₀
    order_margin: float  # 0 under the adaptive order
    residue: float
    residue_in_mse: float  # Several antennas turn away from it.
    noise_power: float
    cost_weight: float
    infeasible_penalty: float
    rate_weight: float

    @classmethod
    def of(cls, scenario: Scenario, margins: Margins, fixed_power: Floats) -> "Rules":
        targets = sinr_targets(scenario) * margins.rate
        return cls(
            targets=targets * ROUNDING_MARGIN,
            min_rates=np.log2(1 + targets),
            peak=scenario.peak_power,
            fixed_power=fixed_power,
            most_error=min(scenario.airfl_users * scenario.max_mse, 1.0),
            order_margin=0.0 if scenario.adaptive else margins.order,
            residue=scenario.sic_residue,
            residue_in_mse=scenario.sic_residue * (scenario.antenna_pairs == 1),
            noise_power=scenario.noise_power,
            cost_weight=scenario.cost_weight,
            infeasible_penalty=scenario.infeasible_penalty,
            rate_weight=scenario.rate_weight,
        )


class Stakes(NamedTuple):
    """What is at stake for each of S starts in each of R rounds."""

    slopes: Floats  # [R, S, 3], as `error_slopes` gives them
    prices: Floats  # [R, S, U] per watt
    limit: Floats  # [R, U] watts
    crosstalk: Floats  # [R, N or 1, U], the share of a user's gain behind each NOMA receiver
    heard: Floats  # [R, K], the same behind the AirFL receiver

    @classmethod
    def on(cls, uplink: FixedUplink, gains: Floats, *parts: Floats) -> "Stakes":
        """With the receivers of an uplink whose users have these gains [R, U]."""
        gains = gains + _FAINT
        crosstalk = (uplink.crosstalk + _FAINT) / gains[:, None]
        heard = (uplink.gain + _FAINT) / gains[:, uplink.order.shape[1] :]
        slopes, prices, limit = map(np.ascontiguousarray, parts)
        return cls(slopes, prices, limit, crosstalk, heard)


class Table(NamedTuple):
    """G candidates for each start."""

    kinds: Ints  # [G], as `UNBOUNDED`
    gains: Floats  # [R, S, G, U] SNRs per watt
    knobs: Floats  # [R, S, G, U + 1], which judging cuts down to what the limits allow
    loads: Floats  # [R, S, G, 2U], at most 1 for each constraint that is met
    values: Floats  # [R, S, G], each one's part of the return. No penalty for an unbounded one.
    feasible: Bools  # [R, S, G]


@inline_kernel
def _arrivals(
    rules: Rules,
    crosstalk: Floats,
    heard: Floats,
    order: Ints,
    knobs: Floats,
    share: float,
    ceiling: Floats,
    targets: Floats,
    arrival: Floats,
) -> None:
    """Fill in each user's gain times its power, for this share of the rates and the level."""
    noma, airfl = len(order), len(heard)
    for n in range(noma):
        targets[n] = (1 + rules.targets[n]) * math.exp(share * knobs[n]) - 1
    weight = 1 - min(rules.most_error / ROUNDING_MARGIN**2, 0.999)  # Σϖ/K at the MSE limit
    if rules.residue_in_mse:
        needs_in_order(targets, order, rules.residue, arrival)
        noise = 1.0
        for n in range(noma):
            noise += rules.residue * arrival[n]
        weight *= noise
    rise = math.exp(share * knobs[noma])
    tilt = math.sqrt(rules.most_error / rise) / 2
    total, squares = 0.0, 0.0
    for k in range(airfl):
        amplitude = max(1 + tilt * knobs[noma + 1 + k], 0.05)
        arrival[noma + k] = amplitude**2 / heard[k]
        total += amplitude
        squares += amplitude**2
    level = rise * airfl * weight / max(total**2 - airfl * weight * squares, 1e-13)
    for k in range(noma, noma + airfl):
        arrival[k] = min(arrival[k] * level, ceiling[k])
    least_noma_power(crosstalk, order, targets, rules.residue, ceiling, arrival)


@inline_kernel
def _cost(rules: Rules, rates: Floats, error: float, gain: Floats) -> float:
    """About the environment's, and 0 only within the margins."""
    noma = len(rates)
    cost = 1 - rules.most_error / error if error > rules.most_error else 0.0
    for n in range(noma):
        cost += max(rules.min_rates[n] - rates[n], 0.0) / (rules.min_rates[n] + _FAINT) / noma
    for u in range(1, len(gain) if noma and rules.order_margin else 0):
        lead = gain[min(u, noma) - 1] / gain[u] / rules.order_margin
        cost += (1 - math.sqrt(lead)) / noma if lead < 1 else 0.0
    return cost


@inline_kernel
def _sinr(rules: Rules, crosstalk: Floats, order: Ints, arrival: Floats, place: int) -> float:
    n = order[place]
    row = min(n, len(crosstalk) - 1)
    floor = 1.0
    for other in range(0 if rules.residue else place + 1, len(arrival)):
        u = order[other] if other < len(order) else other
        if other != place:
            floor += crosstalk[row, u] * arrival[u] * (rules.residue if other < place else 1.0)
    return float(crosstalk[row, n] * arrival[n] / floor)


@inline_kernel
def _aggregation(rules: Rules, heard: Floats, arrival: Floats) -> tuple[float, float]:
    """The error K·mse, and a²σ²."""
    noma = len(rules.targets)
    noise = 1.0
    for n in range(noma):
        noise += rules.residue_in_mse * arrival[n]
    amplitude, received = 0.0, noise
    for k in range(len(heard)):
        amplitude += math.sqrt(heard[k] * arrival[noma + k])
        received += heard[k] * arrival[noma + k]
    gain = amplitude / received
    error = max(1 - gain * amplitude / len(heard), noise / received) if len(heard) else 0.0
    return error, gain**2 * noise


@inline_kernel
def _affordable_share(
    rules: Rules,
    crosstalk: Floats,
    heard: Floats,
    order: Ints,
    knobs: Floats,
    ceiling: Floats,
    endless: Floats,
    targets: Floats,
    arrival: Floats,
) -> float:
    """By false position on the log of the worst load, which is nearly linear in the share."""
    low, low_excess = 0.0, 0.0
    high, high_excess = 1.0, 0.0
    share = 1.0
    for tried in range(_SECANTS + 1):
        _arrivals(rules, crosstalk, heard, order, knobs, share, endless, targets, arrival)
        worst = _FAINT
        for u in range(len(arrival)):
            worst = max(worst, arrival[u] / ceiling[u])
        excess = math.log(worst) + _INSIDE
        if abs(excess) <= _INSIDE or (tried == 0 and excess < 0) or (tried == 1 and excess > 0):
            break
        if excess > 0:
            high, high_excess = share, excess
        else:
            low, low_excess = share, excess
        share = low - low_excess * (high - low) / (high_excess - low_excess) if tried else 0.0
    return share


@kernel
def _judge(rules: Rules, stakes: Stakes, table: Table, outcome: Outcome, judged: int) -> None:
    """Fill in each start's first `judged` candidates, but for the objective's part of the value."""
    rounds, starts, candidates, count = table.gains.shape
    noma = len(rules.targets)
    fixed = len(rules.fixed_power) > 0
    order = np.arange(noma)
    gain = np.empty(count)
    knobs = np.empty(count + 1)
    ceiling = np.empty(count)
    endless = np.full(count, 1e150)
    arrival = np.empty(count)
    sinr = np.empty(noma)
    rates = np.empty(noma)
    error, noise = 0.0, 0.0
    for r in range(rounds):
        crosstalk, heard = stakes.crosstalk[r], stakes.heard[r]
        for s, g in np.ndindex(starts, judged):
            b = (r * starts + s) * candidates + g
            kind = table.kinds[g]
            for u in range(count):
                gain[u] = max(table.gains[r, s, g, u], _FAINT)
                ceiling[u] = gain[u] * max(stakes.limit[r, u], _FAINT)
            for i in range(count + 1):
                knob = min(table.knobs[r, s, g, i], _MOST_KNOB)
                knobs[i] = max(knob, 0.0) if i <= noma else knob
            if not rules.order_margin and (g == 0 or kind > UNBOUNDED):
                strongest_first(gain, order)

            share = 1.0
            if fixed:
                for u in range(count):
                    arrival[u] = gain[u] * rules.fixed_power[u]
            elif kind != SAME_ARRIVALS:
                if kind == RETRACTED:
                    share = _affordable_share(
                        rules, crosstalk, heard, order, knobs, ceiling, endless, sinr, arrival
                    )
                if kind == UNBOUNDED:
                    _arrivals(rules, crosstalk, heard, order, knobs, 1.0, endless, sinr, arrival)
                else:
                    _arrivals(rules, crosstalk, heard, order, knobs, share, ceiling, sinr, arrival)
            if fixed or kind != SAME_ARRIVALS:
                error, noise = _aggregation(rules, heard, arrival)
                for place in range(noma):
                    n = order[place]
                    sinr[n] = _sinr(rules, crosstalk, order, arrival, place)
                    rates[n] = math.log2(1 + sinr[n])
            for i in range(count + 1):
                table.knobs[r, s, g, i] = knobs[i] * (share if i <= noma else 1.0)

            outcome.mse[b] = error / max(len(heard), 1)
            value = -error * (stakes.slopes[r, s, 0] + error * stakes.slopes[r, s, 1])
            value -= noise * stakes.slopes[r, s, 2]
            for u in range(count):
                power = arrival[u] / gain[u]
                value -= stakes.prices[r, s, u] * power
                outcome.power[b, u] = min(power, rules.peak[u])
                outcome.gain[b, u] = gain[u] * rules.noise_power
                table.loads[r, s, g, u] = 0.0 if fixed else arrival[u] / ceiling[u]
            for n in range(noma):
                outcome.rates[b, n] = rates[n]
                value += rules.rate_weight * rates[n]
                if fixed:
                    table.loads[r, s, g, n] = rules.targets[n] / max(sinr[n], _FAINT)
                elif arrival[n] == ceiling[n]:
                    table.knobs[r, s, g, n] = max(rates[n] - rules.min_rates[n], 0.0) * math.log(2)
            if fixed and len(heard):
                table.loads[r, s, g, noma] = error / rules.most_error
            for u in range(1, count if noma and rules.order_margin else 0):
                table.loads[r, s, g, count + u] = (
                    rules.order_margin * gain[u] / gain[min(u, noma) - 1]
                )
            cost = _cost(rules, rates, error, gain) if kind > UNBOUNDED else 0.0
            table.feasible[r, s, g] = cost == 0
            penalty = rules.cost_weight * cost + rules.infeasible_penalty if cost else 0.0
            table.values[r, s, g] = value - penalty


class Best(NamedTuple):
    """Each start's best candidate so far."""

    values: Floats  # [R, S]
    knobs: Floats  # [R, S, U + 1]
    power: Floats  # [R, S, U]
    improved: Bools  # [R, S], whether it is from the last batch


@kernel
def _keep_best(table: Table, power: Floats, best: Best) -> None:
    rounds, starts, candidates, count = table.gains.shape
    for r, s in np.ndindex(rounds, starts):
        best.improved[r, s] = False
        for g in range(candidates):
            if table.kinds[g] > UNBOUNDED and table.values[r, s, g] > best.values[r, s]:
                best.values[r, s] = table.values[r, s, g]
                best.improved[r, s] = True
                for i in range(count + 1):
                    best.knobs[r, s, i] = table.knobs[r, s, g, i]
                for u in range(count):
                    best.power[r, s, u] = power[(r * starts + s) * candidates + g, u]


class Trials:
    """Write gains and knobs into `table`, and call `judge`."""

    def __init__(self, rules: Rules, value: Value, stakes: Stakes, kinds: Ints) -> None:
        rounds, starts, count = stakes.prices.shape
        shape = rounds, starts, len(kinds)
        batch = math.prod(shape)
        self.table = Table(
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
            improved=np.zeros((rounds, starts), bool),
        )
        self._outcome = Outcome(
            rates=np.ones((batch, len(rules.targets))),
            power=np.zeros((batch, count)),
            gain=np.zeros((batch, count)),
            mse=np.zeros(batch),
        )
        self._given = rules, stakes
        self._value = value
        self._values = self.table.values.reshape(-1)
        self._feasible = self.table.feasible.reshape(-1)

    def judge(self, first: int | None = None) -> None:
        """Only so many of each start's candidates, if given. The others' values are then void."""
        _judge(*self._given, self.table, self._outcome, first or len(self.table.kinds))
        self._values += self._value(self._outcome, self._feasible)

    def keep_best(self) -> None:
        _keep_best(self.table, self._outcome.power, self.best)
