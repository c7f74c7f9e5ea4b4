"""Element-wise search for a surface that meets the decoding order at a high level.

Each element in turn takes the best entry of its protocol's codebook. All entries are scored at
once in float32, which is what makes it fast. `control="power"` runs this search, so a change to
its results changes that environment.
"""

from typing import NamedTuple

import numpy as np

from star_env.physics.surface import squared
from star_env.plumbing.arrays import Bools, Complexes, Floats, Ints
from star_env.plumbing.jit import kernel, vector_kernel
from star_env.plumbing.streams import open_stream, uniform

LANES = 32
"""Codebooks are padded to a multiple of this, so that the inner loops have a fixed length."""

_F = np.float32
_ZERO, _ONE, _TWO, _TINY, _HUGE = _F(0), _F(1), _F(2), _F(1e-9), _F(1e30)
_SLACK = 1.004  # The hinge starts this far inside a constraint, so that it is really met.
_MET = _SLACK - 1.0005  # A smaller violation is still within the slack, with room for rounding.
_LOAD_RANGE = _F(0.01), _F(100)  # A load's 16th power must fit a float32.
_ADDED_VIOLATION = _F(0.001)  # About the cost of a good round at fixed powers.

_AFRESH_EVERY = 4  # Kicks stay near one optimum, so every fourth attempt starts anew.
_KICKED_SHARE = 0.3  # Enough elements to leave an optimum, and few enough to keep its merits.
_SAME_SCORE = 0.01  # Scores this close count as one surface found again.
_CONVINCING_REPEATS = 6  # Finding the same violating surface this often ends the rescue.

# Rows: share of the mean in the soft maximum, weight of violations, most sweeps, share of the
# codebook. Soft stages come first, because a search on the true maximum stalls at its kinks.
_FROM_SCRATCH = np.array(
    [[1.0, 0.15, 1, 0.5], [0.3, 0.5, 2, 0.5], [0.0, 1.5, 2, 0.5], [0.0, 30.0, 4, 1.0]]
)
_AFTER_KICK = np.array([[0.3, 0.4, 1, 0.5], [0.0, 1.5, 2, 0.5], [0.0, 30.0, 3, 1.0]])

# Where each row of LANES numbers starts in the scratch array.
_PEAK, _MEAN, _SPEND, _NEXT, _VIOLATION, _AMPLITUDE, _LATER, _RECEIVED, _GAIN, _SCORE, _END = range(
    0, 11 * LANES, LANES
)


class Codebook(NamedTuple):
    """The settings that an element may take. The first half is a coarser codebook."""

    entries: Complexes  # [2, C]
    parts: Floats  # [C / LANES, 2, 3 · LANES]: real part, imaginary part, squared size
    barred: Floats  # [M, C], huge where the element may not take the entry, else 0


class Goal(NamedTuple):
    """What a surface is judged by, besides the order. Gains are SNRs per watt.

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


def make_codebook(entries: Complexes, elements: int, reflects: Bools | None = None) -> Codebook:
    """`reflects` [M] holds each element to one side."""
    count = entries.shape[1]
    order = np.argsort(np.arange(count) % 2, kind="stable")
    entries = np.ascontiguousarray(entries[:, np.resize(order, -(-count // LANES) * LANES)])
    parts = np.stack([entries.real, entries.imag, np.abs(entries) ** 2], axis=1)
    blocks = parts.reshape(2, 3, -1, LANES).transpose(2, 0, 1, 3).reshape(-1, 2, 3 * LANES)
    barred = np.zeros((elements, entries.shape[1]), _F)
    if reflects is not None:
        barred[(entries[1] != 0) != reflects[:, None]] = 2 * _HUGE
    return Codebook(entries, np.ascontiguousarray(blocks, _F), barred)


@vector_kernel
def _add_user(work: Floats, need: _F, price: _F, margin: _F, is_noma: bool) -> None:
    """Users come last to first, so _NEXT holds the gain that this one must exceed."""
    ordered, kept = (_ONE, _ZERO) if is_noma else (_ZERO, _ONE)
    for c in range(LANES):
        gain, following = work[_GAIN + c], work[_NEXT + c]
        inverse = _ONE / gain
        work[_VIOLATION + c] += ordered * max(margin * following * inverse - _ONE, _ZERO)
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
        work[_VIOLATION + c] += ordered * max(short, _ZERO)
        work[_AMPLITUDE + c] += summed * np.sqrt(snr)
        work[_RECEIVED + c] += summed * snr
        work[_LATER + c] += snr


@vector_kernel
def _score_free(
    work: Floats, users: _F, scale: _F, softness: _F, strictness: _F, worst: _F
) -> None:
    """`load` is 1/S at peak power, through a 16-norm in place of the maximum."""
    for c in range(LANES):
        peak, mean = np.sqrt(np.sqrt(np.sqrt(np.sqrt(work[_PEAK + c])))), work[_MEAN + c] / users
        load = scale * ((_ONE - softness) * max(peak, mean) + softness * mean)
        spend = work[_SPEND + c]
        chosen = max(load, min(np.sqrt(spend), worst))
        cost = chosen + spend / chosen + max(load - worst, _ZERO)
        work[_SCORE + c] = min(cost * (_ONE + strictness * work[_VIOLATION + c]), _HUGE)


@vector_kernel
def _score_fixed(work: Floats, airfl: _F, share: _F, strictness: _F, least_level: _F) -> None:
    """`error` is K·mse. Violations also add, or strong AirFL users would outweigh broken rates."""
    allowed = _ONE / (airfl * least_level + _ONE) / _F(_SLACK)
    for c in range(LANES):
        received, amplitude = work[_RECEIVED + c] + _ONE, work[_AMPLITUDE + c]
        error = max(_ONE - amplitude * amplitude / (airfl * received), _ZERO)
        violation = work[_VIOLATION + c] + max(np.sqrt(error / allowed) - _ONE, _ZERO)
        cost = (_ONE - share) / received + share * error + _ADDED_VIOLATION * violation
        work[_VIOLATION + c] = violation
        work[_SCORE + c] = min(cost * (_ONE + strictness * violation), _HUGE)


@vector_kernel
def _put_in(
    links: Complexes, sides: Bools, entries: Complexes, m: int, entry: int, combined: Complexes
) -> None:
    """Add element m's paths, under one entry of the codebook, to h̄ [U, A]."""
    for u in range(len(combined)):
        for a in range(combined.shape[1]):
            combined[u, a] += links[u, a, m] * entries[int(sides[u]), entry]


@vector_kernel
def _take_out(
    links: Complexes,
    sides: Bools,
    entries: Complexes,
    m: int,
    entry: int,
    need: Floats,
    combined: Complexes,
    terms: Floats,
) -> _F:
    """Take element m's paths out of h̄, and fill in what its setting q would do to each gain.

    gain[u] = terms[u]·(Re q, Im q, |q|², 1). Returns the present worst load, as a scale.
    """
    scale = _F(1e-20)
    for u in range(len(combined)):
        held = entries[int(sides[u]), entry]
        cross, size, others, now = 0j, 0.0, 0.0, 1e-9
        for a in range(combined.shape[1]):
            link, without = links[u, a, m], combined[u, a] - links[u, a, m] * held
            now += squared(combined[u, a])
            combined[u, a] = without
            cross += without.conjugate() * link
            size += squared(link)
            others += squared(without)
        terms[u, 0], terms[u, 1] = 2 * cross.real, -2 * cross.imag
        terms[u, 2], terms[u, 3] = size, others
        scale = max(scale, _F(need[u]) / _F(now))
    return scale


@vector_kernel
def _fill_gains(work: Floats, terms: Floats, u: int, parts: Floats, block: int, side: int) -> None:
    """User u's gain under each entry of a block."""
    real, imaginary, own, other = terms[u, 0], terms[u, 1], terms[u, 2], terms[u, 3]
    for c in range(LANES):
        gain = real * parts[block, side, c] + imaginary * parts[block, side, LANES + c]
        work[_GAIN + c] = max(gain + own * parts[block, side, 2 * LANES + c] + other, _TINY)


@vector_kernel
def _least_lane(work: Floats, barred: Floats, m: int, block: int, to_beat: _F) -> tuple[int, _F]:
    """The block's best entry that element m may take, or -1 if none beats the given score."""
    least, lane = to_beat, -1
    for c in range(LANES):
        score = work[_SCORE + c] + barred[m, block * LANES + c]
        lane = c if score < least else lane
        least = min(score, least)
    return lane, least


@vector_kernel
def _score_block(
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
    count, margin = len(sides), _F(order_margin * _SLACK)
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


@vector_kernel
def _descend(
    links: Complexes, sides: Bools, book: Codebook, goal: Goal, schedule: Floats, choice: Ints
) -> tuple[float, bool]:
    """Sweep until no element moves. Returns the score, and whether no constraint is violated."""
    entries, parts, barred = book
    elements, need = len(choice), goal.need
    combined = links[:, :, elements].copy()
    for m in range(elements):
        _put_in(links, sides, entries, m, choice[m], combined)
    terms, work = np.empty((len(sides), 4), _F), np.empty(_END, _F)
    best, violation = _ZERO, _ZERO

    for softness, strictness, sweeps, share in schedule:
        unmoved, m = 0, -1
        for _ in range(int(sweeps) * elements):
            m = m + 1 if m + 1 < elements else 0
            scale = _take_out(links, sides, entries, m, choice[m], need, combined, terms)
            best, winner = _TWO * _HUGE, choice[m]
            for block in range(int(np.ceil(len(parts) * share))):
                _score_block(
                    work, terms, sides, parts, block, goal, scale, _F(softness), _F(strictness)
                )
                lane, best = _least_lane(work, barred, m, block, best)
                if lane >= 0:
                    winner, violation = block * LANES + lane, work[_VIOLATION + lane]
            _put_in(links, sides, entries, m, winner, combined)
            unmoved = unmoved + 1 if winner == choice[m] else 1
            choice[m] = winner
            if unmoved >= elements:
                break
    return float(best), bool(violation < _MET)


@kernel
def search_surface(
    links: Complexes,
    sides: Bools,
    book: Codebook,
    goal: Goal,
    kicks: int,
    rescues: int,
    warm: bool,
    choice: Ints,
) -> None:
    """Write each element's codebook index into `choice` [M], for links [U, A, M + 1].

    After the first descent, the best surface so far is kicked (some elements are set at random)
    and descends again: `kicks` times, and up to `rescues` more while it violates a constraint.
    A warm search starts from `choice`. The result depends on the arguments alone.
    """
    elements, size = book.barred.shape
    if elements == 0:
        return
    stream = open_stream(0, 0, kicks)
    best, met, repeats = np.inf, False, 0
    trial = choice.copy()
    for attempt in range(1 + kicks + rescues):
        if attempt > kicks and (met or repeats >= _CONVINCING_REPEATS):
            break
        afresh = attempt % _AFRESH_EVERY == 0 and not (warm and attempt == 0)
        for m in range(elements):
            chance, stream = uniform(stream)
            pick, stream = uniform(stream)
            kicked = afresh or (attempt > 0 and chance < _KICKED_SHARE)
            trial[m] = int(pick * size) if kicked else choice[m]
        schedule = _FROM_SCRATCH if afresh else _AFTER_KICK if attempt else _AFTER_KICK[2:]
        score, trial_met = _descend(links, sides, book, goal, schedule, trial)
        again = abs(score - best) < _SAME_SCORE * score
        repeats = repeats + 1 if again else repeats * (score > best)
        if (trial_met and not met) or (trial_met == met and score < best):
            best, met = score, trial_met
            for m in range(elements):
                choice[m] = trial[m]
