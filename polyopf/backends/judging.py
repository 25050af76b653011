"""Measure a solver's answer from its `y` and `z` alone, whatever status it claims.

The six errors of a solution are those of the seventh DIMACS challenge (Mittelmann, 2003).
"""

import numpy as np

from polyopf.conic import Cones, ConicProgram
from polyopf.model.ragged import offsets, triangles

DIMACS_NAMES = (
    "the residual of A'z = c",
    "z's distance outside the cone",
    "the residual of the equalities",
    "A y + b's distance outside the cone",
    "the gap between the two values",
    "the product of the slack and z",
)
"""What each of the six errors measures."""


def dimacs_errors(program: ConicProgram, y: np.ndarray, z: np.ndarray) -> list[float]:
    """The six relative errors, in the order of `DIMACS_NAMES`. The last two have a sign.

    The slack is `A y + b`, with zeros in the rows of equalities.
    """
    cones = program.cones
    slack = program.A @ y + program.b
    costs = 1 + np.abs(program.c).max(initial=0)
    constants = 1 + largest_entry(program.b, cones)
    primal_value = program.offset + program.c @ y
    dual_value = program.offset - program.b @ z
    values = 1 + abs(primal_value) + abs(dual_value)
    errors = (
        np.linalg.norm(program.A.T @ z - program.c) / costs,
        cone_violation(z, cones) / costs,
        np.linalg.norm(slack[: cones.zero]) / constants,
        cone_violation(slack, cones) / constants,
        (primal_value - dual_value) / values,
        slack[cones.zero :] @ z[cones.zero :] / values,
    )
    return [np.inf if np.isnan(error) else float(error) for error in errors]


def infeasibility_error(program: ConicProgram, z: np.ndarray) -> float:
    """How far `z` is from a proof that no point is feasible: in the cone, `A'z = 0`, `b'z < 0`.

    It does not change when `z`, `A` or `b` is scaled, and is infinite unless `b'z < 0`.
    """
    z = z / (np.abs(z).max(initial=0) or 1)
    residual = np.linalg.norm(program.A.T @ z) / _largest_coefficient(program)
    miss = max(residual, cone_violation(z, program.cones))
    return _relative(miss * largest_entry(program.b, program.cones), -program.b @ z)


def unboundedness_error(program: ConicProgram, y: np.ndarray) -> float:
    """How far `y` is from a proof that there is no lower bound: `A y` in the cone, `c'y < 0`.

    It does not change when `y`, `A` or `c` is scaled, and is infinite unless `c'y < 0`.
    """
    y = y / (np.abs(y).max(initial=0) or 1)
    rows = program.A @ y / _largest_coefficient(program)
    miss = max(np.linalg.norm(rows[: program.cones.zero]), cone_violation(rows, program.cones))
    return _relative(miss * np.abs(program.c).max(initial=0), -program.c @ y)


def cone_violation(rows: np.ndarray, cones: Cones) -> float:
    """Minus the least eigenvalue of the rows in any cone but the zero cone; 0 inside them."""
    if not np.isfinite(rows).all():
        return np.inf
    scalars = cones.zero + cones.nonnegative
    worst = -rows[cones.zero : scalars].min(initial=0)
    heads = scalars + offsets(np.array(cones.second_order, int))
    if cones.second_order:
        squares = rows[: heads[-1]] ** 2
        squares[heads[:-1]] = 0
        worst = max(worst, (np.sqrt(np.add.reduceat(squares, heads[:-1])) - rows[heads[:-1]]).max())
    sides = np.array(cones.semidefinite, int)
    starts = heads[-1] + offsets(sides * (sides + 1) // 2)[:-1]
    for side in set(cones.semidefinite):
        i, j = np.tril_indices(side)
        entries = rows[starts[sides == side, None] + np.arange(len(i))]
        matrices = np.zeros((len(entries), side, side))
        matrices[:, i, j] = entries * np.where(i == j, 1, np.sqrt(0.5))
        worst = max(worst, -np.linalg.eigvalsh(matrices).min())
    return float(worst) + 0.0  # no negative zero


def largest_entry(rows: np.ndarray, cones: Cones) -> float:
    """The largest magnitude in the rows, with a matrix's entries as they are in the matrix."""
    _, i, j = triangles(np.array(cones.semidefinite, int))
    weights = np.append(np.ones(len(rows) - len(i)), np.where(i == j, 1, np.sqrt(0.5)))
    return float(np.abs(rows * weights).max(initial=0))


def _largest_coefficient(program: ConicProgram) -> float:
    return float(np.abs(program.A.data).max(initial=0)) or 1.0


def _relative(miss: float, descent: float) -> float:
    return float(miss / descent) if descent > 0 and np.isfinite(miss) else np.inf
