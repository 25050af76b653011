"""The small problem of a region: its constraints stay, and the rest is dualized and eliminated."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from polyopf.model import Kind, Polynomials, Problem, letters
from polyopf.model import monomials as mono
from polyopf.model.certificate import Certificate
from polyopf.search.dual.forms import Elimination
from polyopf.search.dual.lagrangian import Lagrangian, dualized
from polyopf.search.dual.regional.decoupling import coupling_factor
from polyopf.search.solved import Solved

# A row with more variables than this is a sum over the network, and always stays dualized. The
# balance of a bus must not count as one: in the PEGASE cases a bus has up to 41 neighbours.
_MAX_ROW_VARIABLES = 64


@dataclass(frozen=True, eq=False)
class Reduced:
    """A small `problem` whose optimum is a lower bound for the `whole`, in the same variables.

    It keeps the `constraints` and `squares` with these numbers. `fixed` holds the multipliers of
    the others, and the squares that were set aside. `spot` has, for each variable, the number of
    its connected part of the small problem.
    """

    problem: Problem
    spot: np.ndarray
    constraints: np.ndarray
    squares: np.ndarray
    whole: Problem
    fixed: Certificate

    def completed(self, certificate: Certificate) -> Certificate:
        """Turn a certificate of the small problem into one of the whole."""
        if certificate.infeasible:  # the local solution is feasible, so this is a solver's mistake
            return self.fixed
        own = certificate.within(self.whole.constraints, self.constraints)
        tangents = self.fixed.tangents.copy()
        tangents[self.squares] = own.tangents
        shares = self.fixed.shares.copy()
        shares[self.squares] = own.shares
        return replace(
            own,
            restatement=self.fixed.restatement,
            enclosure=self.fixed.enclosure,
            weights=own.weights + self.fixed.weights,
            tangents=tangents,
            shares=shares,
            sums=own.sums + self.fixed.sums,
        )

    def shortfalls(self, solved: Solved, point: np.ndarray) -> np.ndarray:
        """For each spot, how far its cost in a relaxation is below that at the local solution."""
        objective = self.problem.objective
        terms = objective.filtered(mono.degrees(objective.monomials) > 0)
        owner = self.spot[letters.variable(terms.monomials.max(axis=1, initial=0))]
        costs = Polynomials.from_terms(
            self.spot.max() + 1, owner, terms.monomials, terms.coefficients
        )
        shortfall = (costs(point) - solved.expected(self.problem, costs)).real
        roots = self.problem.squares
        owner = self.spot[letters.variable(roots.largest(roots.monomials.max(axis=1, initial=0)))]
        relaxed = solved.expected(self.problem, roots).real
        np.add.at(shortfall, owner, roots(point).real ** 2 - relaxed**2)
        return np.maximum(shortfall, 0)


def neighbours(problem: Problem) -> sparse.csr_array:
    """The graph along which regions grow, on the variables that are not linear.

    Variables that share a term are neighbours. So are two that share a sparse row and that no
    chain of terms connects, such as a voltage and a variable for its magnitude.
    """
    count = len(problem.variables)
    constraints = problem.constraints[~problem.constraints.redundant]
    terms = replace(problem, constraints=constraints).polynomials.monomials
    held = Polynomials.of_monomials(terms[mono.degrees(terms) > 1]).support(count)
    by_terms = held.T @ held
    part = connected_components(by_terms, directed=False)[1]
    rows = constraints.support(count)
    rows = rows[np.flatnonzero(_is_sparse(rows))] * (problem.variables.kind != Kind.LINEAR)
    by_rows = (rows.T @ rows).tocoo()
    by_rows.data *= part[by_rows.row] != part[by_rows.col]
    return sparse.csr_array(by_terms + by_rows)


def reduce(lagrangian: Lagrangian, region: np.ndarray, outside: Elimination) -> Reduced:
    """The problem of the variables under the mask `region`, given the others' elimination."""
    whole = lagrangian.problem
    count = len(whole.variables)
    support = whole.constraints.support(count)
    kept = _kept_rows(support, region, whole.variables.kind == Kind.LINEAR)
    held = region | (support.T @ kept > 0)
    roots = whole.squares.support(count)
    squared = (roots @ held > 0) & (roots @ ~held == 0) & _is_sparse(roots)
    weights = np.where(kept[whole.constraints.owner], 0.0, lagrangian.multipliers.weights)
    fixed = replace(lagrangian.multipliers, weights=weights)
    form = dualized(whole, fixed, ~squared)

    # What elimination leaves is the form inside the region, and a block on its border.
    inside = sparse.diags_array(np.append(region, True).astype(float))
    direct = inside @ form.matrix @ inside
    border = np.flatnonzero(np.append(region, True) & (abs(outside.factor).sum(axis=1) > 0))
    border_factor = outside.factor.tocsr()[border]
    block = -(border_factor @ border_factor.conj().T)
    rows = sparse.vstack([support[np.flatnonzero(kept)], roots[np.flatnonzero(squared)]])
    graph = sparse.csr_array(rows.T @ rows + abs(direct[:count, :count]))
    block, aside = _decoupled(block, border, graph, lagrangian)
    embedding = sparse.eye_array(count + 1, format="csc")[:, border]
    matrix = direct + embedding @ ((block + block.conj().T) / 2) @ embedding.T
    own = np.append(held, True)[letters.variable(form.rest.monomials)].all(axis=1)
    objective = form.quadratic(matrix) + form.rest.filtered(own)
    sums = form.squares(outside.factor) + form.squares(embedding @ aside)
    return Reduced(
        Problem(whole.variables, objective, whole.squares[squared], whole.constraints[kept]),
        spot=connected_components(graph, directed=False)[1],
        constraints=np.flatnonzero(kept),
        squares=np.flatnonzero(squared),
        whole=whole,
        fixed=replace(fixed, sums=sums),
    )


def _is_sparse(support: sparse.csr_array) -> np.ndarray:
    return np.diff(support.indptr) <= _MAX_ROW_VARIABLES


def _kept_rows(support: sparse.csr_array, region: np.ndarray, linear: np.ndarray) -> np.ndarray:
    """A mask of the sparse rows within a region, and of those on their linear variables alone."""
    kept = _is_sparse(support) & (support @ region > 0) & (support @ ~(region | linear) == 0)
    all_linear = _is_sparse(support) & (support @ ~linear == 0)
    for _ in range(2):  # first their bounds and couplings, and then the bounds of those coupled
        kept |= all_linear & (support @ (support.T @ kept) > 0)
    return kept


def _decoupled(
    block: sparse.csr_array, border: np.ndarray, graph: sparse.csr_array, lagrangian: Lagrangian
) -> tuple[sparse.csr_array, sparse.csc_array]:
    """Split the border's block into `rest + F F^H`; return `rest` and `F`, which may be empty.

    `rest` does not couple complex variables that no chain of such variables joins in `graph`.
    """
    is_complex = lagrangian.problem.variables.is_complex
    spot = np.full(len(is_complex) + 1, -1)
    chosen = np.flatnonzero(is_complex)
    spot[chosen] = connected_components(graph[chosen][:, chosen], directed=False)[1]
    spot = spot[border]
    entries = block.tocoo()
    first, second = spot[entries.row], spot[entries.col]
    apart = (first != second) & (first >= 0) & (second >= 0) & (entries.data != 0)
    # Sets of spots that the block does not couple, as on different islands, are split one by one.
    links = sparse.coo_array((np.ones(apart.sum()), (first[apart], second[apart])), graph.shape)
    family = connected_components(links, directed=False)[1]
    coupled = np.unique(entries.row[apart])
    factors = [sparse.csc_array((len(border), 0))]
    is_split = np.zeros(len(border), bool)
    for each in np.unique(family[spot[coupled]]):
        own = coupled[family[spot[coupled]] == each]
        part = block[own][:, own].toarray()
        factor = coupling_factor(part, spot[own], lagrangian.point[border[own]])
        if factor is not None:
            is_split[own] = True
            rows = sparse.eye_array(len(border), format="csc")[:, own]
            factors.append(rows @ sparse.csc_array(factor))
    aside = sparse.hstack(factors, format="csc")
    rest = (block - aside @ aside.conj().T).tocoo()
    first, second = spot[rest.row], spot[rest.col]
    rest.data[(first != second) & is_split[rest.row] & is_split[rest.col]] = 0
    rest.eliminate_zeros()
    return rest.tocsr(), aside
