"""Cyclic coordinate descent, which minimises cost · (1 + strictness · violation).

Each element in turn is taken out of h̄, and put back with its best entry of the codebook. The
sweeps go from a smooth score with a low strictness to the true score with a high one.
"""

import numpy as np

from star_env.controls.search.codebook import HUGE, LANES, Codebook
from star_env.controls.search.scores import END, MET, SCORE, VIOLATION, Goal, score_block
from star_env.physics.surface import squared
from star_env.plumbing.arrays import Bools, Complexes, Floats, Ints
from star_env.plumbing.jit import vector_kernel

_F = np.float32


@vector_kernel
def put_in(
    links: Complexes, sides: Bools, entries: Complexes, m: int, entry: int, combined: Complexes
) -> None:
    """Add element m's paths, under one entry of the codebook, to h̄ [U, A]."""
    for u in range(len(combined)):
        for a in range(combined.shape[1]):
            combined[u, a] += links[u, a, m] * entries[int(sides[u]), entry]


@vector_kernel
def take_out(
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
        cross = 0j
        size = others = 0.0
        now = 1e-9
        for a in range(combined.shape[1]):
            link = links[u, a, m]
            without = combined[u, a] - link * held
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
def _least_lane(work: Floats, barred: Floats, m: int, block: int, to_beat: _F) -> tuple[int, _F]:
    """The block's best entry that element m may take, or -1 if none beats the given score."""
    least, lane = to_beat, -1
    for c in range(LANES):
        score = work[SCORE + c] + barred[m, block * LANES + c]
        lane = c if score < least else lane
        least = min(score, least)
    return lane, least


@vector_kernel
def sweep_elements(
    links: Complexes, sides: Bools, book: Codebook, goal: Goal, schedule: Floats, choice: Ints
) -> tuple[float, bool]:
    """Sweep until no element moves. Returns the score, and whether no constraint is violated."""
    entries, parts, barred = book
    elements = len(choice)
    combined = links[:, :, elements].copy()
    for m in range(elements):
        put_in(links, sides, entries, m, choice[m], combined)
    terms = np.empty((len(sides), 4), _F)
    work = np.empty(END, _F)
    best = violation = _F(0)

    for softness, strictness, sweeps, share in schedule:
        unmoved = 0
        m = -1
        for _ in range(int(sweeps) * elements):
            m = m + 1 if m + 1 < elements else 0
            scale = take_out(links, sides, entries, m, choice[m], goal.need, combined, terms)
            best, winner = HUGE + HUGE, choice[m]
            for block in range(int(np.ceil(len(parts) * share))):
                score_block(
                    work, terms, sides, parts, block, goal, scale, _F(softness), _F(strictness)
                )
                lane, best = _least_lane(work, barred, m, block, best)
                if lane >= 0:
                    winner, violation = block * LANES + lane, work[VIOLATION + lane]
            put_in(links, sides, entries, m, winner, combined)
            unmoved = unmoved + 1 if winner == choice[m] else 1
            choice[m] = winner
            if unmoved >= elements:
                break
    return float(best), bool(violation < MET)
