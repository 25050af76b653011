"""What one solve leaves for a similar one: its order of elimination, and an interior point.

The point is the last whose gap is still large beside the objective. It is near the centre of the
feasible set, which the next program shares, whatever its objective.
"""

import weakref
from dataclasses import dataclass, replace

import numpy as np

from polyopf.backends.schur.embedding import Embedding, Iterate
from polyopf.backends.schur.ordering import Elimination
from polyopf.conic import Cones, ConicProgram

_MOST_NEW_ROWS = 0.2  # as a share of the inequalities


@dataclass(frozen=True, eq=False)
class Precedent:
    matrix: weakref.ref
    cones: Cones
    elimination: Elimination
    marks: np.ndarray
    costs: float
    point: Iterate

    @staticmethod
    def of(program: ConicProgram, embedding: Embedding, point: Iterate) -> "Precedent":
        elimination, costs = embedding.newton.cholesky.elimination, np.abs(embedding.c).sum()
        matrix = weakref.ref(program.A)
        return Precedent(matrix, program.cones, elimination, _marks(embedding), costs, point)

    def start(self, embedding: Embedding) -> Iterate | None:
        """The point, with new inequalities at its `mu`. None if the programs differ in more."""
        (y, s, z, _, _), cones = self.point, embedding.cones
        if replace(cones, nonnegative=self.cones.nonnegative) != self.cones:
            return None
        if len(y) != len(embedding.c) or not self.costs or not embedding.c.any():
            return None
        first, end, old_end = cones.zero, *(c.zero + c.nonnegative for c in (cones, self.cones))
        marks = _marks(embedding)
        source = np.concatenate([np.arange(end), np.arange(old_end, len(s))])
        order = first + np.argsort(self.marks[first:old_end])
        if len(order):
            found = np.searchsorted(self.marks[order], marks[first:end])
            source[first:end] = order[np.minimum(found, len(order) - 1)]
        elif cones.nonnegative:
            return None
        new = np.flatnonzero(self.marks[source] != marks)
        if len(new) > _MOST_NEW_ROWS * cones.nonnegative or ((new < first) | (new >= end)).any():
            return None
        mu = s @ z / max(embedding.space.degree, 1)
        s, z = s[source], z[source]
        reached = (embedding.matrix @ y + embedding.b)[new]
        s[new] = np.maximum(np.abs(reached), np.sqrt(mu))
        z[new] = mu / s[new]
        return Iterate(y, s, z * (np.abs(embedding.c).sum() / self.costs), 1.0, 0.0)


def _marks(embedding: Embedding) -> np.ndarray:
    """A number for each row, which only an equal row is likely to have."""
    return embedding.matrix @ np.sin(np.arange(len(embedding.c)) + 1.0) + embedding.b
