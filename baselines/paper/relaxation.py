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
from baselines.paper.power import SolverError
from star_env.plumbing.arrays import Floats

_FIRST_PENALTY, _PENALTY_GROWTH, _MOST_SOLVES = 1.0, 3.0, 4
_DECIDED = 0.01  # β(1 - β) below this counts as a mode.


@dataclass(frozen=True)
class GainProgram:
    """Minimise cost·y subject to rows·y ≤ limits, where y is the U gains and then extras ≥ 0."""

    cost: Floats
    rows: Floats
    limits: Floats


def relax(
    lifting: Lifting, program: GainProgram, notes: list[str], accuracy: float = 1e-3
) -> Iterator[tuple[Floats, Floats]]:
    """Yield the packed matrices and y: first without the penalty χ·Σβ(1 - β), then as χ grows.

    Each solve linearises the penalty at the last solution, and starts from it. The gains that
    matter must be of order 1.
    """
    (users, packed), free = lifting.gains.shape, len(program.cost)
    inequalities = np.vstack([program.rows, -np.eye(free)[users:]])
    blocks: list[list[Any]] = [
        [lifting.gains, -np.eye(users, free)],
        [lifting.units, None],
        [None, inequalities],
        [-sparse.eye_array(packed), None],
    ]
    data = {
        "A": sparse.block_array(
            [[None if part is None else sparse.coo_array(part) for part in row] for row in blocks],
            format="csc",
        ),
        "b": np.concatenate(
            [
                np.zeros(users),
                np.ones(len(lifting.units)),
                program.limits,
                np.zeros(free - users + packed),
            ]
        ),
        "c": np.append(np.zeros(packed), program.cost),
    }
    cone = {"z": users + len(lifting.units), "l": len(inequalities), **lifting.cone}
    solver = scs.SCS(
        data, cone, eps_abs=accuracy, eps_rel=accuracy, max_iters=round(5 / accuracy), verbose=False
    )
    for solve in range(_MOST_SOLVES):
        solution = _checked(solver, notes)
        yield solution[:packed], solution[packed:]
        signs = lifting.modes @ solution[:packed]
        if (1 - signs**2).max(initial=0) < 4 * _DECIDED:
            return
        penalty = _FIRST_PENALTY * _PENALTY_GROWTH**solve / len(signs)
        solver.update(c=np.append(-penalty / 2 * signs @ lifting.modes, program.cost))


def _checked(solver: scs.SCS, notes: list[str]) -> Floats:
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
    raise SolverError(f"{notes[-1]} So did a cold restart. Try solver='fast'.")
