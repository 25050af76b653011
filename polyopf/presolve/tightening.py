"""Tighten the ranges in a problem's identities, among the points that cost at most a cutoff.

Each range is the lower bound of a problem of its own, and gives cuts for the next.

The identities that gain most are the *deviations* from a good point. For two variables `zi` and
`zj` whose ratio there is `r`, let `p + jq = zi conj(r zj - zi)`. Near the point, `p` is the change
in the ratio of their moduli and `q` that in their angle. Both vanish at it, so the errors of the
cuts of `|zi|^2 |r zj - zi|^2 = p^2 + q^2` are of second order in their ranges.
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
    """`base` with the ranges `low` and `high` for its identities' factors, under a cutoff.

    The cutoff is imposed through the tangents of the objective's squares at `tangents`.
    `deviations` has the numbers of those identities, and `pairs` the two variables of each.
    """

    base: Problem
    cutoff: float
    tangents: np.ndarray
    low: np.ndarray
    high: np.ndarray
    deviations: np.ndarray
    pairs: np.ndarray

    @staticmethod
    def of(base: Problem, tightening: Tightening) -> Tightened:
        """The ranges before any lemma, with the deviations from the tightening's point, if any."""
        cutoff = float(tightening.cutoff[0])
        tangents = tightening.tangents
        point = tightening.point
        fits = tangents.shape == (base.squares.count,) and len(point) in (0, len(base.variables))
        if not (fits and np.isfinite([cutoff, *tangents, *point]).all()):
            raise InputError("the cutoff does not fit this problem")
        known = base.identities
        pairs = np.zeros((0, 2), int)
        if len(point):
            known, pairs = _with_deviations(base, point)
        deviations = np.arange(base.identities.products.count, known.products.count)
        base = replace(base, identities=known)
        return Tightened(base, cutoff, tangents, known.low, known.high, deviations, pairs)

    @property
    def identities(self) -> Identities:
        """Those of `base`, with the tightened ranges."""
        return replace(self.base.identities, low=self.low, high=self.high)

    @property
    def chosen(self) -> np.ndarray:
        """The numbers of the identities whose `p` or `q` has been tightened."""
        known = self.base.identities
        changed = (self.low > known.low) | (self.high < known.high)
        return np.flatnonzero(changed[known.members[:, 1:]].any(axis=1))

    @property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The deviations' factors that have been tightened, and for each whether from above.

        The other factors are left out, so that certificates of version 1 keep their rows.
        """
        known = self.base.identities
        upper, factor = np.nonzero([self.low > known.low, self.high < known.high])
        own = np.isin(factor, known.members[self.deviations, 1:])
        return factor[own], upper[own] > 0

    @cached_property
    def cuts(self) -> Polynomials:
        """The cuts of the `chosen` identities: those at the high end of `w`, then at the low."""
        return Polynomials.concatenate(self.identities.cuts(self.chosen, self._sizes))

    @cached_property
    def problem(self) -> Problem:
        """`base` with the `cuts`, and then a row for each of the `ends`.

        Those rows add nothing at order 1, but at order 2 they get localizing matrices.
        """
        factor, upper = self.ends
        limit = np.where(upper, self.high[factor], self.low[factor])
        slacks = (self.base.identities.factors[factor] - limit) * np.where(upper, -1.0, 1.0)
        rows = Polynomials.concatenate([self.cuts, slacks])
        labels = ["tightened cut"] * self.cuts.count + ["tightened range"] * slacks.count
        added = Constraints.alike(rows, Relation.NONNEGATIVE, labels, redundant=True)
        return self.base.with_constraints(added)

    def lemma(self, factor: int, upper: bool) -> Problem:
        """The problem of minimizing a factor, or its negative if `upper`, under the cutoff."""
        target = self.base.identities.factors[[factor]] * (-1.0 if upper else 1.0)
        return replace(self._under_cutoff, objective=target)

    def given(self, factor: int, upper: bool, bound: float) -> Tightened:
        """The ranges with a lemma's lower bound. A range that would be empty becomes a point."""
        ends = (self.high if upper else self.low).copy()
        ends[factor] = np.clip(-bound if upper else bound, self.low[factor], self.high[factor])
        return replace(self, high=ends) if upper else replace(self, low=ends)

    @cached_property
    def _under_cutoff(self) -> Problem:
        base = self.base
        parts = Polynomials.concatenate([base.objective, base.squares * (2 * self.tangents)])
        constant = self.cutoff + self.tangents @ self.tangents
        size = abs(parts)(self._sizes).sum() + abs(self.cutoff) + self.tangents @ self.tangents
        slack = (constant + _EASING * size) - parts.summed()
        limit = Constraints.alike(slack, Relation.NONNEGATIVE, ["cutoff"])
        return replace(self.problem.with_constraints(limit), squares=base.squares[:0])

    @property
    def _sizes(self) -> np.ndarray:
        """The largest modulus of each variable."""
        return np.maximum(-self.base.variables.lower, self.base.variables.upper)


def _with_deviations(base: Problem, point: np.ndarray) -> tuple[Identities, np.ndarray]:
    """Add a deviation for each pair of variables that has an identity; also return the pairs."""
    known = base.identities
    variables = base.variables
    support = known.products.support(len(variables))
    on_two = np.flatnonzero(np.diff(support.indptr) == 2)
    pairs, first = np.unique(support[on_two].indices.reshape(-1, 2), axis=0, return_index=True)
    w = known.members[on_two[first], 0]
    variable_of_w = known.factors[w].support(len(variables)) @ np.arange(len(variables))
    i, j = np.where(pairs[:, 0] == variable_of_w, pairs.T, pairs.T[::-1])
    ratio = np.divide(point[i], point[j], np.ones(len(i), complex), where=point[j] != 0)
    z = variables.polynomials
    root = z[j] * ratio - z[i]
    power = z[i] * root.conj()
    limit = np.tile(2 * abs(power)(variables.upper), 2)
    p, q = known.factors.count + np.arange(2 * len(i)).reshape(2, -1)
    identities = Identities(
        Polynomials.concatenate([known.factors, power.real, power.imag]),
        np.append(known.low, -limit),
        np.append(known.high, limit),
        Polynomials.concatenate([known.products, root * root.conj()]),
        np.vstack([known.members, np.column_stack([w, p, q])]),
        np.append(known.most, np.full(len(i), np.inf)),
        Polynomials.concatenate([known.roots, root]),
    )
    return identities, pairs
