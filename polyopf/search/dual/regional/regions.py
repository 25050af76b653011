"""The small problem of a region: its constraints stay, and the rest is dualized and eliminated."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from polyopf.model import Kind, Polynomials, Problem
from polyopf.model import monomials as mono
from polyopf.model.certificate import Certificate
from polyopf.search.dual.forms import Elimination
from polyopf.search.dual.lagrangian import Lagrangian, dualized
from polyopf.search.dual.regional.decoupling import coupling_factor
from polyopf.search.solved import Solved


@dataclass(frozen=True, eq=False)
class Reduced:
    """A problem whose optimum is a lower bound for the whole. `spot` splits it, by variable.

    It keeps the `constraints` and `squares` with these numbers. `fixed` holds the others'
    multipliers, and the squares that were set aside.
    """

    problem: Problem
    spot: np.ndarray
    constraints: np.ndarray
    squares: np.ndarray
    whole: Problem
    fixed: Certificate

    def completed(self, certificate: Certificate) -> Certificate:
        """A certificate of the small problem, as one of the whole."""
        if certificate.infeasible:  # the local solution is feasible, so this is a solver's mistake
            return self.fixed
        own = certificate.within(self.whole.constraints, self.constraints)
        tangents, shares = self.fixed.tangents.copy(), self.fixed.shares.copy()
        tangents[self.squares], shares[self.squares] = own.tangents, own.shares
        return replace(
            own,
            restatement=self.fixed.restatement,
            enclosure=self.fixed.enclosure,
            weights=own.weights + self.fixed.weights,
            tangents=tangents,
            shares=shares,
            sums=own.sums + self.fixed.sums,
        )


def reduce(lagrangian: Lagrangian, region: np.ndarray, outside: Elimination) -> Reduced:
    """The problem of the variables under the mask `region`, given the others' elimination."""
    whole = lagrangian.problem
    count, constraints = len(whole.variables), whole.constraints
    support, roots = constraints.support(count), whole.squares.support(count)
    linear = whole.variables.kind == Kind.LINEAR
    kept = (support @ region > 0) & (support @ ~(region | linear) == 0)
    for _ in range(2):  # linear variables come along, with their bounds and their couplings
        held = region | (support.T @ kept > 0)
        kept |= (support @ held > 0) & (support @ ~linear == 0)
    held = region | (support.T @ kept > 0)
    squared = (roots @ held > 0) & (roots @ ~held == 0)
    fixed = lagrangian.multipliers
    fixed = replace(fixed, weights=np.where(kept[constraints.owner], 0.0, fixed.weights))
    form = dualized(whole, fixed, ~squared)

    inside = sparse.diags_array(np.append(region, True).astype(float))
    direct, factor = inside @ form.matrix @ inside, outside.factor
    rows = sparse.vstack([support[np.flatnonzero(kept)], roots[np.flatnonzero(squared)]])
    spot = connected_components(rows.T @ rows + abs(direct[:count, :count]), directed=False)[1]
    border = np.flatnonzero(np.append(region, True) & (abs(factor).sum(axis=1) > 0))
    rim = factor.tocsr()[border]
    coupling, sums = -(rim @ rim.conj().T).toarray(), form.squares(factor)
    spread = sparse.eye_array(count + 1, format="csc")[:, border]
    if np.append(whole.variables.is_complex, False)[border].all():
        apart = spot[border, None] != spot[border]
        joined = np.flatnonzero((coupling * apart).any(axis=1))
        square, nodes = np.ix_(joined, joined), border[joined]
        aside = (
            coupling_factor(coupling[square], spot[nodes], lagrangian.point[nodes])
            if len(nodes)
            else None
        )
        if aside is not None:
            coupling[square] -= aside @ aside.conj().T
            coupling[apart] = 0
            sums += form.squares(spread[:, joined] @ sparse.csc_array(aside))
    own = np.append(held, True)[mono.variables_of(form.rest.monomials)].all(axis=1)
    remaining = direct + spread @ sparse.csr_array((coupling + coupling.conj().T) / 2) @ spread.T
    objective = form.quadratic(remaining) + form.rest.filtered(own)
    small = Problem(whole.variables, objective, whole.squares[squared], constraints[kept])
    chosen = np.flatnonzero(kept), np.flatnonzero(squared)
    return Reduced(small, spot, *chosen, whole, replace(fixed, sums=sums))


def shortfalls(reduced: Reduced, solved: Solved, point: np.ndarray) -> np.ndarray:
    """For each spot, how far its relaxation is below the local solution."""
    objective, roots, spot = reduced.problem.objective, reduced.problem.squares, reduced.spot
    terms = objective.filtered(mono.degrees(objective.monomials) > 0)
    owner = spot[mono.variables_of(terms.monomials.max(axis=1, initial=0))]
    parts = Polynomials.from_terms(spot.max() + 1, owner, terms.monomials, terms.coefficients)
    shortfall = (parts(point) - solved.expected(reduced.problem, parts)).real
    owner = spot[mono.variables_of(roots.largest(roots.monomials.max(axis=1, initial=0)))]
    np.add.at(
        shortfall, owner, roots(point).real ** 2 - solved.expected(reduced.problem, roots).real ** 2
    )
    return np.maximum(shortfall, 0)
