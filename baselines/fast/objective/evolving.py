"""The knobs for a given surface, by mutation and selection, which needs no slopes."""

from functools import cache
from typing import NamedTuple

import numpy as np

from baselines.fast.objective.trials import CLIPPED, RETRACTED, Best, Rules, Stakes, Trials
from baselines.outcomes import Value
from star_env.plumbing.arrays import Floats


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
    main = np.eye(count + 1)[: noma + (count > noma)]
    one, other = main[generator.integers(len(main), size=(2, *shape))]
    swap = np.where((one == other).all(axis=-1, keepdims=True), -one, one - other)
    tilt = generator.normal(size=one.shape) * (np.arange(count + 1) > noma)
    kind = generator.choice(4, (*shape, 1), p=[0.3, 0.45, 0.1, 0.15])
    added = sizes * np.choose(kind, [one, swap, tilt, 0])
    factors = np.where(kind == 3, np.exp(sizes * generator.choice([-1, 1, 1], sizes.shape)), 1.0)
    added[0, :, 0], factors[0, :, 0] = 0, 1  # The parent itself.
    return factors, added


def evolve(
    rules: Rules, value: Value, stakes: Stakes, gains: Floats, knobs: Floats, breeding: Breeding
) -> Best:
    """Improve each start's knobs [R, S or 1, U + 1], at the rounds' gains [R, U]."""
    if len(rules.fixed_power):
        breeding = breeding._replace(generations=1, children=1)
    trials = Trials(rules, value, stakes, np.resize([RETRACTED, CLIPPED], breeding.children))
    table, best = trials.table, trials.best
    table.gains[...] = gains[:, None, None]
    best.knobs[...] = knobs
    mutations = _mutations(breeding, stakes.prices.shape[1], len(rules.targets), gains.shape[1])
    for factors, added in zip(*mutations, strict=True):
        np.add(best.knobs[:, :, None] * factors, added, out=table.knobs)
        trials.judge()
        trials.keep_best()
    return best
