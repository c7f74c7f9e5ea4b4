"""Mutation and selection, which need no slopes: of a surface's elements, and of the knobs."""

from functools import cache
from typing import NamedTuple

import numpy as np

from baselines.fast.objective.trials import CLIPPED, RETRACTED, Best, Contest, Trials
from star_env.controls.search.codebook import Codebook
from star_env.physics.surface import combined_channel, squared
from star_env.plumbing.arrays import Bools, Complexes, Floats, Ints
from star_env.plumbing.jit import kernel

# How often a mutation moves: one knob, a nat between two, all rates, the tilts, and the scale.
_MUTATION_ODDS = 0.25, 0.4, 0.1, 0.1, 0.15

_NEIGHBOURS = 16  # Of each surface in a generation.
_CARRIED = RETRACTED, RETRACTED, CLIPPED
_STRETCH = 2.0
_MORE_NATS = 3.0


class Breeding(NamedTuple):
    generations: int
    children: int
    first_size: float  # Of a typical mutation, in nats.
    last_size: float


@cache
def _mutations(breeding: Breeding, starts: int, noma: int, count: int) -> tuple[Floats, Floats]:
    """Factors [generations, S, children, 1] on the knobs, and what is then added [..., U + 1].

    A nat more of a rate or the level raises all powers before it in the order alike. So a nat that
    goes from one knob to another keeps those powers at their limits.
    """
    generator = np.random.default_rng(0)
    shape = breeding.generations, starts, breeding.children
    sizes = np.geomspace(breeding.first_size, breeding.last_size, breeding.generations)
    sizes = sizes[:, None, None, None] * np.exp(generator.normal(size=(*shape, 1)))
    signs = generator.choice([-1, 1, 1], sizes.shape)
    knob = np.arange(count + 1)
    one, other = knob == generator.integers(noma + (count > noma), size=(2, *shape, 1))
    swap = np.where((one == other).all(axis=-1, keepdims=True), -1 * one, 1 * one - other)
    tilt = generator.normal(size=one.shape) * (knob > noma)
    kind = generator.choice(len(_MUTATION_ODDS), sizes.shape, p=_MUTATION_ODDS)
    added = sizes * np.choose(kind, [one, swap, signs * (knob < noma), tilt, 0])
    factors = np.where(kind == len(_MUTATION_ODDS) - 1, np.exp(sizes * signs), 1.0)
    added[0, :, 0] = 0  # The parent itself.
    factors[0, :, 0] = 1
    return factors, added


def evolve_knobs(contest: Contest, gains: Floats, knobs: Floats, breeding: Breeding) -> Best:
    """Improve each start's knobs [R, S or 1, U + 1], at the rounds' gains [R, U]."""
    if len(contest.demands.fixed_power):
        breeding = breeding._replace(generations=1, children=1)
    trials = Trials(contest, np.resize([RETRACTED, CLIPPED], breeding.children))
    trials.batch.gains[...] = gains[:, None, None]
    trials.best.knobs[...] = knobs
    _, starts, count = contest.conditions.prices.shape
    mutations = _mutations(breeding, starts, len(contest.demands.targets), count)
    for factors, added in zip(*mutations, strict=True):
        np.add(trials.best.knobs[:, :, None] * factors, added, out=trials.batch.knobs)
        trials.judge()
        trials.keep_best()
    return trials.best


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
    contest: Contest,
    links: Complexes,
    sides: Bools,
    book: Codebook,
    surfaces: Complexes,
    knobs: Floats,
    generations: int,
    draw: int,
) -> Best:
    """Improve surfaces [R, S, 2, M + 1] in place, by new settings for one or two elements.

    Links are in units of the noise. Under other gains the best knobs are others too, so each
    neighbour is tried with its parent's, with larger ones, and with rates as high as they go.
    """
    carried = _CARRIED[:1] if len(contest.demands.fixed_power) else _CARRIED
    trials = Trials(contest, np.repeat(carried, _NEIGHBOURS))
    batch, best = trials.batch, trials.best
    rounds, starts, _, count = batch.gains.shape
    way = np.arange(len(batch.kinds))[:, None] // _NEIGHBOURS
    rates = np.arange(count + 1) < len(contest.demands.targets)
    factors = np.where(way == 1, _STRETCH, 1.0)
    added = _MORE_NATS * (way == 2) * rates
    gains = np.empty((rounds, starts, _NEIGHBOURS, count))
    best.knobs[...] = knobs
    shape = starts, _NEIGHBOURS
    unchanged = np.zeros((*shape, 0), int), np.zeros((*shape, 0, 2), complex)
    changes = zip(*_changes(book, (generations, *shape), draw), strict=True)
    for elements, settings in [unchanged, *changes]:
        _neighbours(links, sides, surfaces, elements, settings, gains)
        batch.gains[...] = np.tile(gains, (len(carried), 1))
        np.add(best.knobs[:, :, None] * factors, added, out=batch.knobs)
        trials.judge()
        trials.keep_best()
        r, s = np.nonzero(best.winners >= 0)
        g = best.winners[r, s] % _NEIGHBOURS
        surfaces[r[:, None], s[:, None], :, elements[s, g]] = settings[s, g]
    return best
