"""A (1 + λ) evolution strategy on the power variables or the elements, which needs no derivatives.

    maximise the round's value  over the candidates that keep to the power limits

In each generation, every parent gets λ mutated children. The best of them all is the next parent.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from baselines.fast.objective.evaluation import CLIPPED, RETRACTED, Best, Evaluator, Problem
from star_env.controls.search.codebook import Codebook
from star_env.physics.surface import combined_channel, squared
from star_env.plumbing.arrays import Bools, Complexes, Floats, Ints
from star_env.plumbing.jit import kernel

# How often a mutation moves: one variable, a nat between two, all rates, the tilts, and the scale.
_MUTATION_ODDS = 0.25, 0.4, 0.1, 0.1, 0.15

_NEIGHBOURS = 16  # Of each surface in a generation.
_CARRIED = RETRACTED, RETRACTED, CLIPPED
_STRETCH = 2.0
_MORE_NATS = 3.0


class Evolution(NamedTuple):
    generations: int
    children: int
    first_size: float  # Of a typical mutation, in nats.
    last_size: float


@cache
def _mutations(evolution: Evolution, starts: int, noma: int, count: int) -> tuple[Floats, Floats]:
    """Factors [generations, S, children, 1] on the variables, and what is then added [..., U + 1].

    A nat more of a rate or the level raises all powers before it in the order alike. So a nat that
    goes from one variable to another keeps those powers at their limits.
    """
    generator = np.random.default_rng(0)
    shape = evolution.generations, starts, evolution.children
    sizes = np.geomspace(evolution.first_size, evolution.last_size, evolution.generations)
    sizes = sizes[:, None, None, None] * np.exp(generator.normal(size=(*shape, 1)))
    signs = generator.choice([-1, 1, 1], sizes.shape)
    variable = np.arange(count + 1)
    one, other = variable == generator.integers(noma + (count > noma), size=(2, *shape, 1))
    swap = np.where((one == other).all(axis=-1, keepdims=True), -1 * one, 1 * one - other)
    tilt = generator.normal(size=one.shape) * (variable > noma)
    kind = generator.choice(len(_MUTATION_ODDS), sizes.shape, p=_MUTATION_ODDS)
    added = sizes * np.choose(kind, [one, swap, signs * (variable < noma), tilt, 0])
    factors = np.where(kind == len(_MUTATION_ODDS) - 1, np.exp(sizes * signs), 1.0)
    added[0, :, 0] = 0  # The parent itself.
    factors[0, :, 0] = 1
    return factors, added


def evolve_variables(
    problem: Problem, gains: Floats, variables: Floats, evolution: Evolution
) -> Best:
    """Improve each start's variables [R, S or 1, U + 1], at the rounds' gains [R, U]."""
    if len(problem.constants.fixed_power):
        evolution = evolution._replace(generations=1, children=1)
    evaluator = Evaluator(problem, np.resize([RETRACTED, CLIPPED], evolution.children))
    evaluator.batch.gains[...] = gains[:, None, None]
    evaluator.best.variables[...] = variables
    _, starts, count = problem.conditions.prices.shape
    mutations = _mutations(evolution, starts, len(problem.constants.targets), count)
    for factors, added in zip(*mutations, strict=True):
        np.add(evaluator.best.variables[:, :, None] * factors, added, out=evaluator.batch.variables)
        evaluator.evaluate()
        evaluator.keep_best()
    return evaluator.best


@kernel
def _neighbours(
    links: Complexes,
    sides: Bools,
    surfaces: Complexes,
    elements: Ints,
    settings: Complexes,
    gains: Floats,
) -> None:
    """Fill in the gains [R, S, G, U] of neighbours whose `elements` [S, G, E] take `settings`.

    Those are [S, G, E, 2 sides]. An element that is named twice in a row changes once.
    """
    rounds, starts, size, count = gains.shape
    gains.fill(0)
    for r, s, u, a in np.ndindex(rounds, starts, count, links.shape[2]):
        side = int(sides[r, u])
        now = combined_channel(links[r, u, a], surfaces[r, s, side])
        for g in range(size):
            combined = now
            for i in range(elements.shape[2]):
                m = elements[s, g, i]
                if i == 0 or m != elements[s, g, i - 1]:
                    change = settings[s, g, i, side] - surfaces[r, s, side, m]
                    combined += change * links[r, u, a, m]
            gains[r, s, g, u] += squared(combined)


def _settings(book: Codebook, elements: Ints, generator: np.random.Generator) -> Complexes:
    """[..., 2 sides] a random setting for each of these elements, of those open to it."""
    allowed = np.argsort(book.barred, axis=1, kind="stable")
    picks = generator.integers((book.barred == 0).sum(axis=1)[elements])
    return np.ascontiguousarray(book.entries.T[allowed[elements, picks]])


def mutants(
    book: Codebook, surfaces: Complexes, count: int, generator: np.random.Generator
) -> Complexes:
    """[R, 1 + count, 2, M + 1] each surface, and copies in which one element is set anew."""
    elements = generator.integers(len(book.barred), size=count)
    family = surfaces[:, None].repeat(1 + count, axis=1)
    family[:, 1 + np.arange(count), :, elements] = _settings(book, elements, generator)[:, None]
    return family


def _changes(book: Codebook, shape: tuple[int, ...], draw: int) -> tuple[Ints, Complexes]:
    """Elements [..., 2], of which half the pairs are one, and settings [..., 2, 2] open to them."""
    generator = np.random.default_rng(draw)
    elements = generator.integers(len(book.barred), size=(*shape, 2))
    elements[..., ::2, 1] = elements[..., ::2, 0]
    settings = _settings(book, elements, generator)
    same = elements[..., 0] == elements[..., 1]
    settings[same, 1] = settings[same, 0]
    return elements, settings


def evolve_surfaces(
    problem: Problem,
    links: Complexes,
    sides: Bools,
    book: Codebook,
    surfaces: Complexes,
    variables: Floats,
    generations: int,
    draw: int,
) -> Best:
    """Improve surfaces [R, S, 2, M + 1] in place, by new settings for one or two elements.

    Links are in units of the noise. Under other gains the best variables are others too, so each
    neighbour is tried with its parent's, with larger ones, and with rates as high as they go.
    """
    carried = _CARRIED[:1] if len(problem.constants.fixed_power) else _CARRIED
    evaluator = Evaluator(problem, np.repeat(carried, _NEIGHBOURS))
    batch, best = evaluator.batch, evaluator.best
    rounds, starts, _, count = batch.gains.shape
    way = np.arange(len(batch.kinds))[:, None] // _NEIGHBOURS
    rates = np.arange(count + 1) < len(problem.constants.targets)
    factors = np.where(way == 1, _STRETCH, 1.0)
    added = _MORE_NATS * (way == 2) * rates
    gains = np.empty((rounds, starts, _NEIGHBOURS, count))
    best.variables[...] = variables
    shape = starts, _NEIGHBOURS
    unchanged = np.zeros((*shape, 0), int), np.zeros((*shape, 0, 2), complex)
    changes = zip(*_changes(book, (generations, *shape), draw), strict=True)
    for elements, settings in [unchanged, *changes]:
        _neighbours(links, sides, surfaces, elements, settings, gains)
        batch.gains[...] = np.tile(gains, (len(carried), 1))
        np.add(best.variables[:, :, None] * factors, added, out=batch.variables)
        evaluator.evaluate()
        evaluator.keep_best()
        r, s = np.nonzero(best.winners >= 0)
        g = best.winners[r, s] % _NEIGHBOURS
        surfaces[r[:, None], s[:, None], :, elements[s, g]] = settings[s, g]
    return best
