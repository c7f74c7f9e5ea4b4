"""Candidate powers for each round, scored by the environment's own receiver and costs."""

from typing import NamedTuple

import numpy as np

from baselines.fast.constants import Constants
from baselines.fast.margins import Margins
from baselines.fast.power.outage import Uncertainty, add_margins, charge_risk
from baselines.fast.power.pattern_search import PRICE, RoundCosts, best_powers
from baselines.outcomes import NOISE, PENALTY, SQUARES, TOTAL, Assessor, Value
from baselines.uplink import FixedUplink, top_level
from star_env import Scenario
from star_env.physics.bound import Recursion, contraction, noise_floor
from star_env.physics.levels import ROUNDING_MARGIN, powers_at
from star_env.plumbing.arrays import Floats, Ints
from star_env.plumbing.jit import inline_kernel, kernel
from star_env.plumbing.streams import normal, open_stream

GROUP = 32
"""The number of candidates of one kind."""

_BELOW_LEAST = 4  # Silence and three low levels, for when energy is short.
_LOWEST_SHARE = 0.01  # Of the least level: how far down the compromises start.
_PRICE_SPREAD = 0.6  # In log price, so that the candidates still serve when the prices move.
_PRICED_APART = 0.25  # The same for each user alone, where rates are rewarded.
_RESPONSES = 2
_HEEDED = np.array([0, 0.01, 0.1, 1])  # Of a residue's harm to the MSE, whose cost levels off.
_MOST_ASSESSED = 1600  # At a time, for the receiver's state is far larger than a candidate.


class CandidateSet(NamedTuple):
    """G candidates for each round. An option is the index of one."""

    power: Floats  # [T, U, G]
    contraction: Floats  # [T, G]
    floor: Floats  # [T, G]
    penalty: Floats  # [T, G], as in the reward


def joined(sets: list[CandidateSet], axis: int = -1) -> CandidateSet:
    """One set with the candidates of all, or along axis 0 with the rounds of all."""
    return CandidateSet._make(np.concatenate(parts, axis) for parts in zip(*sets, strict=True))


def picked(candidates: CandidateSet, options: Ints) -> CandidateSet:
    """The set with only these options [T, G]."""
    t = np.arange(len(options))[:, None]
    power = candidates.power[t, :, options].swapaxes(1, 2).copy()
    return CandidateSet._make([power] + [part[t, options] for part in candidates[1:]])


class FixedRounds(NamedTuple):
    """T rounds whose surfaces are set."""

    uplink: FixedUplink
    learning_rates: Floats  # [T]
    limit: Floats  # [T, U] watts
    uncertainty: Uncertainty | None = None  # With it, the margins are automatic.


class Pricing(NamedTuple):
    """The trade between energy and learning that new candidates should suit."""

    prices: Floats  # [U] per watt
    weights: Floats  # [T], the round weights
    draw: int  # It seeds the candidates' spread around the prices.


@kernel
def _serving_all(uplink: FixedUplink, constants: Constants, limit: Floats) -> Floats:
    """Powers [T, G, U] for levels from the least that meets the MSE to the top for the rates.

    Where the top lies below the least, the same range trades one violation for the other.
    """
    targets, residue, least = constants.targets, constants.residue, constants.least_level
    power = np.zeros((len(limit), GROUP, limit.shape[1]))
    for t in range(len(limit)):
        crosstalk, order, gain = uplink.crosstalk[t], uplink.order[t], uplink.gain[t]
        most = limit[t]
        top = top_level(uplink, t, targets, residue, most, constants.least_share)
        ratio = (top / least) ** (1 / (GROUP - _BELOW_LEAST - 1))
        level = 0.0
        for i in range(1, GROUP):
            level = least * i / _BELOW_LEAST if i <= _BELOW_LEAST else level * ratio
            powers_at(level, crosstalk, order, gain, targets, residue, most, power[t, i])
    return power


@inline_kernel
def _best_response(
    crosstalk: Floats,
    order: Ints,
    constants: Constants,
    limit: Floats,
    price: Floats,
    power: Floats,
    scratch: Floats,
) -> None:
    """Give each NOMA user the power at which a watt more would cost what its rate gains.

    That cost is its price, and the harm to those decoded before it, so the two passes alternate.
    """
    noma, count = len(order), len(power)
    harm = scratch[0]
    floors = scratch[1]
    shared = len(crosstalk) == 1
    harm.fill(0)
    for _ in range(_RESPONSES):
        floor = 1.0
        for place in range(noma - 1, -1, -1):
            n = order[place]
            row = 0 if shared else n
            if not shared or place == noma - 1:
                floor = 1.0
                for other in range(place + 1, count):
                    u = order[other] if other < noma else other
                    floor += crosstalk[row, u] * power[u]
            own = max(crosstalk[row, n], 1e-300)
            floors[n] = floor
            heard = floor
            for other in range(place if constants.residue else 0):
                heard += constants.residue * crosstalk[row, order[other]] * power[order[other]]
            filled = constants.penalty_per_nat[n] / max(price[n] + harm[n], 1e-300) - heard / own
            power[n] = max(min(filled, constants.targets[n] * heard / own, limit[n]), 0.0)
            floor += own * power[n]
        harm.fill(0)
        for place in range(noma):
            n = order[place]
            row = 0 if shared else n
            own = max(crosstalk[row, n], 1e-300)
            floor = floors[n]
            by_floor = constants.penalty_per_nat[n] * (1 / floor - 1 / (floor + own * power[n]))
            if own * power[n] >= constants.targets[n] * floor / ROUNDING_MARGIN:
                by_floor = min(by_floor, (price[n] + harm[n]) * constants.targets[n] / own)
            for other in range(place + 1, noma):
                harm[order[other]] += by_floor * crosstalk[row, order[other]]


@kernel
def _compromises(
    uplink: FixedUplink, limit: Floats, constants: Constants, pricing: Pricing
) -> Floats:
    """Powers [T, 2G, U] that give up some of a constraint, where that pays for its penalty.

    Each of G/2 levels comes four times: for free energy, at the prices, and twice near them.
    """
    prices, weights, draw = pricing
    rounds, count = limit.shape
    noma = len(constants.targets)
    levels = GROUP // 2
    airfl = count - noma
    mse_weight = constants.cost_weight * constants.error_limit + 1e-300
    stream = open_stream(draw, 0, 0)
    power = np.zeros((rounds, 2 * GROUP, count))
    price = np.empty(count)
    scratch = np.empty((2, count))
    for t in range(rounds):
        crosstalk, order, gain = uplink.crosstalk[t], uplink.order[t], uplink.gain[t]
        most = limit[t]
        high = 1e-9
        for k in range(airfl):
            high = max(high, gain[k] * most[noma + k])
        low = min(constants.least_level, high) * _LOWEST_SHARE
        high = min(high, constants.least_level / _LOWEST_SHARE**2)
        for i in range(2 * GROUP):
            step, variant = divmod(i, 4)
            level = low * (high / low) ** (min(step - 1 + variant / 4, levels - 2) / (levels - 2))
            level = level if step else constants.least_level
            for u in range(count):
                shift, stream = normal(stream)
                factor = np.exp(_PRICE_SPREAD * shift * (variant > 1))
                price[u] = prices[u] * min(variant, 1) * factor
            # A user whose watts are dear arrives below the level, while that pays for the error.
            error = 1 / (airfl * level + 1)
            by_error = weights[t] * airfl + mse_weight / max(error, 1 - constants.least_share) ** 2
            for k in range(airfl):
                watts = level / max(gain[k], 1e-300)
                dearness = price[noma + k] * watts * airfl / by_error if step else 0.0
                power[t, i, noma + k] = min(watts / (1 + dearness) ** 2, most[noma + k])
            for n in range(noma if constants.residue and len(crosstalk) == 1 else 0):
                harm = constants.residue * crosstalk[0, n] * error * by_error
                price[n] += harm * _HEEDED[variant]
            _best_response(crosstalk, order, constants, most, price, power[t, i], scratch)
    return power


@kernel
def _trades(
    uplink: FixedUplink, limit: Floats, constants: Constants, pricing: Pricing, options: int
) -> Floats:
    """Powers [T, options, U] that weigh the sum rate against learning and energy.

    The first is the best at the prices, and the others near them. From the G-th on they keep to
    given levels, so that the set also suits a round of another weight.
    """
    prices, weights, draw = pricing
    rounds, count = limit.shape
    noma = len(constants.min_rates)
    power = np.zeros((rounds, options, count))
    least_bits = np.log2(constants.safe_level)
    energy = np.zeros((4, count))
    waiting = np.zeros(noma)
    queues = np.zeros((4, noma))
    stream = open_stream(draw, 0, 0)
    for t in range(rounds):
        slopes = weights[t] * (count - noma), 0.0, 0.0
        costs = RoundCosts(slopes, limit[t], energy, constants.min_rates, waiting, queues)
        top = 1e-9
        for k in range(count - noma):
            own = uplink.gain[t, k] * limit[t, noma + k]
            top = min(top, own) if k else own
        span = max(np.log2(max(top, 1e-9)) - least_bits, 0.0)
        for i in range(options):
            common, stream = normal(stream)
            for u in range(count):
                shift, stream = normal(stream)
                spread = _PRICE_SPREAD * common + _PRICED_APART * shift * (1 + i % 3)
                energy[PRICE, u] = prices[u] * np.exp(spread * (i > 0))
            level = 2 ** (least_bits + span * (i / GROUP - 1)) if i >= GROUP else 0.0
            best_powers(uplink, t, constants, costs, level, power[t, i])
    return power


@kernel
def _listed(power: Floats, rows: Floats, model: Recursion, learning_rates: Floats) -> CandidateSet:
    """The candidate set of powers [T, G, U], from their assessment."""
    rounds, options, count = power.shape
    shape = rounds, options
    listed = CandidateSet(
        np.empty((rounds, count, options)), np.empty(shape), np.empty(shape), np.empty(shape)
    )
    for t, i in np.ndindex(shape):
        b = t * options + i
        learning_rate = float(learning_rates[t])
        squares = rows[SQUARES, b]
        listed.contraction[t, i] = contraction(model, learning_rate, rows[TOTAL, b], squares)
        listed.floor[t, i] = noise_floor(model, learning_rate, squares, rows[NOISE, b])
        listed.penalty[t, i] = rows[PENALTY, b]
        for u in range(count):
            listed.power[t, u, i] = power[t, i, u]
    return listed


class CandidateGenerator:
    """Makes candidate sets for one scenario. A `value` counts the objective in their penalties."""

    def __init__(self, scenario: Scenario, margins: Margins, value: Value | None = None) -> None:
        self._value = value
        self._model = Recursion.of(scenario)
        self._guarded = Constants.of(margins.tightened(scenario), margins)
        self._scenario = scenario if margins.automatic else margins.tightened(scenario)
        self._constants = Constants.of(scenario) if margins.automatic else self._guarded
        self._assessors: dict[int, Assessor] = {}

    def serving_all(self, rounds: FixedRounds) -> CandidateSet:
        """One group of candidates that meet every constraint if any can. The first is silence."""
        return self.scored(rounds, self._serving(rounds))

    def with_compromises(self, rounds: FixedRounds, pricing: Pricing) -> CandidateSet:
        """That group, and two more that give up some rate or MSE."""
        compromises = _compromises(rounds.uplink, rounds.limit, self._constants, pricing)
        return self.scored(rounds, np.hstack([self._serving(rounds), compromises]))

    def with_rates(self, rounds: FixedRounds, pricing: Pricing, options: int) -> CandidateSet:
        """That group, and so many more candidates that spend energy on the sum rate."""
        trades = _trades(rounds.uplink, rounds.limit, self._guarded, pricing, options)
        self._add_margins(rounds, trades)
        return self.scored(rounds, np.hstack([self._serving(rounds), trades]))

    def _serving(self, rounds: FixedRounds) -> Floats:
        power = _serving_all(rounds.uplink, self._constants, rounds.limit)
        self._add_margins(rounds, power)
        return power

    def _add_margins(self, rounds: FixedRounds, power: Floats) -> None:
        if rounds.uncertainty:
            add_margins(rounds.uplink, rounds.uncertainty, self._constants, rounds.limit, power)

    def scored(self, rounds: FixedRounds, power: Floats) -> CandidateSet:
        """The candidate set of given powers [T, G, U]."""
        count, options, _ = power.shape
        size = min(max(_MOST_ASSESSED // options, 1), 1 << (count - 1).bit_length())
        if size * options not in self._assessors:
            self._assessors[size * options] = Assessor(self._scenario, size * options, self._value)
        assess = self._assessors[size * options].rows
        parts = []
        for start in range(0, count, size):
            part = slice(start, start + size)
            rows = assess(rounds.uplink.combined[part], rounds.uplink.beams[part], power[part])
            if rounds.uncertainty:
                uplink, variance = rounds.uplink.of_rounds(part), rounds.uncertainty.variance[part]
                charge_risk(uplink, variance, self._constants, power[part], bool(self._value), rows)
            parts.append(_listed(power[part], rows, self._model, rounds.learning_rates[part]))
        return joined(parts, axis=0) if parts[1:] else parts[0]
