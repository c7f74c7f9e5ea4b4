"""Iterated local search: descend, perturb the best surface so far, and descend again."""

import numpy as np

from star_env.controls.search.codebook import Codebook
from star_env.controls.search.descent import sweep_elements
from star_env.controls.search.scores import Goal
from star_env.physics.receiver import strongest_first
from star_env.physics.surface import squared
from star_env.plumbing.arrays import Bools, Complexes, Floats, Ints
from star_env.plumbing.jit import kernel
from star_env.plumbing.streams import normal, open_stream, uniform

_DESCENTS_PER_ORDER = 4
_ORDER_SPREAD = 0.7  # In log gain: users this close in reach often change places.
_MOST_REORDERINGS = 3
_MOST_RISE = 1e12
_AFRESH_EVERY = 4  # Perturbations stay near one optimum, so every fourth attempt starts anew.
_PERTURBED_SHARE = 0.3  # Enough elements to leave an optimum, and few enough to keep its merits.
_SAME_SCORE = 0.01  # Scores this close count as one surface found again.
_CONVINCING_REPEATS = 6  # Finding the same violating surface this often ends the rescue.

# Rows: share of the mean in the soft maximum, weight of violations, most sweeps, share of the
# codebook. Soft stages come first, because a search on the true maximum stalls at its kinks.
_FROM_SCRATCH = np.array(
    [[1.0, 0.15, 1, 0.5], [0.3, 0.5, 2, 0.5], [0.0, 1.5, 2, 0.5], [0.0, 30.0, 4, 1.0]]
)
_AFTER_CHANGE = np.array([[0.3, 0.4, 1, 0.5], [0.0, 1.5, 2, 0.5], [0.0, 30.0, 3, 1.0]])


@kernel
def search_surface(
    links: Complexes,
    sides: Bools,
    book: Codebook,
    goal: Goal,
    restarts: int,
    rescues: int,
    warm: bool,
    choice: Ints,
    draw: int,
) -> tuple[float, bool]:
    """Write each element's codebook index into `choice` [M], for links [U, A, M + 1].

    After the first descent, some elements of the best surface are set at random, and it descends
    again. That is done `restarts` times, and up to `rescues` more while it violates a constraint.
    A warm search starts from `choice`. The result depends on the arguments alone.
    `draw` picks the random numbers. Returns the score, and whether no constraint is violated.
    """
    elements, size = book.barred.shape
    if elements == 0:
        return 0.0, True
    stream = open_stream(draw, 0, restarts)
    best, met = np.inf, False
    repeats = 0
    trial = choice.copy()
    for attempt in range(1 + restarts + rescues):
        if attempt > restarts and (met or repeats >= _CONVINCING_REPEATS):
            break
        afresh = attempt % _AFRESH_EVERY == 0 and not (warm and attempt == 0)
        for m in range(elements):
            chance, stream = uniform(stream)
            pick, stream = uniform(stream)
            redrawn = afresh or (attempt > 0 and chance < _PERTURBED_SHARE)
            trial[m] = int(pick * size) if redrawn else choice[m]
        schedule = _FROM_SCRATCH if afresh else _AFTER_CHANGE if attempt else _AFTER_CHANGE[2:]
        score, trial_met = sweep_elements(links, sides, book, goal, schedule, trial)
        again = abs(score - best) < _SAME_SCORE * score
        repeats = repeats + 1 if again else repeats * (score > best)
        if (trial_met and not met) or (trial_met == met and score < best):
            best, met = score, trial_met
            for m in range(elements):
                choice[m] = trial[m]
    return best, met


@kernel
def _gains(links: Complexes, sides: Bools, book: Codebook, choice: Ints, gains: Floats) -> None:
    for u in range(len(gains)):
        gains[u] = 0
        for a in range(links.shape[1]):
            combined = links[u, a, -1]
            for m in range(len(choice)):
                combined += links[u, a, m] * book.entries[int(sides[u]), choice[m]]
            gains[u] += squared(combined)


@kernel
def _reach(links: Complexes) -> float:
    """A user's gain if the whole surface were turned towards it."""
    gain = 0.0
    for pair in links:
        amplitude = 0.0
        for link in pair:
            amplitude += np.sqrt(squared(link))
        gain += amplitude**2
    return gain


@kernel
def _in_order(
    links: Complexes, sides: Bools, goal: Goal, rises: Floats, order: Ints
) -> tuple[Complexes, Bools, Goal]:
    """The same problem with the users as they are decoded, and no hinge on that order."""
    own_links, own_sides = links.copy(), sides.copy()
    need, price, power = goal.need.copy(), goal.price.copy(), goal.power.copy()
    rise = 1.0
    for place in range(len(order) - 1, -1, -1):
        n = order[place]
        for a, m in np.ndindex(links[n].shape):
            own_links[place, a, m] = links[n, a, m]
        own_sides[place], need[place] = sides[n], goal.need[n] * rise
        if len(power):
            power[place] = goal.power[n]
        else:
            price[place] = goal.price[n] * rise
        rise = min(rise * rises[n], _MOST_RISE)
    return own_links, own_sides, Goal(goal.noma, need, price, power, goal.least_level, 0.0)


@kernel
def search_with_order(
    links: Complexes,
    sides: Bools,
    book: Codebook,
    goal: Goal,
    rises: Floats,
    restarts: int,
    warm: bool,
    choice: Ints,
) -> None:
    """`search_surface` for the adaptive order.

    A NOMA user's need and price are those for being decoded last. They grow by the factor
    rises[n] for each user n that comes after it. A search assumes an order, at first that of the
    users' reach, and goes on in the true one if its surface gives another.
    """
    noma = goal.noma
    stream = open_stream(1, 0, restarts)
    gains = np.empty(noma)
    order = np.arange(noma)
    trial = choice.copy()
    best = np.inf
    for attempt in range(1 + restarts // _DESCENTS_PER_ORDER):
        going_on = warm and attempt == 0
        own_restarts = min(restarts - attempt * _DESCENTS_PER_ORDER, _DESCENTS_PER_ORDER - 1)
        for n in range(noma):
            shift, stream = normal(stream)
            gains[n] = np.exp(_ORDER_SPREAD * shift * min(attempt, 1)) * _reach(links[n])
        if going_on:
            _gains(links, sides, book, trial, gains)
        strongest_first(gains, order)
        score = np.inf
        for _ in range(_MOST_REORDERINGS):
            own_links, own_sides, own = _in_order(links, sides, goal, rises, order)
            score, _ = search_surface(
                own_links, own_sides, book, own, own_restarts, 0, going_on, trial, attempt
            )
            _gains(links, sides, book, trial, gains)
            if not strongest_first(gains, order):
                break
            going_on = True
            own_restarts = 0
        if score < best:
            best = score
            for m in range(len(choice)):
                choice[m] = trial[m]
