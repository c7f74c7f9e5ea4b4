"""Multi-start projected gradient descent on the critic, with momentum and annealed smoothing.

    minimise cost(log gains, power entries), where a gain is |direct + Σ cascade · coefficient|²

Eight random starts descend together, and the best late iterate is kept. The elements move by the
solvers' steps, and the power entries by the signs of their gradients.
"""

from typing import NamedTuple

import numpy as np

from agents.surface_q.design import FINE_LEAD, SHARPNESS
from agents.surface_q.evaluation import (
    Candidates,
    ConditionedCritic,
    Smoothing,
    candidates_for,
    evaluate,
)
from agents.surface_q.lanes_math import absolute, log
from baselines.fast.surface.ascent import GAIN, PULL, Stepping, advance, combine, unit_paths
from star_env.plumbing.arrays import Bools, Complexes, Floats
from star_env.plumbing.jit import inline_kernel, kernel
from star_env.plumbing.lanes import WIDTH, Lanes, above, larger, load, smaller, store
from star_env.plumbing.streams import open_stream, uniform

_F = np.float32
_ENTRY_MOMENTUM = 0.6
_EFFORT_POWER = 0.75  # Further starts gain ever less, so they grow more slowly than the cost.


class Schedule(NamedTuple):
    """Progress runs from 0 to 1 over the steps. A pair goes geometrically from first to last."""

    stepping: Stepping
    step: tuple[float, float]
    entry_step: tuple[float, float]
    damping: float  # Slopes that sum to less than this share of the cost give a shorter step.
    sharp_at: float  # The progress at which the critic is no longer smoothed.
    first_sharpness: float
    first_fine_lead: float
    risk_cap: tuple[float, float]
    rescue_risk_cap: tuple[float, float]  # For every other batch, while the best is mostly risk.


class Effort(NamedTuple):
    """A batch is eight random starts. A round whose costs are on a larger scale gets more."""

    steps: int
    batches: float  # At the typical scale.
    typical_scale: float
    most_batches: int


@inline_kernel
def _between(ends: tuple[float, float], progress: float) -> float:
    return ends[0] * (ends[1] / ends[0]) ** min(progress, 1.0)


@kernel
def _draw_starts(surface: Floats, entries: Floats, key: int, batch: int) -> None:
    """Random surfaces, with mostly small margins and a high level."""
    stream = open_stream(key, 0, batch)
    flat = surface.reshape(-1)
    for i in range(len(flat)):
        chance, stream = uniform(stream)
        flat[i] = chance - 0.5
    for i in range(len(entries)):
        for lane in range(WIDTH):
            chance, stream = uniform(stream)
            entries[i, lane] = 1 - chance**2 if i == len(entries) - 1 else chance**2 / 2


@inline_kernel
def _set_gain_slopes(now: Candidates, least_size: Lanes, step: float, work: Floats) -> None:
    """Only the direction of the slopes counts, since the limits' are far steeper than the rest."""
    size = least_size + 1e-30
    for u in range(len(work)):
        size += absolute(load(now.by_gain, (u,)))
    for u in range(len(work)):
        store(work, (u, PULL), load(now.by_gain, (u,)) * (-step / size))


@inline_kernel
def _step_entries(now: Candidates, step: float, lowest: Floats, entry_velocity: Floats) -> None:
    for i in range(len(entry_velocity)):
        downhill = 1 - 2 * above(load(now.by_entry, (i,)), 0)
        speed = load(entry_velocity, (i,)) * _ENTRY_MOMENTUM + downhill * (1 - _ENTRY_MOMENTUM)
        store(entry_velocity, (i,), speed)
        moved = load(now.entries, (i,)) + speed * step
        store(now.entries, (i,), smaller(larger(moved, lowest[i]), 1))


@inline_kernel
def _keep(surface: Floats, now: Candidates, lane: int, vectors: Floats, entries: Floats) -> None:
    for m in range(len(surface)):
        for side in range(2):
            vectors[side, m, 0] = surface[m, side, 0, lane]
            vectors[side, m, 1] = surface[m, side, 1, lane]
    for i in range(len(entries)):
        entries[i] = now.entries[i, lane]


@kernel
def argmax(
    links: Complexes,
    sides: Bools,
    norm: Floats,
    critic: ConditionedCritic,
    lowest: Floats,
    schedule: Schedule,
    effort: Effort,
    key: int,
    vectors: Floats,
    entries: Floats,
) -> float:
    """Fill in `vectors` [2, M, 2] and `entries` [N + 1]. Returns the scale of their cost.

    `norm` [U] is the log gain of `links` [U, A, M + 1] at unit size. `lowest` bounds the entries.
    """
    users, pairs, columns = links.shape
    paths, stepping, steps = unit_paths(links, sides), schedule.stepping, effort.steps
    now = candidates_for(critic)
    surface = np.zeros((columns - 1, 2, 2, WIDTH), _F)
    velocity = np.zeros((columns - 1, 2, 2, WIDTH), _F)
    combined = np.zeros((users, pairs, 2, WIDTH), _F)
    work = np.zeros((users, 2, WIDTH), _F)
    entry_velocity = np.zeros((len(entries), WIDTH), _F)
    held = np.zeros(columns - 1)
    ends = np.zeros((2, WIDTH), _F)
    best = scale = np.inf
    risky = False
    for batch in range(effort.most_batches):
        if batch > effort.batches * (scale / effort.typical_scale) ** _EFFORT_POWER:
            break
        _draw_starts(surface, now.entries, key, batch)
        velocity.fill(0)
        entry_velocity.fill(0)
        risk_cap = schedule.rescue_risk_cap if risky and batch % 2 else schedule.risk_cap
        for step in range(steps + 1):
            progress = step / steps
            sharpened = progress / schedule.sharp_at
            smoothing = Smoothing(
                sharpness=_between((schedule.first_sharpness, SHARPNESS), sharpened),
                fine_lead=_between((schedule.first_fine_lead, FINE_LEAD), sharpened),
                risk_cap=_between(risk_cap, sharpened),
            )
            combine(paths, surface, combined, work)
            for u in range(users):
                store(now.gains, (u,), log(load(work, (u, GAIN))) + norm[u])
            cost, size = evaluate(critic, smoothing, now)
            store(ends, (0,), cost)
            store(ends, (1,), size)
            playable = (step - 1) / steps >= stepping.modes_fixed
            for lane in range(WIDTH if playable and sharpened >= 1 else 0):
                if ends[0, lane] < best:
                    best = ends[0, lane]
                    scale = max(best, ends[1, lane])
                    risky = best > 2 * ends[1, lane]
                    _keep(surface, now, lane, vectors, entries)
            _set_gain_slopes(now, size * schedule.damping, _between(schedule.step, progress), work)
            advance(paths, stepping, held, True, step, steps, combined, work, velocity, surface)
            _step_entries(now, _between(schedule.entry_step, progress), lowest, entry_velocity)
    return scale
