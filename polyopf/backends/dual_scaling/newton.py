"""Newton directions toward the central path, by preconditioned conjugate gradients.

The moments are `W = v v^H + mu Z`, where `Z` is the inverse of the Lagrangian's shifted matrix. The
preconditioner has the exact response of the mean `v` to the multipliers, as a local solver would.
Of the covariance's response it has only the diagonal.
"""

from typing import NamedTuple

import numpy as np

from polyopf.backends.dual_scaling.mean import MeanSystem
from polyopf.backends.dual_scaling.program import Iterate, Program

# More conjugate directions than this lengthen the steps by less than they cost.
_MAX_DIRECTIONS = 8
_RESIDUAL = 0.25  # its preconditioned square, in units of mu, at which they end
_DIAGONAL_SHARE = 0.5  # of the covariance's response
# An equality adds at most this many times the cost per variable to the Hessian's diagonal.
_MAX_CURVATURE = 1e13
# The covariance's second derivative is a difference over this share of a feasible step.
_DIFFERENCE_STEP = 0.1


class Direction(NamedTuple):
    """The changes in a whole step. `unknowns` are those of `MeanSystem`."""

    unknowns: np.ndarray
    slacks: np.ndarray
    multipliers: np.ndarray


class Target(NamedTuple):
    """Where a whole step leads: the barrier parameters of the matrix and of the rows; the shift."""

    mu: float
    mu_of_rows: np.ndarray
    shift: float


class Newton:
    """The linearization at one iterate. `unit` is about the cost for each complex variable."""

    def __init__(
        self, program: Program, system: MeanSystem, at: Iterate, target: Target, unit: float
    ) -> None:
        self._program = program
        self._system = system
        self._at = at
        self._target = target
        cones = program.cones
        self.inverse = program.pattern.inverse(at.factor)
        self._scaling = cones.scaling(at.slacks, at.multipliers, target.mu_of_rows)
        self._diagonal = _DIAGONAL_SHARE * at.mu * system.variances(self.inverse, at.v) ** 2
        self._diagonal[cones.norms] = 0
        softness = self._scaling.diagonal + self._diagonal
        softness[cones.equalities] += program.sizes[cones.equalities] ** 2 / _MAX_CURVATURE / unit
        stiffness = np.divide(1, softness, np.zeros(cones.count), where=softness > 0)
        self._stiffness = cones.block_diagonal(stiffness, self._scaling.inverse_blocks)
        jacobian = system.jacobian(at.v)
        self._forces = self._stiffness @ jacobian
        self._reactions = self._forces.T.tocsr()
        system.factor(at.form, self._reactions @ jacobian)

    def direction(self) -> Direction:
        """The Newton direction to the target."""
        program = self._program
        at = self._at
        pattern = program.pattern
        shifted = np.zeros_like(at.form)
        shifted[pattern.diagonal] = at.shift - self._target.shift
        covariance = self._target.mu * self.inverse + self._response(shifted)
        values = program.values(pattern.outer(at.v) + covariance, at.reals)
        of_mean = self._system.gradient(at.form, at.v) - 2 * at.shift * at.v.view(float)
        gradient = np.append(of_mean, program.slopes(at.multipliers))
        return self._solve(values - at.slacks, gradient, self._scaling.target)

    def corrected(self, first: Direction, feasible: float, weight: float) -> Direction | None:
        """`first`, and `weight` times the direction that cancels its terms of second order.

        The step `feasible` along `first` must keep the matrix definite. None if rounding has spoilt
        that. Without this, the second-order terms of all the local changes add up in the few
        eigenvectors that span the whole problem, and those hold the steps to a tenth.
        """
        program = self._program
        at = self._at
        pattern = program.pattern
        change = program.form(at.multipliers + first.multipliers, self._target.shift) - at.form
        step = _DIFFERENCE_STEP * feasible
        curvature = -2 * self.inverse
        for side in (step, -step):
            if (factor := pattern.factor(at.form + side * change)) is None:
                return None
            curvature += pattern.inverse(factor)
        moved = first.unknowns[: 2 * pattern.side].view(complex)
        moments = at.mu * curvature / (2 * step**2) + pattern.outer(moved)
        gradient = np.zeros(len(first.unknowns))
        gradient[: 2 * pattern.side] = self._system.gradient(change, moved)
        signs = program.cones.signs
        products = np.zeros(program.cones.count)
        products[signs] = -(first.slacks * first.multipliers)[signs] / at.multipliers[signs]
        terms = program.of_matrix @ moments.view(float), gradient, products
        second = self._solve(*(weight * each for each in terms))
        return Direction(*map(np.add, first, second))

    def _response(self, decrease: np.ndarray) -> np.ndarray:
        """How the covariance grows when the Lagrangian's matrix falls by another."""
        at = self._at
        return at.mu * self._program.pattern.congruence(at.factor, self.inverse, decrease)

    def _remainder(self, multipliers: np.ndarray) -> np.ndarray:
        """The system's matrix less the preconditioner, times a change of the multipliers."""
        program = self._program
        response = self._response(program.weighted(multipliers))
        return program.of_matrix @ response.view(float) - self._diagonal * multipliers

    def _preconditioned(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The changes of the multipliers and of the unknowns that the preconditioner gives."""
        unknowns = self._system.solve(self._reactions @ residual)
        return self._stiffness @ residual - self._forces @ unknowns, unknowns

    def _solve(self, excess: np.ndarray, gradient: np.ndarray, target: np.ndarray) -> Direction:
        """The step that removes the rows' `excess` over their slacks, and the `gradient`.

        The slacks change by `target` if the multipliers stay. The preconditioner is never applied
        forward: its product with each conjugate direction follows from the residuals.
        """
        unknowns = self._system.solve(-gradient)
        multipliers = -(self._forces @ unknowns)
        residual = target - excess - self._remainder(multipliers)
        direction = np.zeros(len(residual))
        moved = np.zeros(len(unknowns))
        image = np.zeros(len(residual))
        last = np.inf
        for _ in range(_MAX_DIRECTIONS):
            descent, its_unknowns = self._preconditioned(residual)
            if not (error := residual @ descent) > _RESIDUAL * self._at.mu:
                break
            direction = descent + error / last * direction
            moved = its_unknowns + error / last * moved
            image = residual + error / last * image
            product = image + self._remainder(direction)
            if not (curvature := direction @ product) > 0:
                break
            multipliers += error / curvature * direction
            unknowns += error / curvature * moved
            residual = residual - error / curvature * product
            last = error
        return Direction(unknowns, target - self._scaling.matrix @ multipliers, multipliers)
