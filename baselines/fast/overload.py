"""The search for a round in which meeting every constraint is impossible, or costs too much.

It judges a surface by the round's own part of the return: the rise of log Υ_T, the penalties, and
energy at its prices. Powers follow each surface in closed form, as with one antenna. Eight settings
of an element, or eight levels, are judged at once.
"""

from typing import NamedTuple

import numpy as np

from baselines.fast.margins import NO_MARGINS, Margins
from baselines.fast.menu import rate_worths
from baselines.fast.surface import nearest
from baselines.fast.worth import error_slopes
from star_env import Scenario
from star_env.controls.search.codebook import LANES, Codebook
from star_env.controls.search.descent import put_in, take_out
from star_env.physics.bound import Recursion
from star_env.physics.constraints import TOLERANCE
from star_env.physics.levels import least_level, sinr_targets
from star_env.physics.receiver import strongest_first
from star_env.physics.surface import squared
from star_env.plumbing.arrays import Bools, Complexes, Floats, Ints
from star_env.plumbing.jit import inline_kernel, kernel
from star_env.plumbing.lanes import WIDTH, Lanes, larger, load, log2, root, smaller, spread, store
from star_env.plumbing.streams import open_stream, uniform

_F = np.float32
_GAIN_RANGE = 1e-9, 1e15
_ROOM = 1.003  # Constraints are met by this much, so that rounding cannot break them.
_LOG_ERROR = 1e-5  # A rate this close to its target is met.
_KICKED_SHARE = 0.3
_LEVEL_STEPS = np.array([0.2, 0.5, 0.8, 1.0, 1.25, 2.0, 5.0])  # The last lane has the least level.

# Rows: the cost at which a round counts as wholly infeasible, most sweeps, share of the codebook.
# A ramp comes before the true step, which has no slope to follow.
_SCHEDULE = np.array([[0.5, 2, 0.5], [0.05, 1, 0.5], [TOLERANCE, 2, 1.0]])


class _Charges(NamedTuple):
    """What a scenario's rounds share."""

    targets: Floats  # [N]
    rate_worth: Floats  # [N]
    by_bit: Floats  # [N], the QoS cost of a missing bit
    residue: float
    least: float
    most_error: float  # K·ε₀
    order_margin: float  # 0 under the adaptive order
    cost_weight: float
    infeasible_penalty: float


class _Weights(NamedTuple):
    """What is at stake in one round. Its loss is by_error·e + by_square·e² + by_noise·a²σ²."""

    by_error: float  # e = 1 - Σϖ/K = K·mse
    by_square: float
    by_noise: float
    prices: Floats  # [U]
    limit: Floats  # [U]


@inline_kernel
def _noma_part(
    charges: _Charges,
    weights: _Weights,
    order: Ints,
    gains: Floats,
    floor: Lanes,
    following: Lanes,
    guess: Lanes,
) -> tuple[Lanes, Lanes, Lanes]:
    """The QoS and order costs, the priced energy, and the total SNR of the NOMA users.

    `floor` is the AirFL power plus noise, `following` the strongest AirFL gain, and `guess` that
    total as far as it is known.
    """
    cost = spread(0)
    spent = spread(0)
    total = spread(0)
    for place in range(len(order) - 1, -1, -1):
        n = order[place]
        gain = load(gains, (n,))
        target = charges.targets[n]
        heard = floor + total + larger(guess - total, 0) * charges.residue
        filled = gain * min(charges.rate_worth[n] / max(weights.prices[n], 1e-300), 1e15) - heard
        signal = larger(smaller(smaller(heard * target, gain * weights.limit[n]), filled), 0)
        missing = log2(heard * (1 + target) / (heard + signal))
        cost += larger(missing - _LOG_ERROR, 0) * charges.by_bit[n]
        spent += signal / gain * weights.prices[n]
        if charges.order_margin:
            cost += larger(1 - root(gain / (following * charges.order_margin)), 0) * (
                1 / len(order)
            )
        following = gain
        total = smaller(total + signal, _GAIN_RANGE[1] ** 1.5)
    return cost, spent, total


@inline_kernel
def _value(
    charges: _Charges, weights: _Weights, order: Ints, gains: Floats, level: Lanes, ramp: float
) -> Lanes:
    """Minus the round's part of the return, for SNRs per watt [U, WIDTH]."""
    noma, count = len(order), len(gains)
    amplitude = spread(0)
    floor = spread(1)
    value = spread(0)
    following = spread(0)
    for k in range(noma, count):
        gain = load(gains, (k,))
        arrival = smaller(level, gain * weights.limit[k])
        amplitude = amplitude + root(arrival)
        floor = floor + arrival
        value += arrival / gain * weights.prices[k]
        following = larger(following, gain)
    receive_gain = amplitude / floor
    error = larger(1 - receive_gain * amplitude * (1 / max(count - noma, 1)), 1 / floor)
    value += error * (weights.by_error + error * weights.by_square)
    value += receive_gain * receive_gain * weights.by_noise

    cost, spent, total = _noma_part(charges, weights, order, gains, floor, following, spread(0))
    if charges.residue:  # What stays of the NOMA users is noise to those after them.
        cost, spent, total = _noma_part(charges, weights, order, gains, floor, following, total)
        noise = smaller(total * charges.residue / floor, 1e6)
        added = (1 - error) * noise / (1 + noise)
        error += added
        value += added * (weights.by_error + weights.by_noise * (count - noma))
    if count > noma:
        cost += larger(1 - charges.most_error / error, 0)
    ramped = smaller(cost * (1 / ramp), 1)
    return value + spent + cost * charges.cost_weight + ramped * charges.infeasible_penalty


@inline_kernel
def _bounded(gain: Lanes) -> Lanes:
    return smaller(larger(gain, _GAIN_RANGE[0]), _GAIN_RANGE[1])


@kernel
def _values_of(
    charges: _Charges,
    weights: _Weights,
    order: Ints,
    gains: Floats,
    levels: Floats,
    ramp: float,
    values: Floats,
) -> None:
    """`_value` for each of the blocks of gains [B, U, WIDTH]."""
    for block in range(len(gains)):
        store(
            values,
            (block,),
            _value(charges, weights, order, gains[block], load(levels, (0,)), ramp),
        )


@kernel
def _settle(
    charges: _Charges,
    weights: _Weights,
    combined: Complexes,
    order: Ints,
    level: float,
    ramp: float,
) -> tuple[float, float]:
    """Bring the order up to date, and return the present surface's best value and its level."""
    count = len(combined)
    snr = np.zeros(count)
    gains = np.empty((1, count, WIDTH), _F)
    for u in range(count):
        for part in combined[u]:
            snr[u] += squared(part)
        store(gains, (0, u), _bounded(spread(snr[u])))
    if not charges.order_margin:
        strongest_first(snr, order)
    levels = np.full((1, WIDTH), charges.least, _F)
    values = np.empty((1, WIDTH), _F)
    for _ in range(3):
        for i, step in enumerate(_LEVEL_STEPS):
            levels[0, i] = level * step
        _values_of(charges, weights, order, gains, levels, ramp, values)
        level = float(levels[0, np.argmin(values[0])])
    return float(values[0].min()), level


@kernel
def _sweep(
    links: Complexes,
    sides: Bools,
    book: Codebook,
    charges: _Charges,
    weights: _Weights,
    choice: Ints,
) -> float:
    """Sweep the elements, and move the level after each sweep. Returns the value."""
    entries, parts, barred = book
    count = len(sides)
    elements = len(choice)
    order = np.arange(len(charges.targets))
    parts = parts.reshape(len(parts), 2, 3, LANES // WIDTH, WIDTH)
    blocks = entries.shape[1] // WIDTH
    combined = links[:, :, elements].copy()
    terms = np.empty((count, 4), _F)
    unused = np.zeros(count)
    gains = np.empty((blocks, count, WIDTH), _F)
    values = np.empty((blocks, WIDTH), _F)
    levels = np.empty((1, WIDTH), _F)
    flat = values.reshape(-1)
    for m in range(elements):
        put_in(links, sides, entries, m, choice[m], combined)
    level = charges.least
    for ramp, sweeps, share in _SCHEDULE:
        used = int(np.ceil(len(parts) * share)) * (LANES // WIDTH)
        for _ in range(int(sweeps)):
            _, level = _settle(charges, weights, combined, order, level, ramp)
            store(levels, (0,), spread(level))
            moved = False
            for m in range(elements):
                take_out(links, sides, entries, m, choice[m], unused, combined, terms)
                for block in range(used):
                    page, row = divmod(block, LANES // WIDTH)
                    for u in range(count):
                        side = int(sides[u])
                        gain = spread(terms[u, 3])
                        for i in range(3):
                            gain += load(parts, (page, side, i, row)) * terms[u, i]
                        store(gains, (block, u), _bounded(gain))
                _values_of(charges, weights, order, gains[:used], levels, ramp, values)
                winner, best = choice[m], np.inf
                for c in range(used * WIDTH):
                    if flat[c] < best and not barred[m, c]:
                        winner, best = c, flat[c]
                moved |= winner != choice[m]
                choice[m] = winner
                put_in(links, sides, entries, m, winner, combined)
            if not moved:
                break
    return _settle(charges, weights, combined, order, level, TOLERANCE)[0]


@kernel
def _search(
    links: Complexes,
    sides: Bools,
    book: Codebook,
    charges: _Charges,
    weights: _Weights,
    attempts: int,
    draw: int,
    coefficients: Complexes,
) -> None:
    """Go on from `coefficients`; then in turn start afresh, and kick the best so far."""
    choice = nearest(book.entries, book.barred, coefficients)
    stream = open_stream(draw, 0, 0)
    best, trial = np.inf, choice.copy()
    for attempt in range(attempts):
        for m in range(len(choice)):
            chance, stream = uniform(stream)
            pick, stream = uniform(stream)
            kicked = attempt > 0 and (attempt % 2 == 1 or chance < _KICKED_SHARE)
            trial[m] = int(pick * book.entries.shape[1]) if kicked else choice[m]
        value = _sweep(links, sides, book, charges, weights, trial)
        if value < best:
            best, choice = value, trial.copy()
    for side, m in np.ndindex(2, len(choice)):
        coefficients[side, m] = book.entries[side, choice[m]]


class OverloadSearch:
    def __init__(self, scenario: Scenario, book: Codebook, margins: Margins = NO_MARGINS) -> None:
        self._book = book
        self._model = Recursion.of(scenario)
        self._learning_rates = scenario.learning_rates()
        worths = rate_worths(scenario)
        self._charges = _Charges(
            sinr_targets(scenario) * margins.rate * _ROOM,
            worths,
            np.where(scenario.min_rates, 1 / np.maximum(scenario.min_rates, 1e-9), 0)
            / max(scenario.noma_users, 1),
            scenario.sic_residue,
            least_level(scenario) * _ROOM**2,
            scenario.airfl_users * scenario.max_mse / _ROOM,
            0.0 if scenario.adaptive else margins.order * _ROOM,
            scenario.cost_weight,
            scenario.infeasible_penalty,
        )

    def __call__(
        self,
        links: Complexes,
        sides: Bools,
        start: Complexes,
        t: int,
        slopes: tuple[float, float],
        prices: Floats,
        limit: Floats,
        attempts: int,
        draw: int,
    ) -> Complexes:
        """Round t's coefficients [2, M + 1]. `slopes` are those of log Υ_T by its Λ₃ and Λ₄."""
        by = error_slopes(self._model, self._learning_rates[t], *slopes)
        weights = _Weights(*by, prices, limit)
        surface = start.copy()
        _search(links, sides, self._book, self._charges, weights, attempts, draw, surface)
        return surface
