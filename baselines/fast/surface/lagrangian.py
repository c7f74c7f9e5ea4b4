"""An augmented Lagrangian for the surface that serves every user most cheaply.

    minimise 1/S + S·Σ price[u]/gain[u]  subject to  S ≤ gain[u]/need[u], and the decoding order

1. The level S has a closed form, in which a soft maximum stands for the most loaded user.
2. Each inequality of a fixed order has a multiplier, which grows while it is violated.
3. All elements take a step of `ascent` together, from eight random starts at once. A search that
   moved one element at a time would stall where two users tie for the lowest level.
4. Further starts may lie near the best surface so far, as in an iterated local search.
5. With several antennas, the AirFL users' receiver may ascend too (`receiver`).
"""

from typing import NamedTuple

import numpy as np

from baselines.fast.surface.ascent import FAINT, GAIN, PULL, Stepping, advance, combine, unit_paths
from baselines.fast.surface.receiver import FREE_ROW, aim, merge, project, set_aside
from star_env.controls.search.scores import Goal
from star_env.physics.surface import squared
from star_env.plumbing.arrays import Bools, Complexes, Floats
from star_env.plumbing.jit import inline_kernel, kernel
from star_env.plumbing.lanes import WIDTH, Lanes, above, larger, load, root, smaller, spread, store
from star_env.plumbing.streams import open_stream, uniform

_F = np.float32
_MOST_RISE = 1e9  # With `_RANGE`, this keeps a load's square within a float32.
_RANGE = 1e9
_MET = 1.0002  # The order must hold by more than the rounding of a float32 action.
_STRICTNESS = 5.0  # How a violation counts when starts are compared.
_FLOOR_PULL = 0.6
_STEPS_PER_ROUND = 28  # In all ascents of a round of average importance.

# The further rows of `work`: each user's parts of the cost, and its multiplier in the order.
_LOAD, _SPEND, _MULTIPLIER, _ROWS = range(FREE_ROW, FREE_ROW + 4)
_GAP, _FLOOR = range(2)  # The rows of the clearances.


class Tuning(NamedTuple):
    """These settings were found by random search on validation seeds."""

    stepping: Stepping
    sharpening: float  # Each such stretch of progress doubles the soft maximum's norm.
    multiplier_step: float = 0.0
    penalty: float = 0.0
    room: float = 0.0  # How far inside the order it aims at first.
    doublings: tuple[int, int] = (1, 4)  # Of that norm, at first and at most.
    perturbation: float = 0.0  # If above 0, the starts lie within this of the best surface so far.
    receiver_step: float = 0.0


# Each pair holds the tuning for random starts, and that for starts near the best surface so far.
FIXED_ORDER = (
    Tuning(
        Stepping(step=0.28, slowing=0.93, momentum=0.45, floor=0.007),
        sharpening=0.12,
        multiplier_step=0.05,
        penalty=0.12,
        room=0.08,
    ),
    Tuning(
        Stepping(step=0.15, slowing=0.975, momentum=0.4, pull_to_modes=2.0, modes_fixed=0.5),
        sharpening=0.14,
        multiplier_step=0.08,
        penalty=0.25,
        room=0.02,
        doublings=(3, 6),
        perturbation=1.6,
    ),
)
ADAPTIVE_ORDER = (
    Tuning(
        Stepping(
            slowing=0.75, floor=0.0035, pull_to_modes=0.5, late_pull_to_modes=2.1, modes_fixed=0.95
        ),
        sharpening=0.2,
    ),
    Tuning(
        Stepping(step=0.15, slowing=0.87, momentum=0.42, pull_to_modes=1.2, modes_fixed=0.53),
        sharpening=0.25,
        doublings=(3, 6),
        perturbation=6.0,
    ),
)
_BEAMFORMED = Tuning(
    Stepping(step=0.28, slowing=0.87, momentum=0.8, pull_to_modes=0.7, modes_fixed=0.75),
    sharpening=0.35,
    multiplier_step=0.22,
    penalty=1.2,
    room=0.12,
    receiver_step=0.35,
)
BEAMFORMED = _BEAMFORMED, _BEAMFORMED._replace(perturbation=3.0)


class Method(NamedTuple):
    """What the searches of all rounds share."""

    tunings: tuple[Tuning, Tuning]
    nearby_share: float  # Of the starts.
    most_steps: int
    antennas: int  # Of the AirFL receiver, whose gains the level then follows; or 0.
    held: Floats  # [M] as for `advance`
    switching: bool


class _Problem(NamedTuple):
    """One round's goal in float32, for unit paths. Loads are of order 1."""

    strength: Floats  # [U], the true gain of a unit gain, relative to the strongest user's
    need: Floats  # [U]
    price: Floats  # [U]
    worst: float  # The load at the least level.
    clearances: Floats  # As for `minimise_costs`, in the unit of `strength`.


@kernel
def _scaled(norms: Floats, columns: int, goal: Goal, clearances: Floats) -> _Problem:
    unit = 1e-200
    strongest = 0.0
    for u in range(len(norms)):
        unit = max(unit, goal.need[u] / norms[u] / columns)
        strongest = max(strongest, norms[u])
    strength = np.empty(len(norms), _F)
    need = np.empty(len(norms), _F)
    price = np.empty(len(norms), _F)
    for u in range(len(norms)):
        strength[u] = max(norms[u] / strongest, 1 / _RANGE**2)
        need[u] = goal.need[u] / norms[u] / unit
        price[u] = min(goal.price[u] / norms[u] / unit / unit, _RANGE)
    worst = min(max(1 / goal.least_level / unit, 1 / _RANGE), _RANGE)
    amplitudes = np.empty(clearances.shape, _F)
    for row, u in np.ndindex(clearances.shape):
        amplitudes[row, u] = min(clearances[row, u] / strongest**0.5, _RANGE)
    return _Problem(strength, need, price, worst, amplitudes)


@inline_kernel
def _true_gain(problem: _Problem, work: Floats, u: int) -> Lanes:
    return load(work, (u, GAIN)) * problem.strength[u]


@inline_kernel
def _fill_loads(problem: _Problem, rises: Floats, work: Floats) -> tuple[Lanes, Lanes]:
    """Store each user's need and price over its gain. Returns the most load and the total spend."""
    heaviest = spread(FAINT)
    spend = spread(0)
    for u in range(len(work)):
        rise = spread(1)
        for n in range(len(rises) if u < len(rises) else 0):
            later = above(_true_gain(problem, work, u), _true_gain(problem, work, n))
            rise = smaller(rise + rise * later * (rises[n] - 1), _MOST_RISE)
        inverse = smaller(rise / load(work, (u, GAIN)), _MOST_RISE)
        store(work, (u, _LOAD), inverse * problem.need[u])
        store(work, (u, _SPEND), inverse * problem.price[u])
        heaviest = larger(heaviest, load(work, (u, _LOAD)))
        spend += load(work, (u, _SPEND))
    return heaviest, spend


@inline_kernel
def _soften_maximum(heaviest: Lanes, doublings: int, work: Floats) -> Lanes:
    """Replace each load by (load / heaviest)^(2^doublings). Returns the sum of these weights."""
    total = spread(FAINT)
    inverse = 1 / heaviest
    for u in range(len(work)):
        share = load(work, (u, _LOAD)) * inverse
        for _ in range(doublings):
            share = larger(share, 1e-12)  # Numbers below float32's normal range are very slow.
            share *= share
        store(work, (u, _LOAD), share)
        total += share
    return total


@inline_kernel
def _cost(problem: _Problem, rises: Floats, doublings: int, work: Floats) -> Lanes:
    """The cost at the best level. Stores each user's -d log cost / d log gain."""
    heaviest, spend = _fill_loads(problem, rises, work)
    total = _soften_maximum(heaviest, doublings, work)
    inverse = 1 / heaviest
    inverse_level = larger(heaviest, smaller(root(spend), problem.worst))
    cost = inverse_level + spend / inverse_level + larger(heaviest - problem.worst, 0)
    limiting = larger(1 - spend * inverse * inverse, above(heaviest, problem.worst))
    by_load = limiting * heaviest / (cost * total)
    by_spend = 1 / (inverse_level * cost)
    for u in range(len(work)):
        slope = load(work, (u, _LOAD)) * by_load + load(work, (u, _SPEND)) * by_spend
        store(work, (u, PULL), slope)
    return cost


@inline_kernel
def _add_order_terms(
    problem: _Problem, goal: Goal, tuning: Tuning, progress: float, work: Floats
) -> Lanes:
    """Update the order's multipliers and add its derivatives. Returns the order's violation."""
    violation = spread(0)
    margin = 1.0 if len(problem.clearances) else goal.order_margin
    aim = margin * (1 + tuning.room * (1.2 - progress))
    for u in range(1, len(work)):
        before = min(u, goal.noma) - 1
        own, stronger = _true_gain(problem, work, u), _true_gain(problem, work, before)
        if len(problem.clearances):
            amplitude = root(own) + problem.clearances[_GAP, u]
            own = amplitude * amplitude
        violation += larger(own * (margin * _MET) / stronger - 1, 0)
        excess = (own * aim - stronger) / (own * aim + stronger)
        multiplier = larger(load(work, (u, _MULTIPLIER)) + excess * tuning.multiplier_step, 0)
        store(work, (u, _MULTIPLIER), multiplier)
        pull = larger(multiplier + excess * tuning.penalty, 0)
        store(work, (u, PULL), load(work, (u, PULL)) - pull)
        store(work, (before, PULL), load(work, (before, PULL)) + pull)
    return violation


@inline_kernel
def _add_floor_terms(problem: _Problem, work: Floats) -> Lanes:
    """Pull up the users who are below their least amplitude. Returns by how much they are."""
    shortfall = spread(0)
    for u in range(len(work)):
        floor = problem.clearances[_FLOOR, u] ** 2
        short = larger(1 - _true_gain(problem, work, u) / (floor + 1e-30), 0)
        store(work, (u, PULL), load(work, (u, PULL)) + short * _FLOOR_PULL)
        shortfall += short
    return shortfall


@inline_kernel
def _start_near(coefficients: Complexes, perturbation: float, surface: Floats) -> None:
    """Turn random starts into ones ever further from the coefficients. The first is on them."""
    for m, side, lane in np.ndindex(len(surface), 2, WIDTH):
        share = perturbation * lane / (WIDTH - 1)
        for part, centre in enumerate((coefficients[side, m].real, coefficients[side, m].imag)):
            surface[m, side, part, lane] = centre + share * surface[m, side, part, lane]


@inline_kernel
def _take_lane(surface: Floats, lane: int, coefficients: Complexes) -> None:
    for m, side in np.ndindex(len(surface), 2):
        coefficients[side, m] = complex(surface[m, side, 0, lane], surface[m, side, 1, lane])


@kernel
def _minimise_cost(
    links: Complexes,
    sides: Bools,
    goal: Goal,
    rises: Floats,
    clearances: Floats,
    method: Method,
    tuning: Tuning,
    steps: int,
    batches: int,
    coefficients: Complexes,
) -> bool:
    """Write the best surface of `batches` · 8 starts into `coefficients` [2, M + 1].

    Returns whether the surface meets the order.
    """
    antennas, held, switching = method.antennas, method.held, method.switching
    paths = unit_paths(links, sides)
    problem = _scaled(paths.norms, links.shape[2], goal, clearances)
    count, pairs, columns = links.shape
    surface = np.empty((columns - 1, 2, 2, WIDTH), _F)
    velocity = np.empty((columns - 1, 2, 2, WIDTH), _F)
    combined = np.empty((count, pairs, 2, WIDTH), _F)
    work = np.empty((count, _ROWS, WIDTH), _F)
    ends = np.empty((2, WIDTH), _F)
    receiver, turned = np.empty((antennas, 2, WIDTH), _F), np.empty((antennas, 2, WIDTH), _F)
    flat = surface.reshape(-1)
    stepping = tuning.stepping
    first, most = tuning.doublings
    best = np.inf
    met = False
    stream = open_stream(0, int(tuning.perturbation > 0), steps)
    for _ in range(batches):
        for i in range(len(flat)):
            chance, stream = uniform(stream)
            flat[i] = 1.2 * chance - 0.6
        if tuning.perturbation:
            _start_near(coefficients, tuning.perturbation, surface)
        velocity.fill(0)
        work.fill(0)
        for step in range(steps + 1):
            progress = step / steps
            combine(paths, surface, combined, work)
            if antennas:
                if step == 0:
                    aim(paths, surface, combined, goal.noma, receiver, turned, work)
                project(combined, goal.noma, receiver, work)
            doublings = min(first + int(progress / tuning.sharpening), most)
            cost = _cost(problem, rises, doublings, work)
            if len(clearances):
                cost *= 1 + _add_floor_terms(problem, work) * _STRICTNESS
            store(ends, (0,), cost)
            if antennas:
                set_aside(goal.noma, work)
            violation = spread(0)
            if goal.noma and not len(rises):
                violation = _add_order_terms(problem, goal, tuning, progress, work)
            store(ends, (1,), violation)
            finished = WIDTH if step == steps else int(step == 0 and tuning.perturbation > 0)
            for lane in range(finished):
                score = ends[0, lane] * (1 + _STRICTNESS * ends[1, lane])
                own_met = ends[1, lane] == 0
                better = own_met > met or (own_met == met and score < best)
                if better and np.isfinite(score):
                    best, met = score, own_met
                    _take_lane(surface, lane, coefficients)
            if step < steps:
                if antennas:
                    floor, turn = stepping.floor * columns, tuning.receiver_step
                    merge(combined, goal.noma, floor, turn, receiver, turned, work)
                advance(
                    paths, stepping, held, switching, step, steps, combined, work, velocity, surface
                )
    for m in range(columns - 1):  # In double precision, an element's energy is 1 again.
        size = np.sqrt(squared(coefficients[0, m]) + squared(coefficients[1, m]))
        if size > 0:
            coefficients[0, m] /= size
            coefficients[1, m] /= size
        else:
            coefficients[int(held[m] > 0), m] = 1
    return met


@kernel
def minimise_costs(
    links: Complexes,
    sides: Bools,
    shared: Goal,
    need: Floats,
    price: Floats,
    rises: Floats,
    clearances: Floats,
    efforts: Floats,
    method: Method,
) -> tuple[Complexes, Bools]:
    """The surfaces [T, 2, M + 1], and whether each meets the order.

    A round's goal is the `shared` one with its own row of `need` and `price` [T, U]. `rises` [N] is
    as for `search_with_order`, or empty under the fixed order. `clearances` is empty, or [T, 2, U]:
    how far each user's amplitude stays below that of the one before it, in place of the goal's
    margin, and the least that it should be.
    """
    noma, _, _, power, least_level, order_margin = shared
    afresh, nearby = method.tunings
    surfaces = np.ones((len(links), 2, links.shape[3]), np.complex128)
    met = np.empty(len(links), np.bool_)
    for t, surface in enumerate(surfaces):
        steps = int(method.most_steps * min(1 + efforts[t], 2) / 2)
        batches = max(round(efforts[t] * _STEPS_PER_ROUND / method.most_steps), 1)
        goal = Goal(noma, need[t], price[t], power, least_level, order_margin)
        gaps = clearances[t]
        near = int(batches * method.nearby_share)
        for tuning, count in ((afresh, batches - near), (nearby, near)):
            if count:
                met[t] = _minimise_cost(
                    links[t], sides[t], goal, rises, gaps, method, tuning, steps, count, surface
                )
    return surfaces, met
