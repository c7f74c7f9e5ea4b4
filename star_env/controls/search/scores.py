"""The search's score of a surface, for a block of one element's settings at once."""

from typing import NamedTuple

import numpy as np

from star_env.controls.search.codebook import HUGE, LANES
from star_env.plumbing.arrays import Bools, Floats
from star_env.plumbing.jit import vector_kernel

_F = np.float32
_ZERO, _ONE, _TINY = _F(0), _F(1), _F(1e-9)
_SLACK = 1.004  # The hinge starts this far inside a constraint, so that it is really met.
MET = _SLACK - 1.0005  # A smaller violation is still within the slack, with room for rounding.
_LOAD_RANGE = _F(0.01), _F(100)  # A load's 16th power must fit a float32.
_ADDED_VIOLATION = _F(0.001)  # About the cost of a good round at fixed powers.

# Where each row of LANES numbers starts in the scratch array.
_PEAK, _MEAN, _SPEND, _NEXT, VIOLATION, _AMPLITUDE, _LATER, _RECEIVED, _GAIN, SCORE, END = range(
    0, 11 * LANES, LANES
)


class Goal(NamedTuple):
    """The objective of a search, besides the decoding order. Gains are SNRs per watt.

    With free powers, user u affords the level gain[u] / need[u], and the cost is the least
    1/S + S·Σ price[u]/gain[u] of any level S that all afford. With fixed powers, `need` has the
    SINR targets, and the cost mixes the inverse of the AirFL users' total SNR with their
    aggregation error, whose share is price[0].
    """

    noma: int
    need: Floats  # [U]
    price: Floats  # [U]
    power: Floats  # [U] fixed powers, or [0]
    least_level: float
    order_margin: float


@vector_kernel
def _add_user(work: Floats, need: _F, price: _F, margin: _F, is_noma: bool) -> None:
    """Users come last to first, so _NEXT holds the gain that this one must exceed."""
    ordered, kept = (_ONE, _ZERO) if is_noma else (_ZERO, _ONE)
    for c in range(LANES):
        gain, following = work[_GAIN + c], work[_NEXT + c]
        inverse = _ONE / gain
        work[VIOLATION + c] += ordered * max(margin * following * inverse - _ONE, _ZERO)
        work[_NEXT + c] = max(gain, kept * following)
        work[_SPEND + c] += price * inverse
        load = need * inverse
        work[_MEAN + c] += load
        load = min(max(load, _LOAD_RANGE[0]), _LOAD_RANGE[1])
        load *= load
        load *= load
        load *= load
        work[_PEAK + c] += load * load


@vector_kernel
def _add_fixed_user(work: Floats, power: _F, target: _F, is_noma: bool) -> None:
    ordered, summed = (_ONE, _ZERO) if is_noma else (_ZERO, _ONE)
    for c in range(LANES):
        snr = power * work[_GAIN + c]
        short = target * (work[_LATER + c] + _ONE) / snr - _ONE
        work[VIOLATION + c] += ordered * max(short, _ZERO)
        work[_AMPLITUDE + c] += summed * np.sqrt(snr)
        work[_RECEIVED + c] += summed * snr
        work[_LATER + c] += snr


@vector_kernel
def _score_free(
    work: Floats, users: _F, scale: _F, softness: _F, strictness: _F, worst: _F
) -> None:
    """`load` is 1/S at peak power, through a 16-norm in place of the maximum."""
    for c in range(LANES):
        peak = np.sqrt(np.sqrt(np.sqrt(np.sqrt(work[_PEAK + c]))))
        mean = work[_MEAN + c] / users
        load = scale * ((_ONE - softness) * max(peak, mean) + softness * mean)
        spend = work[_SPEND + c]
        chosen = max(load, min(np.sqrt(spend), worst))
        cost = chosen + spend / chosen + max(load - worst, _ZERO)
        work[SCORE + c] = min(cost * (_ONE + strictness * work[VIOLATION + c]), HUGE)


@vector_kernel
def _score_fixed(work: Floats, airfl: _F, share: _F, strictness: _F, least_level: _F) -> None:
    """`error` is K·mse. Violations also add, or strong AirFL users would outweigh broken rates."""
    allowed = _ONE / (airfl * least_level + _ONE) / _F(_SLACK)
    whole, divisor = min(airfl, _ONE), max(airfl, _ONE)  # Without AirFL users, the error is 0.
    for c in range(LANES):
        received, amplitude = work[_RECEIVED + c] + _ONE, work[_AMPLITUDE + c]
        error = max(whole - amplitude * amplitude / (divisor * received), _ZERO)
        violation = work[VIOLATION + c] + max(np.sqrt(error / allowed) - _ONE, _ZERO)
        cost = (_ONE - share) / received + share * error + _ADDED_VIOLATION * violation
        work[VIOLATION + c] = violation
        work[SCORE + c] = min(cost * (_ONE + strictness * violation), HUGE)


@vector_kernel
def _fill_gains(work: Floats, terms: Floats, u: int, parts: Floats, block: int, side: int) -> None:
    """User u's gain under each entry of a block."""
    real, imaginary, own, other = terms[u, 0], terms[u, 1], terms[u, 2], terms[u, 3]
    for c in range(LANES):
        gain = real * parts[block, side, c] + imaginary * parts[block, side, LANES + c]
        work[_GAIN + c] = max(gain + own * parts[block, side, 2 * LANES + c] + other, _TINY)


@vector_kernel
def score_block(
    work: Floats,
    terms: Floats,
    sides: Bools,
    parts: Floats,
    block: int,
    goal: Goal,
    scale: _F,
    softness: _F,
    strictness: _F,
) -> None:
    """Score the LANES entries of one block of the codebook."""
    noma, need, price, power, least_level, order_margin = goal
    count = len(sides)
    margin = _F(order_margin * _SLACK)
    for i in range(_GAIN):
        work[i] = 0
    for u in range(count - 1, -1, -1):
        _fill_gains(work, terms, u, parts, block, int(sides[u]))
        _add_user(work, _F(need[u]) / scale, _F(price[u]), margin, u < noma)
        if len(power):
            _add_fixed_user(work, _F(power[u]), _F(need[u] * _SLACK), u < noma)
    if len(power):
        _score_fixed(work, _F(count - noma), _F(price[0]), strictness, _F(least_level))
    else:
        _score_free(work, _F(count), scale, softness, strictness, _F(1 / least_level))
