"""Move a point onto its equations and just inside its inequalities, in floating point."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from polyopf.proofs.existence.least_squares import LeastSquares
from polyopf.proofs.existence.linearization import Functions
from polyopf.proofs.existence.system import Key

_MAX_STEPS = 12
_MAX_EXCHANGES = 30
_MAX_STEP = 0.1  # of a variable's size: the linearization says nothing further away


@dataclass(frozen=True, eq=False)
class Projection:
    """A `point`, and the rows that it could not be moved onto or inside: `unmet`.

    `dependent` are those among the equations and the unmet rows whose gradients are dependent.
    """

    point: np.ndarray
    unmet: set[Key]
    dependent: set[Key]


def project(functions: Functions, point: np.ndarray, margin: float) -> Projection:
    """Take Newton steps until the equations hold, and the inequalities do by about a `margin`.

    That is a distance from the boundary, in the scales of the variables.
    """
    for remaining in reversed(range(_MAX_STEPS)):
        linear = functions.at(point)
        margins = np.maximum(margin * linear.lengths, linear.noise)
        is_equation = linear.is_equation
        missed = np.where(is_equation, 0, margins) - linear.values
        is_unmet = np.where(is_equation, 8 * np.abs(missed), 2 * missed) >= margins
        if not (is_unmet.any() and remaining):
            break
        step = _shortest_step(linear.gradients, missed, margins, is_equation)
        if not 0 < np.abs(step).max() <= _MAX_STEP:
            break
        step *= linear.scales
        point = point + step[::2] + 1j * step[1::2]
    return Projection(point, linear.rows(is_unmet), linear.dependent(is_equation | is_unmet))


def _shortest_step(
    gradients: sparse.csr_array, missed: np.ndarray, margins: np.ndarray, is_equation: np.ndarray
) -> np.ndarray:
    """The shortest step that changes each equation by `missed`, and the others by at least that.

    This is a primal-dual active set method. Lest it cycle, rows only enter in its second half.
    """
    is_active = is_equation | (missed > -margins)
    for exchange in range(_MAX_EXCHANGES):
        active = np.flatnonzero(is_active)
        step, multipliers = LeastSquares(gradients[active]).solve(missed[active])
        is_next = is_equation | (missed - gradients @ step > margins / 4)
        is_next[active] |= (multipliers >= 0) | (exchange > _MAX_EXCHANGES // 2)
        if (is_next == is_active).all():
            break
        is_active = is_next
    return step
