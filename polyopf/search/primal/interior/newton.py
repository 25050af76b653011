"""Newton directions of the barrier problem, at one iterate."""

from typing import NamedTuple

import numpy as np

from polyopf.search.primal.interior.kkt import Kkt
from polyopf.search.primal.interior.program import Program, longest_step

# A binding row adds at most this to the Hessian's diagonal: more would leave it no digits.
_MAX_CURVATURE = 1e16
# The multiple of the identity that corrects the inertia is searched for as in Ipopt.
_FIRST_SHIFT = 1e-4
_MAX_SHIFT = 1e20
_MAX_CORRECTORS = 2
_LONG_STEP = 0.9  # needs no corrector
_LEAST_PRODUCT = 0.1  # a corrector lifts each distance times its multiplier to this share of mu


class Iterate(NamedTuple):
    """The unknowns, their distances to the bounds, and the multipliers; or a step in all these."""

    unknowns: np.ndarray
    distances: np.ndarray
    of_rows: np.ndarray
    of_bounds: np.ndarray


class Newton:
    """The linearization at an iterate, which must be the point that the program last evaluated."""

    def __init__(self, program: Program, kkt: Kkt, at: Iterate) -> None:
        self._program = program
        self._kkt = kkt
        self._at = at
        self.gradient, self.jacobian = program.slopes()
        of_slacks = -at.of_rows[program.inequalities]
        self._lagrangian = self.gradient + np.append(self.jacobian.T @ at.of_rows, of_slacks)
        self._pull = program.bounds.summed(program.bounds.sign * at.of_bounds)
        self.dual_residual = self._lagrangian - self._pull

    def factor(self, last_shift: float) -> float:
        """Factor, and return the shift that the Hessian needed. `LinAlgError` if none will do."""
        program = self._program
        at = self._at
        width = program.width
        rows = program.inequalities
        # The multipliers of the slacks' bounds always have the sign that the rows' should have.
        multipliers = at.of_rows.copy()
        multipliers[rows] = -self._pull[width:]
        hessian = program.hessian(multipliers)
        barrier = program.bounds.summed(at.of_bounds / at.distances)
        softness = (self.jacobian.power(2) @ np.ones(width))[rows] / _MAX_CURVATURE
        shift = 0.0
        while shift < _MAX_SHIFT:
            self._of_slacks = barrier[width:] + shift
            self._weights = 1 / (1 / self._of_slacks + softness)
            diagonal = np.append(barrier[:width] + shift, np.zeros(len(multipliers) - len(rows)))
            if self._kkt.factor(hessian, self.jacobian.data, diagonal, self._weights):
                return shift
            if shift:
                shift *= 8 if last_shift else 100
            else:
                shift = last_shift / 3 or _FIRST_SHIFT
        raise np.linalg.LinAlgError("no shift gives the Newton system the inertia of a minimum")

    def direction(self, residual: np.ndarray, targets: np.ndarray) -> Iterate:
        """The step that removes this residual, and brings each bound's product to its target."""
        program = self._program
        bounds = program.bounds
        at = self._at
        width = program.width
        rows = program.inequalities
        slope = self._lagrangian - bounds.summed(bounds.sign * targets / at.distances)
        of_rows = np.zeros(len(residual))
        of_rows[rows] = self._weights * (residual[rows] + slope[width:] / self._of_slacks)
        right = np.append(slope[:width] + self.jacobian.T @ of_rows, residual[program.equal])
        step, of_rows[program.equal] = np.split(self._kkt.solve(-right), [width])
        of_rows[rows] += self._weights * (self.jacobian @ step)[rows]
        step = np.append(step, (of_rows[rows] - slope[width:]) / self._of_slacks)
        distances = bounds.sign * step[bounds.index]
        of_bounds = (targets - at.of_bounds * distances) / at.distances - at.of_bounds
        return Iterate(step, distances, of_rows, of_bounds)

    def centred(
        self, residual: np.ndarray, mu: np.ndarray, share: float
    ) -> tuple[Iterate, np.ndarray]:
        """The direction after Gondzio's centrality correctors, and the targets that give it."""
        at = self._at
        targets = mu
        step = self.direction(residual, targets)
        lengths = self.lengths(step, share)
        for _ in range(_MAX_CORRECTORS):
            if lengths.min() > _LONG_STEP:
                break
            primal, dual = np.minimum(1.5 * lengths + 0.1, 1)
            products = (at.distances + primal * step.distances) * (
                at.of_bounds + dual * step.of_bounds
            )
            raised = targets + np.maximum(_LEAST_PRODUCT * mu - products, 0)
            corrected = self.direction(residual, raised)
            longer = self.lengths(corrected, share)
            if longer[0] < lengths[0] or longer.sum() <= 1.01 * lengths.sum():
                break
            step = corrected
            lengths = longer
            targets = raised
        return step, targets

    def lengths(self, step: Iterate, share: float) -> np.ndarray:
        """The longest primal and dual steps that go at most this share of the way to a bound."""
        primal = longest_step(self._at.distances, step.distances, share)
        return np.array([primal, longest_step(self._at.of_bounds, step.of_bounds, share)])
