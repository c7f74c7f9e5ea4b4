"""One round's semidefinite relaxation, with the penalty that drives modes to 0 or 1.

The problem goes straight to SCS, whose complex cone is half the size of the real one that a
modelling layer would build.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scs
from scipy import sparse

from baselines.paper.lifting import Lifting
from star_env.plumbing.arrays import Floats

_FIRST_PENALTY, _PENALTY_GROWTH, _MOST_SOLVES = 1.0, 3.0, 4
_DECIDED = 0.01  # β(1 - β) below this counts as a mode. It is the paper's ε_c.
_ACCURACY = 1e-3
# The paper names these, and gives no values. Past the last, the penalty outweighs all else.
_EPSILON_P, _L_2, _RHO, _MOST_PENALTY = 1e-2, 5, 10.0, 1e4


@dataclass(frozen=True)
class GainProgram:
    """Minimise cost·y subject to rows·y ≤ limits, where y is the U gains and then extras ≥ 0."""

    cost: Floats
    rows: Floats
    limits: Floats


def _solver(lifting: Lifting, program: GainProgram, accuracy: float) -> scs.SCS:
    """The gains that matter must be of order 1."""
    (users, packed), free = lifting.gains.shape, len(program.cost)
    inequalities = np.vstack([program.rows, -np.eye(free)[users:]])
    blocks: list[list[Any]] = [
        [lifting.gains, -np.eye(users, free)],
        [lifting.units, None],
        [None, inequalities],
        [-sparse.eye_array(packed), None],
    ]
    parts = [[None if part is None else sparse.coo_array(part) for part in row] for row in blocks]
    equalities = np.append(np.zeros(users), np.ones(len(lifting.units)))
    data = {
        "A": sparse.block_array(parts, format="csc"),
        "b": np.concatenate([equalities, program.limits, np.zeros(free - users + packed)]),
        "c": np.append(np.zeros(packed), program.cost),
    }
    cone = {"z": len(equalities), "l": len(inequalities), **lifting.cone}
    return scs.SCS(
        data, cone, eps_abs=accuracy, eps_rel=accuracy, max_iters=round(5 / accuracy), verbose=False
    )


def _penalise(
    solver: scs.SCS, lifting: Lifting, program: GainProgram, signs: Floats, penalty: float
) -> None:
    """Add χ·Σβ(1 - β) to the cost, linearised at signs = 2β - 1."""
    solver.update(c=np.append(-penalty / 2 * signs @ lifting.modes, program.cost))


def _decided(signs: Floats) -> bool:
    return bool((1 - signs**2).max(initial=0) < 4 * _DECIDED)


def relax(
    lifting: Lifting, program: GainProgram, notes: list[str], accuracy: float = _ACCURACY
) -> Iterator[tuple[Floats, Floats]]:
    """Yield the packed matrices and y: first without the penalty, then once for each χ.

    Each solve starts from the last. Nothing more comes once a solve has failed.
    """
    solver, packed = _solver(lifting, program, accuracy), lifting.gains.shape[1]
    for solve in range(_MOST_SOLVES):
        if (solution := _solution(solver, notes)) is None:
            return
        yield solution[:packed], solution[packed:]
        if _decided(signs := lifting.modes @ solution[:packed]):
            return
        penalty = _FIRST_PENALTY * _PENALTY_GROWTH**solve / len(signs)
        _penalise(solver, lifting, program, signs, penalty)


def relax_as_printed(
    lifting: Lifting, program: GainProgram, notes: list[str]
) -> Iterator[tuple[Floats, Floats]]:
    """Algorithm 2's two loops, from β = 1/2. Yields only the converged solution."""
    solver, packed = _solver(lifting, program, _ACCURACY), lifting.gains.shape[1]
    signs = np.zeros(len(lifting.modes))
    penalty = _FIRST_PENALTY / max(len(signs), 1)
    while True:
        before = np.inf
        for _ in range(_L_2 if len(signs) else 1):
            _penalise(solver, lifting, program, signs, penalty)
            if (found := _solution(solver, notes)) is None:
                return
            solution = found
            new = lifting.modes @ solution[:packed]
            indecision = np.sum(1 + signs**2 - 2 * signs * new)  # 4·Σβ(1 - β), linearised
            value = program.cost @ solution[packed:] + penalty * indecision / 4
            signs, change, before = new, abs(value - before), value
            if change <= _EPSILON_P * max(abs(value), 1):
                break
        penalty *= _RHO
        if _decided(signs) or penalty > _MOST_PENALTY:
            break
    if not _decided(signs):
        notes.append("Algorithm 2: some modes were undecided at the largest penalty.")
    yield solution[:packed], solution[packed:]


def _solution(solver: scs.SCS, notes: list[str]) -> Floats | None:
    """The solution, if a warm or else a cold start finds one."""
    for warm in (True, False):
        result = solver.solve(warm_start=warm)
        status = result["info"]["status_val"]
        if status == scs.SIGINT:
            raise KeyboardInterrupt
        if status != scs.SOLVED:
            notes.append(f"Algorithm 2: SCS ended with '{result['info']['status']}'.")
        if status in (scs.SOLVED, scs.SOLVED_INACCURATE):
            solution: Floats = result["x"]
            return solution
    return None
