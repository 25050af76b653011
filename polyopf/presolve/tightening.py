"""Tighten the ranges of a problem's identities, among the points that cost at most a cutoff.

Each range is the lower bound of a problem of its own, and gives cuts for the next.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polyopf.errors import InputError
from polyopf.model.certificate import Tightening
from polyopf.model.constraints import Constraints, Relation
from polyopf.model.identities import Identities
from polyopf.model.polynomials import Polynomials
from polyopf.model.problem import Problem

# The cutoff is eased by this share of its terms' sizes, which is far more than their rounding.
_EASING = 1e-12


@dataclass(frozen=True, eq=False)
class Tightened:
    """`base` with the ranges `low` and `high` for its factors, which hold under the cutoff.

    The cutoff is imposed through the tangents of the objective's squares at `tangents`.
    """

    base: Problem
    cutoff: float
    tangents: np.ndarray
    low: np.ndarray
    high: np.ndarray
    first_deviation: int

    @staticmethod
    def of(base: Problem, tightening: Tightening) -> Tightened:
        """Before any of its lemmas."""
        cutoff, tangents, point = float(tightening.cutoff[0]), tightening.tangents, tightening.point
        fits = tangents.shape == (base.squares.count,) and len(point) in (0, len(base.variables))
        if not (fits and np.isfinite([cutoff, *tangents, *point]).all()):
            raise InputError("the cutoff does not fit this problem")
        given = base.identities.factors.count
        if len(point):
            base = replace(base, identities=_with_deviations(base, point))
        return Tightened(base, cutoff, tangents, base.identities.low, base.identities.high, given)

    @property
    def identities(self) -> Identities:
        return replace(self.base.identities, low=self.low, high=self.high)

    @property
    def chosen(self) -> np.ndarray:
        """The identities whose `p` or `q` has been tightened."""
        known = self.base.identities
        changed = (self.low > known.low) | (self.high < known.high)
        return np.flatnonzero(changed[known.members[:, 1:]].any(axis=1))

    @property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The deviations that have been tightened, and for each whether at its upper end.

        The other factors are left out, so that certificates of version 1 keep their rows.
        """
        known = self.base.identities
        upper, factor = np.nonzero([self.low > known.low, self.high < known.high])
        return factor[factor >= self.first_deviation], upper[factor >= self.first_deviation] > 0

    @cached_property
    def problem(self) -> Problem:
        """`base`, the high and then the low cuts of the `chosen` identities, and the `ends`.

        Those add nothing at order 1, but a higher order multiplies them.
        """
        factor, upper = self.ends
        limit = np.where(upper, self.high[factor], self.low[factor])
        rooms = (self.base.identities.factors[factor] - limit) * np.where(upper, -1.0, 1.0)
        cuts = self.identities.cuts(self.chosen, self._reach)
        labels = ["tightened cut"] * cuts[0].count
        return self.base.with_constraints(
            *(Constraints.alike(cut, Relation.NONNEGATIVE, labels, redundant=True) for cut in cuts),
            Constraints.alike(rooms, Relation.NONNEGATIVE, ["tightened range"] * rooms.count),
        )

    def lemma(self, factor: int, upper: bool) -> Problem:
        """Minimize a factor, or its negative if `upper`, under the cutoff."""
        target = self.base.identities.factors[[factor]] * (-1.0 if upper else 1.0)
        return replace(self._under_cutoff, objective=target)

    @cached_property
    def _under_cutoff(self) -> Problem:
        base = self.base
        parts = Polynomials.concatenate([base.objective, base.squares * (2 * self.tangents)])
        constant = self.cutoff + self.tangents @ self.tangents
        size = abs(parts)(self._reach).sum() + abs(self.cutoff) + self.tangents @ self.tangents
        room = (constant + _EASING * size) - parts.summed()
        limit = Constraints.alike(room, Relation.NONNEGATIVE, ["cutoff"])
        return replace(self.problem.with_constraints(limit), squares=base.squares[:0])

    def given(self, factor: int, upper: bool, bound: float) -> Tightened:
        """With what a lemma's lower bound says. A range that would be empty becomes a point."""
        low, high = self.low.copy(), self.high.copy()
        (high if upper else low)[factor] = np.clip(
            -bound if upper else bound, low[factor], high[factor]
        )
        return replace(self, low=low, high=high)

    @property
    def _reach(self) -> np.ndarray:
        return np.maximum(-self.base.variables.lower, self.base.variables.upper)


def _with_deviations(base: Problem, point: np.ndarray) -> Identities:
    """For two variables that share an identity: that of `p + jq = zi conj(r zj - zi)`.

    With `r` their ratio at the point, it vanishes there, and so do the errors of its cuts. Near it,
    `p` is the change in the ratio of the moduli, and `q` that in the angle between them.
    """
    known, variables = base.identities, base.variables
    support = known.products.support(len(variables))
    pairs = np.flatnonzero(np.diff(support.indptr) == 2)
    ends, first = np.unique(support[pairs].indices.reshape(-1, 2), axis=0, return_index=True)
    w = known.members[pairs[first], 0]
    own = known.factors[w].support(len(variables)) @ np.arange(len(variables))
    i, j = np.where(ends[:, 0] == own, ends.T, ends.T[::-1])
    ratio = np.divide(point[i], point[j], np.ones(len(i), complex), where=point[j] != 0)
    z = variables.polynomials
    root = z[j] * ratio - z[i]
    power = z[i] * root.conj()
    reach = np.tile(2 * abs(power)(variables.upper), 2)
    parts = known.factors.count + np.arange(2 * len(i)).reshape(2, -1)
    return Identities(
        Polynomials.concatenate([known.factors, power.real, power.imag]),
        np.append(known.low, -reach),
        np.append(known.high, reach),
        Polynomials.concatenate([known.products, root * root.conj()]),
        np.vstack([known.members, np.column_stack([w, *parts])]),
        np.append(known.most, np.full(len(i), np.inf)),
        Polynomials.concatenate([known.roots, root]),
    )
