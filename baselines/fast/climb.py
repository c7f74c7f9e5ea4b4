"""Projected gradient ascent on a surface, from eight random starts at once.

A search that moves one element at a time stalls where two users tie for the lowest level. This one
moves all together. Elements start out serving both sides, and under mode switching they are driven
to one. The fixed decoding order is kept by multipliers. Each start is one lane of a `Lanes` value.
"""

from typing import NamedTuple

import numpy as np

from star_env.controls.search.scores import Goal
from star_env.physics.surface import squared
from star_env.plumbing.arrays import Bools, Complexes, Floats
from star_env.plumbing.jit import inline_kernel, kernel
from star_env.plumbing.lanes import WIDTH, Lanes, above, larger, load, root, smaller, spread, store
from star_env.plumbing.streams import open_stream, uniform

_F = np.float32
_FAINT = 1e-9
_MOST_RISE = 1e9  # With `_RANGE`, this keeps a load's square within a float32.
_RANGE = 1e9
_MET = 1.0002  # The order must hold by more than the rounding of a float32 action.
_STRICTNESS = 5.0  # How a violation counts when starts are compared.

# The rows of `work`, for each user: |h̄|², then its parts of the cost, then their derivative.
_GAIN, _LOAD, _SPEND, _PULL, _MULTIPLIER, _ROWS = range(6)


class Tuning(NamedTuple):
    """Found by random search on validation seeds. "Progress" runs from 0 to 1 over the steps."""

    step: float  # Per element
    slowing: float  # The share of the step that is gone at the end.
    momentum: float
    floor: float  # A gain below this share of the user's reach is treated as no smaller.
    pull_to_modes: float  # Times the progress,
    late_pull_to_modes: float  # and times its cube.
    modes_fixed: float  # The progress at which they are.
    sharpening: float  # Each such stretch of progress doubles the soft maximum's norm, up to 16.
    multiplier_step: float = 0.0
    hinge: float = 0.0
    room: float = 0.0  # How far inside the order it aims at first.


FIXED_ORDER = Tuning(
    step=0.28,
    slowing=0.93,
    momentum=0.45,
    floor=0.007,
    pull_to_modes=0.8,
    late_pull_to_modes=6.0,
    modes_fixed=0.6,
    sharpening=0.12,
    multiplier_step=0.05,
    hinge=0.12,
    room=0.08,
)
ADAPTIVE_ORDER = Tuning(
    step=0.55,
    slowing=0.75,
    momentum=0.5,
    floor=0.0035,
    pull_to_modes=0.5,
    late_pull_to_modes=2.1,
    modes_fixed=0.95,
    sharpening=0.2,
)


class _Problem(NamedTuple):
    """One round in float32. Each user's links have unit norm, and loads are of order 1."""

    links: Floats  # [U, A, M + 1, 2]
    sides: Bools
    strength: Floats  # [U], the true gain of a unit gain, relative to the strongest user's
    need: Floats  # [U]
    price: Floats  # [U]
    worst: float  # The load at the least level.
    stride: float  # The elements that a typical user's gain is made of; its direct link counts too.


@kernel
def _scaled(links: Complexes, sides: Bools, goal: Goal) -> _Problem:
    count, pairs, columns = links.shape
    parts = np.empty((count, pairs, columns, 2), _F)
    norms = np.full(count, 1e-200)
    unit = 1e-200
    stride = 0.0
    for u in range(count):
        direct = 0.0
        for a in range(pairs):
            direct += squared(links[u, a, columns - 1])
            for m in range(columns):
                norms[u] += squared(links[u, a, m])
        inverse = norms[u] ** -0.5
        for a, m in np.ndindex(pairs, columns):
            parts[u, a, m, 0] = links[u, a, m].real * inverse
            parts[u, a, m, 1] = links[u, a, m].imag * inverse
        unit = max(unit, goal.need[u] / norms[u] / columns)
        per_element = max(norms[u] - direct, _FAINT * norms[u]) / (columns - 1)
        stride += np.log(columns - 1 + np.sqrt(direct / per_element)) / count
    strength = np.empty(count, _F)
    need = np.empty(count, _F)
    price = np.empty(count, _F)
    strongest = norms.max()
    for u in range(count):
        strength[u] = max(norms[u] / strongest, 1 / _RANGE**2)
        need[u] = goal.need[u] / norms[u] / unit
        price[u] = min(goal.price[u] / norms[u] / unit / unit, _RANGE)
    worst = min(max(1 / goal.least_level / unit, 1 / _RANGE), _RANGE)
    return _Problem(parts, sides, strength, need, price, worst, np.exp(stride))


@inline_kernel
def _combine(problem: _Problem, surface: Floats, combined: Floats, work: Floats) -> None:
    """Fill in h̄ [U, A, 2] and the gains."""
    links = problem.links
    count, pairs, columns, _ = links.shape
    for u in range(count):
        side = int(problem.sides[u])
        gain = spread(_FAINT)
        for a in range(pairs):
            real, imaginary = (
                spread(links[u, a, columns - 1, 0]),
                spread(links[u, a, columns - 1, 1]),
            )
            for m in range(columns - 1):
                x, y = load(surface, (m, side, 0)), load(surface, (m, side, 1))
                real += x * links[u, a, m, 0] - y * links[u, a, m, 1]
                imaginary += x * links[u, a, m, 1] + y * links[u, a, m, 0]
            store(combined, (u, a, 0), real)
            store(combined, (u, a, 1), imaginary)
            gain += real * real + imaginary * imaginary
        store(work, (u, _GAIN), gain)


@inline_kernel
def _true_gain(problem: _Problem, work: Floats, u: int) -> Lanes:
    return load(work, (u, _GAIN)) * problem.strength[u]


@inline_kernel
def _cost(problem: _Problem, rises: Floats, doublings: int, work: Floats) -> Lanes:
    """The cost that `Goal` defines. Fills in each user's pull, -d log cost / d log gain."""
    count = len(work)
    heaviest = spread(_FAINT)
    spend = spread(0)
    for u in range(count):
        rise = spread(1)
        for n in range(len(rises) if u < len(rises) else 0):
            later = above(_true_gain(problem, work, u), _true_gain(problem, work, n))
            rise = smaller(rise + rise * later * (rises[n] - 1), _MOST_RISE)
        inverse = smaller(rise / load(work, (u, _GAIN)), _MOST_RISE)
        store(work, (u, _LOAD), inverse * problem.need[u])
        store(work, (u, _SPEND), inverse * problem.price[u])
        heaviest = larger(heaviest, load(work, (u, _LOAD)))
        spend += load(work, (u, _SPEND))
    total = spread(_FAINT)
    inverse = 1 / heaviest
    for u in range(count):
        share = load(work, (u, _LOAD)) * inverse
        for _ in range(doublings):
            share = larger(share, 1e-12)  # Numbers below float32's normal range are very slow.
            share *= share
        store(work, (u, _LOAD), share)
        total += share
    chosen = larger(heaviest, smaller(root(spend), problem.worst))
    cost = chosen + spend / chosen + larger(heaviest - problem.worst, 0)
    limiting = larger(1 - spend * inverse * inverse, above(heaviest, problem.worst))
    by_load, by_spend = limiting * heaviest / (cost * total), 1 / (chosen * cost)
    for u in range(count):
        store(
            work, (u, _PULL), load(work, (u, _LOAD)) * by_load + load(work, (u, _SPEND)) * by_spend
        )
    return cost


@inline_kernel
def _keep_order(
    problem: _Problem, goal: Goal, tuning: Tuning, progress: float, work: Floats
) -> Lanes:
    """Add the pulls that mend the fixed order, and return by how much it is violated."""
    violation = spread(0)
    aim = goal.order_margin * (1 + tuning.room * (1.2 - progress))
    for u in range(1, len(work)):
        before = min(u, goal.noma) - 1
        own, stronger = _true_gain(problem, work, u), _true_gain(problem, work, before)
        violation += larger(own * (goal.order_margin * _MET) / stronger - 1, 0)
        excess = (own * aim - stronger) / (own * aim + stronger)
        multiplier = larger(load(work, (u, _MULTIPLIER)) + excess * tuning.multiplier_step, 0)
        store(work, (u, _MULTIPLIER), multiplier)
        pull = larger(multiplier + excess * tuning.hinge, 0)
        store(work, (u, _PULL), load(work, (u, _PULL)) - pull)
        store(work, (before, _PULL), load(work, (before, _PULL)) + pull)
    return violation


@inline_kernel
def _accelerate(
    problem: _Problem, tuning: Tuning, step: float, combined: Floats, work: Floats, velocity: Floats
) -> None:
    """Add the gradient, Σ pull[u] · h̄[u] · conj(cascade[u, m]) / gain[u], to each velocity."""
    links = problem.links
    count, pairs, columns, _ = links.shape
    for m, side, part in np.ndindex(columns - 1, 2, 2):
        store(velocity, (m, side, part), load(velocity, (m, side, part)) * tuning.momentum)
    for u in range(count):
        side = int(problem.sides[u])
        weight = load(work, (u, _PULL)) * step / (load(work, (u, _GAIN)) + tuning.floor * columns)
        for a in range(pairs):
            real, imaginary = load(combined, (u, a, 0)) * weight, load(combined, (u, a, 1)) * weight
            for m in range(columns - 1):
                x, y = links[u, a, m, 0], links[u, a, m, 1]
                store(
                    velocity,
                    (m, side, 0),
                    load(velocity, (m, side, 0)) + (real * x + imaginary * y),
                )
                store(
                    velocity,
                    (m, side, 1),
                    load(velocity, (m, side, 1)) + (imaginary * x - real * y),
                )


@inline_kernel
def _move(surface: Floats, velocity: Floats, held: Floats, pull: float, fixed: bool) -> None:
    """Take the step, shift each element's energy to its leading side, and restore its total."""
    for m in range(len(surface)):
        x0, y0 = load(surface, (m, 0, 0)), load(surface, (m, 0, 1))
        x1, y1 = load(surface, (m, 1, 0)), load(surface, (m, 1, 1))
        lead = x1 * x1 + y1 * y1 - x0 * x0 - y0 * y0 + held[m]
        x0, y0 = x0 + load(velocity, (m, 0, 0)), y0 + load(velocity, (m, 0, 1))
        x1, y1 = x1 + load(velocity, (m, 1, 0)), y1 + load(velocity, (m, 1, 1))
        if fixed or held[m]:
            back = above(lead, 0)
            through = 1 - back
        else:
            back, through = larger(1 + lead * pull, 0), larger(1 - lead * pull, 0)
        energy = (x0 * x0 + y0 * y0) * through * through + (x1 * x1 + y1 * y1) * back * back
        inverse = 1 / root(energy + 1e-20)
        back, through = back * inverse, through * inverse
        store(surface, (m, 0, 0), x0 * through)
        store(surface, (m, 0, 1), y0 * through)
        store(surface, (m, 1, 0), x1 * back)
        store(surface, (m, 1, 1), y1 * back)


@kernel
def climb(
    links: Complexes,
    sides: Bools,
    goal: Goal,
    rises: Floats,
    held: Floats,
    switching: bool,
    tuning: Tuning,
    steps: int,
    batches: int,
    coefficients: Complexes,
) -> bool:
    """Write the best surface of `batches` · 8 starts into `coefficients` [2, M + 1].

    `rises` [N] is as for `search_with_order`, or empty under the fixed order. `held` [M] is +2 for
    an element that must reflect, -2 for one that must transmit, else 0. Returns whether the
    surface meets the order.
    """
    problem = _scaled(links, sides, goal)
    (count, pairs, columns) = links.shape
    surface, velocity = (
        np.empty((columns - 1, 2, 2, WIDTH), _F),
        np.empty((columns - 1, 2, 2, WIDTH), _F),
    )
    combined = np.empty((count, pairs, 2, WIDTH), _F)
    work = np.empty((count, _ROWS, WIDTH), _F)
    ends = np.empty((2, WIDTH), _F)
    flat = surface.reshape(-1)
    best = np.inf
    met = False
    stream = open_stream(0, 0, steps)
    for _ in range(batches):
        for i in range(len(flat)):
            chance, stream = uniform(stream)
            flat[i] = 1.2 * chance - 0.6
        velocity.fill(0)
        work.fill(0)
        for step in range(steps + 1):
            progress = step / steps
            _combine(problem, surface, combined, work)
            store(
                ends,
                (0,),
                _cost(problem, rises, 1 + min(int(progress / tuning.sharpening), 3), work),
            )
            store(
                ends,
                (1,),
                spread(0) if len(rises) else _keep_order(problem, goal, tuning, progress, work),
            )
            if step < steps:
                length = problem.stride * tuning.step * (1 - tuning.slowing * progress)
                _accelerate(problem, tuning, length, combined, work, velocity)
                pull = tuning.pull_to_modes * progress + tuning.late_pull_to_modes * progress**3
                fixed = switching and (progress >= tuning.modes_fixed or step == steps - 1)
                _move(surface, velocity, held, pull * switching, fixed)
        for lane in range(WIDTH):
            score = ends[0, lane] * (1 + _STRICTNESS * ends[1, lane])
            own_met = ends[1, lane] == 0
            if np.isfinite(score) and ((own_met and not met) or (own_met == met and score < best)):
                best, met = score, own_met
                for m, side in np.ndindex(columns - 1, 2):
                    coefficients[side, m] = complex(
                        surface[m, side, 0, lane], surface[m, side, 1, lane]
                    )
    for m in range(columns - 1):  # In double precision, an element's energy is 1 again.
        size = np.sqrt(squared(coefficients[0, m]) + squared(coefficients[1, m]))
        if size > 0:
            coefficients[0, m], coefficients[1, m] = (
                coefficients[0, m] / size,
                coefficients[1, m] / size,
            )
        else:
            coefficients[int(held[m] > 0), m] = 1
    return met
