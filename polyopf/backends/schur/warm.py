"""What one solve leaves for a similar one: its order of elimination, and an interior point.

The point is the last iterate whose duality gap is still large beside the objective. It lies near
the centre of the feasible set, so it suits other costs, other constants and a few other rows.
"""

from dataclasses import dataclass, replace

import numpy as np

from polyopf.backends.schur.embedding import Embedding, Iterate
from polyopf.backends.schur.ordering import Elimination
from polyopf.conic import Cones

# With more new inequalities than this share, the old point is no better than a cold start.
_MAX_SHARE_OF_NEW_ROWS = 0.2


@dataclass(frozen=True, eq=False)
class WarmStart:
    """An early `point` of a solved program, with what is needed to carry it over to another."""

    cones: Cones
    elimination: Elimination
    row_hashes: np.ndarray
    cost_norm: float
    point: Iterate

    @staticmethod
    def of(embedding: Embedding, point: Iterate) -> "WarmStart":
        elimination = embedding.newton.cholesky.elimination
        cost_norm = np.abs(embedding.c).sum()
        return WarmStart(embedding.cones, elimination, _row_hashes(embedding), cost_norm, point)

    def point_for(self, embedding: Embedding) -> Iterate | None:
        """The first iterate for another program, or None if the two differ too much.

        They must have the same variables, and the same cones but for the number of inequalities.
        An inequality that is new or changed starts on the central path.
        """
        y, s, z, _, _ = self.point
        cones = embedding.cones
        if replace(cones, nonnegative=self.cones.nonnegative) != self.cones:
            return None
        if len(y) != len(embedding.c) or not self.cost_norm or not embedding.c.any():
            return None
        signs = embedding.space.signs
        old_end = cones.zero + self.cones.nonnegative
        old_rows = {value: row for row, value in enumerate(self.row_hashes.tolist(), cones.zero)}
        found = np.array([old_rows.get(value, -1) for value in _row_hashes(embedding).tolist()])
        new = signs.start + np.flatnonzero(found < 0)
        if cones != self.cones and len(new) > _MAX_SHARE_OF_NEW_ROWS * cones.nonnegative:
            return None
        source = np.r_[: cones.zero, found, old_end : len(s)].astype(int)
        mu = s @ z / max(embedding.space.degree, 1)
        s = s[source]
        z = z[source]
        s[new] = np.maximum(np.abs(embedding.matrix @ y + embedding.b)[new], np.sqrt(mu))
        z[new] = mu / s[new]
        return Iterate(y, s, z * (np.abs(embedding.c).sum() / self.cost_norm), 1.0, 0.0)


def _row_hashes(embedding: Embedding) -> np.ndarray:
    """A number for each linear inequality, which only an equal one is likely to have."""
    point = np.sin(np.arange(len(embedding.c)) + 1.0)
    return (embedding.matrix @ point + embedding.b)[embedding.space.signs]
