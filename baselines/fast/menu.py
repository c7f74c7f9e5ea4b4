"""Each round offers a menu of powers, judged by the environment's own receiver and costs."""

from typing import NamedTuple

import numpy as np

from baselines.fast.balance import PRICE, Rules, Stakes, balance
from baselines.outcomes import Assessor, Value
from baselines.uplink import FixedUplink, least_share, top_level
from star_env import Scenario
from star_env.physics.bound import Recursion, contraction, noise_floor
from star_env.physics.levels import ROUNDING_MARGIN, least_level, powers_at, sinr_targets
from star_env.plumbing.arrays import Floats, Ints
from star_env.plumbing.jit import inline_kernel, kernel
from star_env.plumbing.streams import normal, open_stream

OPTIONS = 32
"""The options of one kind. A menu has a multiple of this."""

_BELOW_LEAST = 4  # Silence and three low levels, for when energy is short.
_LOWEST_SHARE = 0.01  # Of the least level: how far down the compromises start.
_PRICE_SPREAD = 0.6  # In log price, so that the options still serve when the prices move.
_PRICED_APART = 0.25  # The same for each user alone, where rates are rewarded.
_RESPONSES = 2
_HEEDED = np.array([0, 0.01, 0.1, 1])  # Of a residue's harm to the MSE, whose cost levels off.
_MOST_ASSESSED = 1600  # At a time, for the receiver's state is far larger than the menu.


class Menu(NamedTuple):
    """G options for each round."""

    power: Floats  # [T, U, G]
    contraction: Floats  # [T, G]
    floor: Floats  # [T, G]
    penalty: Floats  # [T, G], as in the reward


def side_by_side(menus: list[Menu]) -> Menu:
    """One menu with the options of all."""
    return Menu(*(np.concatenate(parts, axis=-1) for parts in zip(*menus, strict=True)))


class _Terms(NamedTuple):
    """What a scenario asks of a round's powers."""

    targets: Floats  # [N] SINRs
    rate_worth: Floats  # [N], the penalty that a nat of a missing rate costs
    residue: float
    least: float
    least_share: float
    mse_weight: float


@kernel
def _serving_all(uplink: FixedUplink, terms: _Terms, limit: Floats) -> Floats:
    """Powers [T, G, U] for levels from the least that meets the MSE to the top for the rates.

    Where the top lies below the least, the same range trades one violation for the other.
    """
    targets, _, residue, least, share, _ = terms
    power = np.zeros((len(limit), OPTIONS, limit.shape[1]))
    for t in range(len(limit)):
        crosstalk, order, gain = uplink.crosstalk[t], uplink.order[t], uplink.gain[t]
        most = limit[t]
        top = top_level(crosstalk, order, gain, targets, residue, most, share)
        ratio = (top / least) ** (1 / (OPTIONS - _BELOW_LEAST - 1))
        level = 0.0
        for i in range(1, OPTIONS):
            level = least * i / _BELOW_LEAST if i <= _BELOW_LEAST else level * ratio
            powers_at(level, crosstalk, order, gain, targets, residue, most, power[t, i])
    return power


@inline_kernel
def _respond(
    crosstalk: Floats,
    order: Ints,
    terms: _Terms,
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
            for other in range(place if terms.residue else 0):
                heard += terms.residue * crosstalk[row, order[other]] * power[order[other]]
            filled = terms.rate_worth[n] / max(price[n] + harm[n], 1e-300) - heard / own
            power[n] = max(min(filled, terms.targets[n] * heard / own, limit[n]), 0.0)
            floor += own * power[n]
        harm.fill(0)
        for place in range(noma):
            n = order[place]
            row = 0 if shared else n
            own = max(crosstalk[row, n], 1e-300)
            floor = floors[n]
            by_floor = terms.rate_worth[n] * (1 / floor - 1 / (floor + own * power[n]))
            if own * power[n] >= terms.targets[n] * floor / ROUNDING_MARGIN:
                by_floor = min(by_floor, (price[n] + harm[n]) * terms.targets[n] / own)
            for other in range(place + 1, noma):
                harm[order[other]] += by_floor * crosstalk[row, order[other]]


@kernel
def _compromises(
    uplink: FixedUplink, terms: _Terms, limit: Floats, prices: Floats, worths: Floats, draw: int
) -> Floats:
    """Powers [T, 2G, U] that give up some of a constraint, where that is worth its penalty.

    Each of G/2 levels comes four times: for free energy, at the prices, and twice near them.
    """
    rounds, count = limit.shape
    noma = len(terms.targets)
    levels = OPTIONS // 2
    airfl = count - noma
    stream = open_stream(draw, 0, 0)
    power = np.zeros((rounds, 2 * OPTIONS, count))
    price = np.empty(count)
    scratch = np.empty((2, count))
    for t in range(rounds):
        gain = uplink.gain[t]
        most = limit[t]
        high = 1e-9
        for k in range(airfl):
            high = max(high, gain[k] * most[noma + k])
        low = min(terms.least, high) * _LOWEST_SHARE
        high = min(high, terms.least / _LOWEST_SHARE**2)
        for i in range(2 * OPTIONS):
            step, variant = divmod(i, 4)
            level = low * (high / low) ** (min(step - 1 + variant / 4, levels - 2) / (levels - 2))
            level = level if step else terms.least
            for u in range(count):
                shift, stream = normal(stream)
                price[u] = (
                    prices[u] * min(variant, 1) * np.exp(_PRICE_SPREAD * shift * (variant > 1))
                )
            # A user whose watts are dear arrives below the level, as far as the error is worth.
            error = 1 / (airfl * level + 1)
            by_error = worths[t] + terms.mse_weight / max(error, 1 - terms.least_share) ** 2
            for k in range(airfl):
                watts = level / max(gain[k], 1e-300)
                dearness = price[noma + k] * watts * airfl / by_error if step else 0.0
                power[t, i, noma + k] = min(watts / (1 + dearness) ** 2, most[noma + k])
            for n in range(noma if terms.residue and len(uplink.crosstalk[t]) == 1 else 0):
                harm = terms.residue * uplink.crosstalk[t, 0, n] * error * by_error
                price[n] += harm * _HEEDED[variant]
            _respond(uplink.crosstalk[t], uplink.order[t], terms, most, price, power[t, i], scratch)
    return power


@kernel
def _trades(
    uplink: FixedUplink,
    rules: Rules,
    limit: Floats,
    prices: Floats,
    by_error: Floats,
    options: int,
    draw: int,
) -> Floats:
    """Powers [T, options, U] that weigh the sum rate against learning and energy.

    The first is the best at the prices, and the others near them. From the G-th on they keep to
    given levels, so that the menu also suits a round of another worth.
    """
    rounds, count = limit.shape
    noma = len(rules.min_rates)
    power = np.zeros((rounds, options, count))
    tariff = np.zeros((4, count))
    waiting = np.zeros(noma)
    queues = np.zeros((4, noma))
    stream = open_stream(draw, 0, 0)
    for t in range(rounds):
        stakes = Stakes((by_error[t], 0.0, 0.0), limit[t], tariff, rules.min_rates, waiting, queues)
        top = 1e-9
        for k in range(count - noma):
            own = uplink.gain[t, k] * limit[t, noma + k]
            top = min(top, own) if k else own
        span = max(np.log2(max(top, 1e-9)) - rules.least, 0.0)
        for i in range(options):
            common, stream = normal(stream)
            for u in range(count):
                shift, stream = normal(stream)
                spread = _PRICE_SPREAD * common + _PRICED_APART * shift * (1 + i % 3)
                tariff[PRICE, u] = prices[u] * np.exp(spread * (i > 0))
            level = 2 ** (rules.least + span * (i / OPTIONS - 1)) if i >= OPTIONS else 0.0
            balance(uplink, t, rules, stakes, level, power[t, i])
    return power


@kernel
def _listed(power: Floats, rows: Floats, model: Recursion, learning_rates: Floats) -> Menu:
    """The menu of powers [T, G, U], from their assessment."""
    rounds, options, count = power.shape
    shape = rounds, options
    menu = Menu(
        np.empty((rounds, count, options)), np.empty(shape), np.empty(shape), np.empty(shape)
    )
    for t, i in np.ndindex(shape):
        b = t * options + i
        learning_rate = float(learning_rates[t])
        menu.contraction[t, i] = contraction(model, learning_rate, rows[0, b], rows[1, b])
        menu.floor[t, i] = noise_floor(model, learning_rate, rows[1, b], rows[2, b])
        menu.penalty[t, i] = rows[5, b]
        for u in range(count):
            menu.power[t, u, i] = power[t, i, u]
    return menu


def rate_worths(scenario: Scenario) -> Floats:
    """[N] the penalty for each nat by which a rate falls short."""
    nats = np.log(2) * np.maximum(scenario.min_rates, 1e-9)
    worths: Floats = scenario.cost_weight / max(scenario.noma_users, 1) / nats
    return worths


class MenuMaker:
    """`margin` raises the SINR targets. In each method, `limit` [T, U] is in watts."""

    def __init__(self, scenario: Scenario, margin: float = 1.0, value: Value | None = None) -> None:
        self._value = value
        self._scenario = scenario
        self._model = Recursion.of(scenario)
        self._terms = _Terms(
            sinr_targets(scenario) * margin * ROUNDING_MARGIN,
            rate_worths(scenario),
            scenario.sic_residue,
            least_level(scenario) * ROUNDING_MARGIN,
            least_share(scenario),
            scenario.cost_weight * scenario.airfl_users * scenario.max_mse + 1e-300,
        )
        self._rules = Rules.of(scenario, margin)
        self._assessors: dict[int, Assessor] = {}

    def serving_all(self, uplink: FixedUplink, learning_rates: Floats, limit: Floats) -> Menu:
        """G options that meet every constraint if any can. The first is silence."""
        return self.of(uplink, learning_rates, _serving_all(uplink, self._terms, limit))

    def with_compromises(
        self,
        uplink: FixedUplink,
        learning_rates: Floats,
        limit: Floats,
        prices: Floats,
        worths: Floats,
        draw: int,
    ) -> Menu:
        """3G options: those, and others that suit these prices [U] and the rounds' worths [T]."""
        by_error = worths * self._scenario.airfl_users
        others = _compromises(uplink, self._terms, limit, prices, by_error, draw)
        return self.of(
            uplink, learning_rates, np.hstack([_serving_all(uplink, self._terms, limit), others])
        )

    def with_rates(
        self,
        uplink: FixedUplink,
        learning_rates: Floats,
        limit: Floats,
        prices: Floats,
        worths: Floats,
        draw: int,
        options: int = 2 * OPTIONS,
    ) -> Menu:
        """The same where `rate_weight` makes a rate above the minimum worth its energy."""
        by_error = worths * self._scenario.airfl_users
        others = _trades(uplink, self._rules, limit, prices, by_error, options, draw)
        return self.of(
            uplink, learning_rates, np.hstack([_serving_all(uplink, self._terms, limit), others])
        )

    def of(self, uplink: FixedUplink, learning_rates: Floats, power: Floats) -> Menu:
        """The menu of given powers [T, G, U], at the rounds' learning rates [T]."""
        rounds, options, _ = power.shape
        size = min(max(_MOST_ASSESSED // options, 1), 1 << (rounds - 1).bit_length())
        if size * options not in self._assessors:
            self._assessors[size * options] = Assessor(self._scenario, size * options, self._value)
        assess = self._assessors[size * options].rows
        parts = []
        for start in range(0, rounds, size):
            part = slice(start, start + size)
            rows = assess(uplink.combined[part], uplink.beams[part], power[part])
            parts.append(_listed(power[part], rows, self._model, learning_rates[part]))
        return Menu(*map(np.concatenate, zip(*parts, strict=True))) if parts[1:] else parts[0]
