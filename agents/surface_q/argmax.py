"""The best action by the critic: gradient ascent on the elements and the power entries.

The elements move as in the solvers' search. All that this knows of the radio is that a gain is
|direct + Σ cascade · coefficient|². The power entries are called knobs here.
"""

from typing import NamedTuple

import numpy as np

from agents.surface_q.design import FINE_LEAD, SHARPNESS
from agents.surface_q.lanes_math import absolute, log
from agents.surface_q.verdict import Focus, Starts, Tailoring, judge, starts_for
from baselines.fast.ascent import GAIN, PULL, Paths, Stepping, advance, combine, unit_paths
from star_env.plumbing.arrays import Bools, Complexes, Floats
from star_env.plumbing.jit import inline_kernel, kernel
from star_env.plumbing.lanes import WIDTH, Lanes, above, larger, load, smaller, store
from star_env.plumbing.streams import open_stream, uniform

_F = np.float32
_KNOB_MOMENTUM = 0.6
_EFFORT_POWER = 0.75  # More starts gain ever less, so they grow more slowly than the stake.


class Schedule(NamedTuple):
    """Progress runs from 0 to 1 over the steps. A pair goes geometrically from first to last."""

    stepping: Stepping
    step: tuple[float, float]
    knob_step: tuple[float, float]
    damping: float  # Slopes that sum to less than this share of the stake give a shorter step.
    focused: float  # The progress at which the critic is no longer blurred.
    first_sharpness: float
    first_fine_lead: float
    caution: tuple[float, float]
    rescue_caution: tuple[float, float]  # For every other batch, while the best is mostly risk.


class Effort(NamedTuple):
    """A batch is eight random starts. Rounds with more at stake get more."""

    steps: int
    batches: float  # At the typical stake.
    typical_stake: float
    most_batches: int


class _Climbers(NamedTuple):
    surface: Floats
    velocity: Floats
    combined: Floats
    work: Floats
    turning: Floats  # The knobs' velocity.


@inline_kernel
def _between(ends: tuple[float, float], progress: float) -> float:
    return ends[0] * (ends[1] / ends[0]) ** min(progress, 1.0)


@kernel
def _scatter(climbers: _Climbers, knobs: Floats, key: int, batch: int) -> None:
    """Random surfaces, with mostly small margins and a high level."""
    stream = open_stream(key, 0, batch)
    flat = climbers.surface.reshape(-1)
    for i in range(len(flat)):
        chance, stream = uniform(stream)
        flat[i] = chance - 0.5
    for i in range(len(knobs)):
        for lane in range(WIDTH):
            chance, stream = uniform(stream)
            knobs[i, lane] = 1 - chance**2 if i == len(knobs) - 1 else chance**2 / 2
    climbers.velocity.fill(0)
    climbers.turning.fill(0)


@inline_kernel
def _pull(now: Starts, least_size: Lanes, step: float, work: Floats) -> None:
    """Only the direction of the slopes counts, since the limits' are far steeper than the rest."""
    size = least_size + 1e-30
    for u in range(len(work)):
        size += absolute(load(now.by_gain, (u,)))
    for u in range(len(work)):
        store(work, (u, PULL), load(now.by_gain, (u,)) * (-step / size))


@inline_kernel
def _turn(now: Starts, step: float, lowest: Floats, turning: Floats) -> None:
    for i in range(len(turning)):
        downhill = 1 - 2 * above(load(now.by_knob, (i,)), 0)
        speed = load(turning, (i,)) * _KNOB_MOMENTUM + downhill * (1 - _KNOB_MOMENTUM)
        store(turning, (i,), speed)
        store(now.knobs, (i,), smaller(larger(load(now.knobs, (i,)) + speed * step, lowest[i]), 1))


@inline_kernel
def _keep(surface: Floats, now: Starts, lane: int, vectors: Floats, knobs: Floats) -> None:
    for m in range(len(surface)):
        for side in range(2):
            vectors[side, m, 0] = surface[m, side, 0, lane]
            vectors[side, m, 1] = surface[m, side, 1, lane]
    for i in range(len(knobs)):
        knobs[i] = now.knobs[i, lane]


@kernel
def argmax(
    links: Complexes,
    sides: Bools,
    norm: Floats,
    tailoring: Tailoring,
    lowest: Floats,
    schedule: Schedule,
    effort: Effort,
    key: int,
    vectors: Floats,
    knobs: Floats,
) -> tuple[float, float]:
    """Fill in `vectors` [2, M, 2] and `knobs` [N + 1]. Returns their cost, and the stake.

    `norm` [U] is the log gain of `links` [U, A, M + 1] at unit size, and `lowest` bounds the knobs.
    """
    users, pairs, columns = links.shape
    paths: Paths = unit_paths(links, sides)
    now = starts_for(tailoring)
    surface, velocity, combined, work, turning = climbers = _Climbers(
        np.zeros((columns - 1, 2, 2, WIDTH), _F),
        np.zeros((columns - 1, 2, 2, WIDTH), _F),
        np.zeros((users, pairs, 2, WIDTH), _F),
        np.zeros((users, 2, WIDTH), _F),
        np.zeros((len(knobs), WIDTH), _F),
    )
    held = np.zeros(columns - 1)
    ends = np.zeros((2, WIDTH), _F)
    best = stake = np.inf
    risky = False
    for batch in range(effort.most_batches):
        if batch > effort.batches * (stake / effort.typical_stake) ** _EFFORT_POWER:
            break
        _scatter(climbers, now.knobs, key, batch)
        caution = schedule.rescue_caution if risky and batch % 2 else schedule.caution
        for step in range(effort.steps + 1):
            progress = step / effort.steps
            sharpened = progress / schedule.focused
            focus = Focus(
                sharpness=_between((schedule.first_sharpness, SHARPNESS), sharpened),
                fine_lead=_between((schedule.first_fine_lead, FINE_LEAD), sharpened),
                caution=_between(caution, sharpened),
            )
            combine(paths, surface, combined, work)
            for u in range(users):
                store(now.gains, (u,), log(load(work, (u, GAIN))) + norm[u])
            cost, usual = judge(tailoring, focus, now)
            store(ends, (0,), cost)
            store(ends, (1,), usual)
            playable = (step - 1) / effort.steps >= schedule.stepping.modes_fixed
            for lane in range(WIDTH if playable and sharpened >= 1 else 0):
                if ends[0, lane] < best:
                    best = ends[0, lane]
                    stake = max(best, ends[1, lane])
                    risky = best > 2 * ends[1, lane]
                    _keep(surface, now, lane, vectors, knobs)
            _pull(now, usual * schedule.damping, _between(schedule.step, progress), work)
            how = schedule.stepping, held, True, step, effort.steps
            advance(paths, *how, combined, work, velocity, surface)
            _turn(now, _between(schedule.knob_step, progress), lowest, turning)
    return best, stake
