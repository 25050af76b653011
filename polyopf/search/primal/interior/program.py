"""An `Nlp` in the form of the interior-point method: equalities, and bounds on the unknowns."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from polyopf.search.primal.interior.functions import Functions

_MAX_GRADIENT = 100.0  # a steeper row is scaled down to this, as in Ipopt


class Bounds:
    """The finite ones of the limits `lower` and `upper`, each with a distance that stays positive.

    Bound `k` is on the unknown `index[k]`, and its `sign` is 1 for a lower one and else -1.
    """

    def __init__(self, lower: np.ndarray, upper: np.ndarray) -> None:
        self.lower = lower
        self.upper = upper
        side, self.index = np.nonzero(np.isfinite([lower, upper]))
        self.sign = 1.0 - 2 * side
        self._level = np.where(side, upper[self.index], lower[self.index])

    def distances(self, point: np.ndarray) -> np.ndarray:
        return self.sign * (point[self.index] - self._level)

    def summed(self, values: np.ndarray) -> np.ndarray:
        """For each unknown, the sum of the values of its bounds."""
        return np.bincount(self.index, values, len(self.lower))

    def inside(self, point: np.ndarray, push: float, mirror: bool = False) -> np.ndarray:
        """The nearest point that keeps from each bound the share `push` of its size or range.

        With `mirror`, an unknown outside a bound ends as far inside it, or in the middle.
        """
        width = (self.upper - self.lower)[self.index]
        margin = push * np.minimum(np.maximum(np.abs(self._level), 1), width)
        distances = self.distances(point)
        if mirror:
            margin = np.clip(-distances, margin, width / 2)
        return point + self.summed(self.sign * np.maximum(margin - distances, 0))


class Slopes(NamedTuple):
    """The objective's gradient by all unknowns, and the rows' Jacobian by the variables."""

    gradient: np.ndarray
    jacobian: sparse.csr_array


class Program:
    """Minimize `cost` subject to `residual = 0` and the `bounds`, with rows scaled at the `start`.

    The unknowns are the `width` variables that are not fixed, and then a slack for each of the
    `inequalities`. `lower` and `upper` are the limits of all variables, and then of the rows.
    """

    def __init__(
        self, functions: Functions, start: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> None:
        count = len(start)
        self.functions = functions
        self._free = lower[:count] < upper[:count]
        self._fixed = lower[:count]
        self.width = int(self._free.sum())
        self.equal = lower[count:] == upper[count:]
        self.inequalities = np.flatnonzero(~self.equal)
        pattern = functions.pattern
        self._pattern = pattern[1:]
        self._row = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))

        functions.values(self.variables(start[self._free]))
        steepest = np.full(pattern.shape[0], _MAX_GRADIENT)
        np.maximum.at(steepest, self._row, np.abs(functions.jacobian()))
        self.scale = _MAX_GRADIENT / steepest
        limits = np.array([lower, upper])
        rows = limits[:, count:] * self.scale[1:]
        self._level = np.where(self.equal, rows[0], 0)
        self.bounds = Bounds(*np.hstack([limits[:, :count][:, self._free], rows[:, ~self.equal]]))
        self.start = np.append(start[self._free], np.zeros(len(self.inequalities)))

    def variables(self, unknowns: np.ndarray) -> np.ndarray:
        """All variables of the `Nlp`, the fixed ones included."""
        x = self._fixed.copy()
        x[self._free] = unknowns[: self.width]
        return x

    def evaluate(self, unknowns: np.ndarray) -> tuple[float, np.ndarray]:
        """The cost and the residual. Derivatives are then taken at this point."""
        rows = self.functions.values(self.variables(unknowns)) * self.scale
        residual = rows[1:] - self._level
        residual[self.inequalities] -= unknowns[self.width :]
        return rows[0], residual

    def slopes(self) -> Slopes:
        entries = self.functions.jacobian() * self.scale[self._row]
        pattern = self._pattern
        own = len(entries) - pattern.nnz
        gradient = np.zeros(len(self.start))
        gradient[self.functions.pattern.indices[:own]] = entries[:own]
        parts = entries[own:], pattern.indices, pattern.indptr
        return Slopes(gradient, sparse.csr_array(parts, pattern.shape))

    def hessian(self, multipliers: np.ndarray) -> np.ndarray:
        """The terms of the Lagrangian's Hessian, for multipliers of the scaled rows."""
        return self.functions.hessian(np.append(1, multipliers) * self.scale)

    def given_multipliers(self, of_rows: np.ndarray, of_bounds: np.ndarray) -> np.ndarray:
        """The multipliers of the `Nlp`'s variables and rows, positive at their upper limits."""
        weights = np.append(1, of_rows) * self.scale / self.scale[0]
        of_variables = -self.functions.gradient(weights)
        pull = self.bounds.summed(self.bounds.sign * of_bounds)[: self.width]
        of_variables[self._free] = -pull / self.scale[0]
        return np.append(of_variables, weights[1:])


def longest_step(values: np.ndarray, changes: np.ndarray, share: float) -> float:
    """The longest step, up to 1, that takes at most this share of any positive value."""
    return share / max(share, (-changes / values).max(initial=0))
