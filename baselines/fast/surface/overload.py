"""Coordinate descent for an overloaded round, whose constraints cannot all be met or cost too much.

    minimise (the rise of log Υ_T) + penalties + Σ price[u]·power[u]  over the elements' settings

1. The powers follow a surface in closed form, as they do with one antenna.
2. Each element in turn takes its best setting, and the level moves after each sweep.
3. The search starts again from random settings, or from a perturbation of the best so far.
"""

from typing import NamedTuple

import numpy as np

from baselines.fast.constants import Constants
from baselines.fast.surface.search import SurfaceSearch, nearest
from star_env.controls.search.codebook import LANES, Codebook
from star_env.controls.search.descent import put_in, take_out
from star_env.physics.constraints import TOLERANCE
from star_env.physics.receiver import strongest_first
from star_env.physics.surface import squared
from star_env.plumbing.arrays import Bools, Complexes, Floats, Ints
from star_env.plumbing.jit import inline_kernel, kernel
from star_env.plumbing.lanes import WIDTH, Lanes, larger, load, log2, root, smaller, spread, store
from star_env.plumbing.streams import open_stream, uniform

_F = np.float32
_GAIN_RANGE = 1e-9, 1e15  # For a unit of power that is near the peak.
_ROOM = 1.003  # Constraints are met by this much, so that rounding cannot break them.
_LOG_ERROR = 1e-5  # A rate this close to its target is met.
_PERTURBED_SHARE = 0.3
_LEVEL_STEPS = np.array([0.2, 0.5, 0.8, 1.0, 1.25, 2.0, 5.0])  # The last lane has the least level.

# Rows: the cost at which a round counts as wholly infeasible, most sweeps, share of the codebook.
# A ramp comes before the true step, which has no slope to follow.
_SCHEDULE = np.array([[0.5, 2, 0.5], [0.05, 1, 0.5], [TOLERANCE, 2, 1.0]])


class Costs(NamedTuple):
    """What a round pays for its aggregation error and its energy."""

    slopes: tuple[float, float, float]  # By e = K·mse, by e² and by a²σ².
    prices: Floats  # [U] per watt
    limit: Floats  # [U] watts


@inline_kernel
def _noma_part(
    constants: Constants,
    costs: Costs,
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
        target = constants.targets[n]
        heard = floor + total + larger(guess - total, 0) * constants.residue
        worth = min(constants.penalty_per_nat[n] / max(costs.prices[n], 1e-300), 1e15)
        filled = gain * worth - heard
        signal = larger(smaller(smaller(heard * target, gain * costs.limit[n]), filled), 0)
        missing = log2(heard * (1 + target) / (heard + signal))
        cost += larger(missing - _LOG_ERROR, 0) * constants.cost_per_bit[n]
        spent += signal / gain * costs.prices[n]
        if constants.order_margin:
            lead = root(gain / (following * constants.order_margin))
            cost += larger(1 - lead, 0) * (1 / len(order))
        following = gain
        total = smaller(total + signal, _GAIN_RANGE[1] ** 1.5)
    return cost, spent, total


@inline_kernel
def _loss(
    constants: Constants, costs: Costs, order: Ints, gains: Floats, level: Lanes, ramp: float
) -> Lanes:
    """Minus the round's part of the return, for SNRs per watt [U, WIDTH]."""
    noma, count = len(order), len(gains)
    amplitude = spread(0)
    floor = spread(1)
    value = spread(0)
    following = spread(0)
    for k in range(noma, count):
        gain = load(gains, (k,))
        arrival = smaller(level, gain * costs.limit[k])
        amplitude = amplitude + root(arrival)
        floor = floor + arrival
        value += arrival / gain * costs.prices[k]
        following = larger(following, gain)
    by_error, by_square, by_noise = costs.slopes
    receive_gain = amplitude / floor
    error = larger(1 - receive_gain * amplitude * (1 / max(count - noma, 1)), 1 / floor)
    value += error * (by_error + error * by_square)
    value += receive_gain * receive_gain * by_noise

    cost, spent, total = _noma_part(constants, costs, order, gains, floor, following, spread(0))
    if constants.residue:  # What stays of the NOMA users is noise to those after them.
        cost, spent, total = _noma_part(constants, costs, order, gains, floor, following, total)
        noise = smaller(total * constants.residue / floor, 1e6)
        added = (1 - error) * noise / (1 + noise)
        error += added
        value += added * (by_error + by_noise * (count - noma))
    if count > noma:
        cost += larger(1 - constants.error_target / error, 0)
    ramped = smaller(cost * (1 / ramp), 1)
    return value + spent + cost * constants.cost_weight + ramped * constants.infeasible_penalty


@inline_kernel
def _bounded(gain: Lanes) -> Lanes:
    return smaller(larger(gain, _GAIN_RANGE[0]), _GAIN_RANGE[1])


@kernel
def _losses_of(
    constants: Constants,
    costs: Costs,
    order: Ints,
    gains: Floats,
    levels: Floats,
    ramp: float,
    values: Floats,
) -> None:
    """`_loss` for each of the blocks of gains [B, U, WIDTH]."""
    for block in range(len(gains)):
        loss = _loss(constants, costs, order, gains[block], load(levels, (0,)), ramp)
        store(values, (block,), loss)


@kernel
def _best_level(
    constants: Constants,
    costs: Costs,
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
    if not constants.order_margin:
        strongest_first(snr, order)
    levels = np.full((1, WIDTH), constants.safe_level, _F)
    values = np.empty((1, WIDTH), _F)
    for _ in range(3):
        for i, step in enumerate(_LEVEL_STEPS):
            levels[0, i] = level * step
        _losses_of(constants, costs, order, gains, levels, ramp, values)
        level = float(levels[0, np.argmin(values[0])])
    return float(values[0].min()), level


@inline_kernel
def _gains_by_setting(parts: Floats, sides: Bools, terms: Floats, gains: Floats) -> None:
    """Fill in the gains [B, U, WIDTH] under each setting of the element that was taken out."""
    for block in range(len(gains)):
        page, row = divmod(block, LANES // WIDTH)
        for u in range(len(sides)):
            gain = spread(terms[u, 3])
            for i in range(3):
                gain += load(parts, (page, int(sides[u]), i, row)) * terms[u, i]
            store(gains, (block, u), _bounded(gain))


@inline_kernel
def _best_setting(values: Floats, barred: Floats, present: int) -> int:
    winner, best = present, np.inf
    for c in range(len(values)):
        if values[c] < best and not barred[c]:
            winner, best = c, values[c]
    return winner


@kernel
def _descend(
    links: Complexes,
    sides: Bools,
    book: Codebook,
    constants: Constants,
    costs: Costs,
    choice: Ints,
) -> float:
    """Sweep the elements until none moves, under ever steeper ramps. Returns the loss."""
    entries, parts, barred = book
    count = len(sides)
    order = np.arange(len(constants.targets))
    parts = parts.reshape(len(parts), 2, 3, LANES // WIDTH, WIDTH)
    combined = links[:, :, len(choice)].copy()
    terms = np.empty((count, 4), _F)
    unused = np.zeros(count)
    levels = np.empty((1, WIDTH), _F)
    for m in range(len(choice)):
        put_in(links, sides, entries, m, choice[m], combined)
    level = constants.safe_level
    for ramp, sweeps, share in _SCHEDULE:
        blocks = int(np.ceil(len(parts) * share)) * (LANES // WIDTH)
        gains = np.empty((blocks, count, WIDTH), _F)
        values = np.empty((blocks, WIDTH), _F)
        flat = values.reshape(-1)
        for _ in range(int(sweeps)):
            _, level = _best_level(constants, costs, combined, order, level, ramp)
            store(levels, (0,), spread(level))
            moved = False
            for m in range(len(choice)):
                take_out(links, sides, entries, m, choice[m], unused, combined, terms)
                _gains_by_setting(parts, sides, terms, gains)
                _losses_of(constants, costs, order, gains, levels, ramp, values)
                winner = _best_setting(flat, barred[m], choice[m])
                moved |= winner != choice[m]
                choice[m] = winner
                put_in(links, sides, entries, m, winner, combined)
            if not moved:
                break
    return _best_level(constants, costs, combined, order, level, TOLERANCE)[0]


@kernel
def _search(
    links: Complexes,
    sides: Bools,
    book: Codebook,
    constants: Constants,
    costs: Costs,
    attempts: int,
    draw: int,
    coefficients: Complexes,
) -> None:
    """Go on from `coefficients`; then in turn start afresh, and perturb the best so far."""
    choice = nearest(book.entries, book.barred, coefficients)
    stream = open_stream(draw, 0, 0)
    best, trial = np.inf, choice.copy()
    for attempt in range(attempts):
        for m in range(len(choice)):
            chance, stream = uniform(stream)
            pick, stream = uniform(stream)
            perturbed = attempt > 0 and (attempt % 2 == 1 or chance < _PERTURBED_SHARE)
            trial[m] = int(pick * book.entries.shape[1]) if perturbed else choice[m]
        value = _descend(links, sides, book, constants, costs, trial)
        if value < best:
            best, choice = value, trial.copy()
    for side, m in np.ndindex(2, len(choice)):
        coefficients[side, m] = book.entries[side, choice[m]]


class OverloadSearch:
    """It takes the scenario, codebook and margins of `plain`."""

    def __init__(self, plain: SurfaceSearch, attempts: int) -> None:
        self._book = plain.book
        self._unit = plain.unit
        self._attempts = attempts
        constants = Constants.of(plain.scenario, plain.margins, _ROOM)
        self._constants = constants._replace(order_margin=constants.order_margin * _ROOM)

    def __call__(
        self, links: Complexes, sides: Bools, start: Complexes, costs: Costs, draw: int
    ) -> Complexes:
        """One round's coefficients [2, M + 1]. `draw` seeds the random settings."""
        surface = start.copy()
        links = links * self._unit**0.5
        costs = Costs(costs.slopes, costs.prices * self._unit, costs.limit / self._unit)
        _search(links, sides, self._book, self._constants, costs, self._attempts, draw, surface)
        return surface
