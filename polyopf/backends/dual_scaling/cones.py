"""The rows' own cones, whose slacks and multipliers take primal-dual steps."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from polyopf.model import Problem, Relation

_TO_BOUNDARY = 0.9  # the share of the way to a cone's boundary that a step may go
_KEPT_SHARE = 0.3  # of a multiplier that can be raised for free
# No slack times its multiplier falls under this share of the barrier parameter.
_MIN_CENTRALITY = 0.1
# Slacks start at no less than these, in the units of variables near 1: of cuts, and of the others.
_FIRST_CUT_SLACK = 0.03
_FIRST_SLACK = 0.1


class Scaling(NamedTuple):
    """The linearized complementarity: a slack changes by `target - matrix @ multipliers' change`.

    `matrix` has the `diagonal`, and one of the `blocks` for each norm.
    """

    target: np.ndarray
    matrix: sparse.csr_array
    diagonal: np.ndarray
    inverse_blocks: np.ndarray


class Cones:
    """The numbers of the rows of each kind: `squares`, `equalities`, `signs` and `norms`.

    `norms` has a row for each cone, and `opposite` one for each two inequalities whose `hashes`
    cancel: the ends of a range. The root of a square has a slack too, which is free.
    """

    def __init__(self, problem: Problem, hashes: np.ndarray) -> None:
        constraints = problem.constraints
        first = problem.squares.count
        relation = constraints.relation[constraints.owner]
        self.count = first + len(relation)
        self.squares = np.arange(first)
        self.equalities = first + np.flatnonzero(relation == Relation.ZERO)
        self.signs = first + np.flatnonzero(relation == Relation.NONNEGATIVE)
        size = constraints.sizes[constraints.relation == Relation.NORM].max(initial=1)
        self.norms = first + np.flatnonzero(relation == Relation.NORM).reshape(-1, size)
        self._is_cut = constraints.redundant[constraints.owner][self.signs - first]
        self._reflection = np.append(1.0, -np.ones(size - 1))
        own = hashes[self.signs]
        _, rising, falling = np.intersect1d(own, -own, return_indices=True)
        self._opposite = self.signs[np.column_stack([rising, falling])[own[rising] > 0]]
        self._lone = np.setdiff1d(self.signs, self._opposite)

        scalars = np.setdiff1d(np.arange(self.count), self.norms)
        rows = np.append(scalars, np.repeat(self.norms, size, axis=1))
        columns = np.append(scalars, np.tile(self.norms, size))
        sources = np.append(scalars, self.count + np.arange(self.norms.size * size))
        self._blocks = sparse.csr_array((sources + 1, (rows, columns)), (self.count, self.count))

    def start(self, values: np.ndarray, mu: float, of_cuts: float) -> tuple[np.ndarray, np.ndarray]:
        """Slacks near the rows' values, and central multipliers: the cuts' times `of_cuts`."""
        slacks = values.copy()
        slacks[self.equalities] = 0
        floors = np.where(self._is_cut, _FIRST_CUT_SLACK, _FIRST_SLACK)
        slacks[self.signs] = np.maximum(slacks[self.signs], floors)
        heads = self.norms[:, 0]
        slacks[heads] = np.maximum(slacks[heads], 1.5 * self._tails(slacks))
        multipliers = np.zeros(self.count)
        multipliers[self.squares] = -2 * slacks[self.squares]
        weights = np.where(self._is_cut, of_cuts, 1.0)
        multipliers[self.signs] = mu * weights / slacks[self.signs]
        multipliers[self.norms] = mu * self._inverse(slacks[self.norms])
        return slacks, multipliers

    def block_diagonal(self, diagonal: np.ndarray, blocks: np.ndarray) -> sparse.csr_array:
        """The matrix with a block for each norm, and with `diagonal` in the other rows."""
        pattern = self._blocks
        values = np.append(diagonal, blocks)[pattern.data - 1]
        return sparse.csr_array((values, pattern.indices, pattern.indptr), pattern.shape)

    def scaling(self, slacks: np.ndarray, multipliers: np.ndarray, mu: np.ndarray) -> Scaling:
        """That of Nesterov and Todd, for a step to the central path with each row's `mu`."""
        signs = self.signs
        diagonal = np.zeros(self.count)
        diagonal[self.squares] = 0.5
        diagonal[signs] = slacks[signs] / multipliers[signs]
        s = slacks[self.norms]
        z = multipliers[self.norms]
        target = -slacks
        target[self.squares] -= multipliers[self.squares] / 2
        target[signs] += mu[signs] / multipliers[signs]
        target[self.norms] += mu[self.norms] * self._inverse(z)

        sizes = [np.sqrt(self._product(each, each))[:, None] for each in (s, z)]
        point = s / sizes[0] + z / sizes[1] * self._reflection
        point /= np.sqrt(2 + 2 * (s * z).sum(axis=1, keepdims=True) / (sizes[0] * sizes[1]))
        ratio = (sizes[0] / sizes[1])[:, None]
        blocks, inverses = (
            2 * each[:, :, None] * each[:, None] - np.diag(self._reflection)
            for each in (point, point * self._reflection)
        )
        matrix = self.block_diagonal(diagonal, blocks * ratio)
        return Scaling(target, matrix, diagonal, inverses / ratio)

    def slack_steps(self, slacks: np.ndarray, change: np.ndarray) -> np.ndarray:
        """For each row, the longest step that keeps its cone's slacks well inside."""
        steps = _scalar_steps(slacks, change, self.signs)
        s = slacks[self.norms]
        d = change[self.norms]
        constant = self._product(s, s)
        half = self._product(s, d)
        divisor = np.sqrt(half**2 - constant * self._product(d, d)) - half  # NaN if no root
        steps[self.norms] = np.where(divisor > 0, constant / divisor, np.inf)[:, None]
        return _TO_BOUNDARY * steps

    def multiplier_steps(self, multipliers: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The same for the multipliers, of those rows for which `moved` has no free remedy."""
        return _TO_BOUNDARY * _scalar_steps(multipliers, change, self._lone)

    def moved(self, multipliers: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The multipliers after a change, raised where they would come too near their boundary.

        For both ends of a range, and for the radius of a norm, that leaves the Lagrangian's matrix
        as it is.
        """
        moved = multipliers + change
        lone = self._lone
        moved[lone] = np.maximum(moved[lone], (1 - _TO_BOUNDARY) * multipliers[lone])
        lacking = _KEPT_SHARE * multipliers[self._opposite] - moved[self._opposite]
        moved[self._opposite] += lacking.max(axis=1, keepdims=True, initial=0)
        heads = self.norms[:, 0]
        margin = _KEPT_SHARE * (multipliers[heads] - self._tails(multipliers))
        moved[heads] = np.maximum(moved[heads], self._tails(moved) + margin)
        return moved

    def centred(self, slacks: np.ndarray, multipliers: np.ndarray, mu: float) -> np.ndarray:
        """The slacks, raised where they are far too small for the central path at `mu`."""
        slacks = slacks.copy()
        least = _MIN_CENTRALITY * mu / multipliers[self.signs]
        slacks[self.signs] = np.maximum(slacks[self.signs], least)
        return slacks

    def _tails(self, vector: np.ndarray) -> np.ndarray:
        return np.linalg.norm(vector[self.norms[:, 1:]], axis=1)

    def _product(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return (left * right) @ self._reflection

    def _inverse(self, points: np.ndarray) -> np.ndarray:
        return points * self._reflection / self._product(points, points)[:, None]


def _scalar_steps(values: np.ndarray, change: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The step at which each of some rows reaches zero; infinite for the others."""
    steps = np.full(len(values), np.inf)
    falling = rows[change[rows] < 0]
    steps[falling] = -values[falling] / change[falling]
    return steps
