"""Ascent on the surface and the knobs together, with slopes from differences.

The surface acts through the U gains alone, so one batch of nudges to the log gains and the knobs
gives every slope. The nudges start wide, which lets them see over an objective's kinks and steps.
Multipliers keep the power limits and the order.
"""

import math
from typing import NamedTuple

import numpy as np

from baselines.fast.ascent import Ascent
from baselines.fast.objective.trials import (
    RETRACTED,
    SAME_ARRIVALS,
    UNBOUNDED,
    Best,
    Candidates,
    Contest,
    Trials,
)
from baselines.outcomes import WORTHLESS
from star_env.plumbing.arrays import Complexes, Floats
from star_env.plumbing.jit import inline_kernel, kernel
from star_env.plumbing.lanes import WIDTH


class Nudging(NamedTuple):
    """Found by random search on validation seeds. First and last values are for those steps."""

    first_nudge: float = 0.4
    last_nudge: float = 0.03
    first_knob_step: float = 1.0
    last_knob_step: float = 0.1
    momentum: float = 0.5
    hinge: float = 0.6
    multiplier_step: float = 0.1
    order_hinge: float = 0.15
    order_multiplier_step: float = 0.04
    room: float = 0.08  # How far inside a constraint it aims at first, if no knob can mend it.
    first_knobs: float = 1.2  # The most that a start draws.
    greed: float = 15.0  # What a greedy start adds to one knob, before the limits cut it.
    first_kept: float = 0.4  # The progress from which candidates compete.
    stretch: float = 1.3  # Knobs lag behind the surface, so larger ones are tried too.


NUDGING = Nudging()
_REMEMBERED_SCALE = 0.8


class _Motion(NamedTuple):
    """Of S starts in each of R rounds."""

    knobs: Floats  # [R, S, U + 1]
    velocity: Floats  # The same shape.
    multipliers: Floats  # [R, S, 2U], in units of the scale
    scale: Floats  # [R, S], the value's slopes by log gains and knobs, summed in size
    by_gain: Floats  # [R, S, U]


@inline_kernel
def _near_log(top: float, bottom: float) -> float:
    """log(top / bottom) near 0, and never beyond ±2."""
    return 2 * (top - bottom) / (top + bottom + 1e-300)


@kernel
def _follow_slopes(
    batch: Candidates, noma: int, nudging: Nudging, nudge: float, progress: float, motion: _Motion
) -> None:
    """Move the knobs and multipliers, and fill in the slopes by the log gains."""
    rounds, starts, candidates, count = batch.gains.shape
    nudged = candidates - 3
    free = nudged > count
    step = nudging.first_knob_step * (nudging.last_knob_step / nudging.first_knob_step) ** progress
    aim = 1 / (1 + nudging.room * (1.2 - progress))
    pulls = np.empty(2 * count)
    slopes = np.empty(nudged)
    for r, s in np.ndindex(rounds, starts):
        for c in range(2 * count):
            excess = _near_log(batch.loads[r, s, 0, c], 1.0 if free and c < count else aim)
            growth = nudging.multiplier_step if c < count else nudging.order_multiplier_step
            hinge = nudging.hinge if c < count else nudging.order_hinge
            motion.multipliers[r, s, c] = max(motion.multipliers[r, s, c] + growth * excess, 0.0)
            pulls[c] = max(motion.multipliers[r, s, c] + hinge * excess, 0.0)
        size = 0.0
        for i in range(nudged):
            own, base = batch.values[r, s, 1 + i], batch.values[r, s, 0]
            slopes[i] = (own - base) / nudge if min(own, base) > WORTHLESS / 2 else 0.0
            size += abs(slopes[i])
        kept = _REMEMBERED_SCALE * (progress > 0)
        scale = motion.scale[r, s] = kept * motion.scale[r, s] + (1 - kept) * size
        for i in range(nudged):
            slope = slopes[i] / (scale + 1e-300)
            for c in range(2 * count):
                if pulls[c]:
                    change = _near_log(batch.loads[r, s, 1 + i, c], batch.loads[r, s, 0, c])
                    slope -= pulls[c] * change / nudge
            if i < count:
                motion.by_gain[r, s, i] = slope
            else:
                k = i - count
                speed = motion.velocity[r, s, k] * nudging.momentum + slope * (1 - nudging.momentum)
                motion.velocity[r, s, k] = speed
                knob = batch.knobs[r, s, 0, k] + step * speed
                motion.knobs[r, s, k] = max(knob, 0.0) if k <= noma else knob


@kernel
def _lay_out(gains: Floats, knobs: Floats, nudge: float, stretch: float, batch: Candidates) -> None:
    """For each start: itself, a nudge to each gain and knob, and two that keep to the limits."""
    rounds, starts, candidates, count = batch.gains.shape
    factor = math.exp(nudge)
    for r, s in np.ndindex(rounds, starts):
        for g in range(candidates):
            for u in range(count):
                batch.gains[r, s, g, u] = gains[r, s, u]
            for k in range(count + 1):
                batch.knobs[r, s, g, k] = knobs[r, s, k] * (stretch if g == candidates - 1 else 1.0)
        for u in range(count):
            batch.gains[r, s, 1 + u, u] *= factor
        for k in range(candidates - 3 - count):
            batch.knobs[r, s, 1 + count + k, k] += nudge


class Climbed(NamedTuple):
    best: Best
    surfaces: Complexes | None  # [R, S, 2, M + 1], if they moved


def _first_knobs(trials: Trials, gains: Floats, noma: int) -> Floats:
    """[R, S, U + 1] small ones, but in every other start one rate or the level takes all it can.

    An objective that is not concave may have an optimum in each such corner.
    """
    rounds, starts, count = gains.shape
    knobs = np.zeros((rounds, starts, count + 1))
    drawn = np.random.default_rng(0).random((starts, noma + 1))
    knobs[..., : noma + 1] = NUDGING.first_knobs * drawn**2
    greedy = np.arange(1, starts, 2)
    knobs[:, greedy, greedy // 2 % (noma + 1)] += NUDGING.greed
    _lay_out(gains, knobs, 0.0, 1.0, trials.batch)
    trials.judge()
    knobs[:, greedy] = trials.batch.knobs[:, greedy, -1]
    return knobs


def climb_objective(contest: Contest, ascent: Ascent | None, gains: Floats, steps: int) -> Climbed:
    """Without an ascent only the knobs move, at these gains [R, S, U]."""
    demands = contest.demands
    rounds, starts, count = gains.shape
    moving_knobs = 0 if len(demands.fixed_power) else count + 1
    for_slopes = [UNBOUNDED] + [SAME_ARRIVALS] * count + [UNBOUNDED] * moving_knobs
    trials = Trials(contest, np.array([*for_slopes, RETRACTED, RETRACTED]))
    noma = len(demands.targets)
    knobs = _first_knobs(trials, gains, noma)
    motion = _Motion(
        knobs=knobs,
        velocity=np.zeros(knobs.shape),
        multipliers=np.zeros((rounds, starts, 2 * count)),
        scale=np.zeros((rounds, starts)),
        by_gain=np.zeros(gains.shape),
    )
    kept = ascent.surfaces.copy() if ascent else np.zeros(0)
    for step in range(steps + 1):
        progress = step / steps
        # Nudges go up and down in turn, so that a kink is seen from both sides.
        nudge = NUDGING.first_nudge * (NUDGING.last_nudge / NUDGING.first_nudge) ** progress
        nudge *= (-1) ** step
        _lay_out(gains, knobs, nudge, NUDGING.stretch, trials.batch)
        competes = progress >= NUDGING.first_kept and (ascent is None or ascent.playable)
        trials.judge(None if competes else len(for_slopes))
        if competes:
            trials.keep_best()
            if ascent:
                winners = trials.best.winners.reshape(rounds, -1, 1, 1, 1, WIDTH)
                np.copyto(kept, ascent.surfaces, where=winners >= 0)
        if step < steps:
            _follow_slopes(trials.batch, noma, NUDGING, nudge, progress, motion)
            if ascent:
                ascent.step(motion.by_gain)
    surfaces = ascent.coefficients(kept) if ascent else None
    return Climbed(trials.best, surfaces)
