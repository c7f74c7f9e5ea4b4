"""An augmented Lagrangian on the surface and the powers together, with finite differences.

    maximise the round's value  subject to  the power limits and the decoding order

1. One batch shifts each log gain and each power variable, which gives every derivative. The first
   shifts are wide, so that they see over an objective's kinks and steps.
2. Each constraint's multiplier grows while it is violated.
3. The surface and the power variables step along the Lagrangian's gradient, with momentum.
"""

import math
from typing import NamedTuple

import numpy as np

from baselines.fast.objective.evaluation import (
    RETRACTED,
    SAME_ARRIVALS,
    UNBOUNDED,
    Batch,
    Best,
    Evaluator,
    Problem,
)
from baselines.fast.surface.ascent import Ascent
from baselines.outcomes import NOT_FINITE
from star_env.plumbing.arrays import Complexes, Floats
from star_env.plumbing.jit import borrowing_kernel, kernel
from star_env.plumbing.lanes import WIDTH

# These settings were found by random search on validation seeds.
_FIRST_SHIFT, _LAST_SHIFT = 0.4, 0.03
_FIRST_STEP, _LAST_STEP = 1.0, 0.1
_MOMENTUM = 0.5
_POWER_PENALTY, _POWER_MULTIPLIER_STEP = 0.6, 0.1
_ORDER_PENALTY, _ORDER_MULTIPLIER_STEP = 0.15, 0.04
_ROOM = 0.08  # How far inside a constraint it aims at first, if no variable can mend it.
_FIRST_VARIABLES = 1.2  # The most that a start draws.
_GREED = 15.0  # What a greedy start adds to one variable, before the limits cut it.
_FIRST_KEPT = 0.4  # The progress from which candidates compete.
_STRETCH = 1.3  # The variables lag behind the surface, so larger ones are tried too.

_REMEMBERED_SCALE = 0.8


class _Motion(NamedTuple):
    """Of S starts in each of R rounds."""

    variables: Floats  # [R, S, U + 1]
    velocity: Floats  # The same shape.
    multipliers: Floats  # [R, S, 2U], in units of the scale
    scale: Floats  # [R, S], the value's slopes by log gains and variables, summed in size
    by_gain: Floats  # [R, S, U]


@borrowing_kernel
def _near_log(top: float, bottom: float) -> float:
    """log(top / bottom) near 0, and never beyond ±2."""
    return 2 * (top - bottom) / (top + bottom + 1e-300)


@borrowing_kernel
def _update_multipliers(
    loads: Floats, exact: int, progress: float, multipliers: Floats, forces: Floats
) -> None:
    """Fill in the derivatives of the Lagrangian's penalty by the log loads [2U].

    The first `exact` loads aim at their limits, and the others a little inside them.
    """
    inside = 1 / (1 + _ROOM * (1.2 - progress))
    for c in range(len(loads)):
        is_power = 2 * c < len(loads)
        excess = _near_log(loads[c], 1.0 if c < exact else inside)
        growth = _POWER_MULTIPLIER_STEP if is_power else _ORDER_MULTIPLIER_STEP
        penalty = _POWER_PENALTY if is_power else _ORDER_PENALTY
        multipliers[c] = max(multipliers[c] + growth * excess, 0.0)
        forces[c] = max(multipliers[c] + penalty * excess, 0.0)


@borrowing_kernel
def _value_slopes(values: Floats, shift: float, slopes: Floats) -> float:
    """Fill in the finite differences of the value. Returns the sum of their sizes."""
    size = 0.0
    for i in range(len(slopes)):
        finite = min(values[1 + i], values[0]) > NOT_FINITE / 2
        slopes[i] = (values[1 + i] - values[0]) / shift if finite else 0.0
        size += abs(slopes[i])
    return size


@borrowing_kernel
def _lagrangian_slope(slope: float, loads: Floats, i: int, forces: Floats, shift: float) -> float:
    """Take the constraints' part off the value's derivative by the i-th shifted quantity."""
    for c in range(len(forces)):
        if forces[c]:
            slope -= forces[c] * _near_log(loads[1 + i, c], loads[0, c]) / shift
    return slope


@kernel
def _step(batch: Batch, noma: int, shift: float, progress: float, motion: _Motion) -> None:
    """Move the multipliers and the power variables, and store the derivatives by the log gains."""
    rounds, starts, candidates, count = batch.gains.shape
    step = _FIRST_STEP * (_LAST_STEP / _FIRST_STEP) ** progress
    memory = _REMEMBERED_SCALE * (progress > 0)
    forces = np.empty(2 * count)
    slopes = np.empty(candidates - 3)
    exact = count if len(slopes) > count else 0  # Only free powers can meet their limits exactly.
    for r, s in np.ndindex(rounds, starts):
        loads = batch.loads[r, s]
        _update_multipliers(loads[0], exact, progress, motion.multipliers[r, s], forces)
        size = _value_slopes(batch.values[r, s], shift, slopes)
        scale = motion.scale[r, s] = memory * motion.scale[r, s] + (1 - memory) * size
        for i in range(len(slopes)):
            slopes[i] = _lagrangian_slope(slopes[i] / (scale + 1e-300), loads, i, forces, shift)
        for u in range(count):
            motion.by_gain[r, s, u] = slopes[u]
        for k in range(len(slopes) - count):
            kept = motion.velocity[r, s, k] * _MOMENTUM
            motion.velocity[r, s, k] = kept + slopes[count + k] * (1 - _MOMENTUM)
            variable = batch.variables[r, s, 0, k] + step * motion.velocity[r, s, k]
            motion.variables[r, s, k] = max(variable, 0.0) if k <= noma else variable


@kernel
def _lay_out(gains: Floats, variables: Floats, shift: float, stretch: float, batch: Batch) -> None:
    """Each start gets itself, a shift of each gain and variable, and two within the limits."""
    rounds, starts, candidates, count = batch.gains.shape
    factor = math.exp(shift)
    for r, s in np.ndindex(rounds, starts):
        for g in range(candidates):
            for u in range(count):
                batch.gains[r, s, g, u] = gains[r, s, u]
            scale = stretch if g == candidates - 1 else 1.0
            for k in range(count + 1):
                batch.variables[r, s, g, k] = variables[r, s, k] * scale
        for u in range(count):
            batch.gains[r, s, 1 + u, u] *= factor
        for k in range(candidates - 3 - count):
            batch.variables[r, s, 1 + count + k, k] += shift


class Ascended(NamedTuple):
    best: Best
    surfaces: Complexes | None  # [R, S, 2, M + 1], if they moved


def _first_variables(evaluator: Evaluator, gains: Floats, noma: int) -> Floats:
    """[R, S, U + 1] small ones, but in every other start one rate or the level takes all it can.

    An objective that is not concave may have an optimum in each such corner.
    """
    rounds, starts, count = gains.shape
    variables = np.zeros((rounds, starts, count + 1))
    drawn = np.random.default_rng(0).random((starts, noma + 1))
    variables[..., : noma + 1] = _FIRST_VARIABLES * drawn**2
    greedy = np.arange(1, starts, 2)
    variables[:, greedy, greedy // 2 % (noma + 1)] += _GREED
    _lay_out(gains, variables, 0.0, 1.0, evaluator.batch)
    evaluator.evaluate()
    variables[:, greedy] = evaluator.batch.variables[:, greedy, -1]
    return variables


def ascend(problem: Problem, ascent: Ascent | None, gains: Floats, steps: int) -> Ascended:
    """Without an ascent only the variables move, at these gains [R, S, U]."""
    constants = problem.constants
    rounds, starts, count = gains.shape
    moving = 0 if len(constants.fixed_power) else count + 1
    for_slopes = [UNBOUNDED] + [SAME_ARRIVALS] * count + [UNBOUNDED] * moving
    evaluator = Evaluator(problem, np.array([*for_slopes, RETRACTED, RETRACTED]))
    noma = len(constants.targets)
    variables = _first_variables(evaluator, gains, noma)
    motion = _Motion(
        variables=variables,
        velocity=np.zeros(variables.shape),
        multipliers=np.zeros((rounds, starts, 2 * count)),
        scale=np.zeros((rounds, starts)),
        by_gain=np.zeros(gains.shape),
    )
    kept = ascent.surfaces.copy() if ascent else np.zeros(0)
    for step in range(steps + 1):
        progress = step / steps
        # The shifts go up and down in turn, so that a kink is seen from both sides.
        shift = _FIRST_SHIFT * (_LAST_SHIFT / _FIRST_SHIFT) ** progress
        shift *= (-1) ** step
        _lay_out(gains, variables, shift, _STRETCH, evaluator.batch)
        competes = progress >= _FIRST_KEPT and (ascent is None or ascent.playable)
        evaluator.evaluate(None if competes else len(for_slopes))
        if competes:
            evaluator.keep_best()
            if ascent:
                winners = evaluator.best.winners.reshape(rounds, -1, 1, 1, 1, WIDTH)
                np.copyto(kept, ascent.surfaces, where=winners >= 0)
        if step < steps:
            _step(evaluator.batch, noma, shift, progress, motion)
            if ascent:
                ascent.step(motion.by_gain)
    surfaces = ascent.coefficients(kept) if ascent else None
    return Ascended(evaluator.best, surfaces)
