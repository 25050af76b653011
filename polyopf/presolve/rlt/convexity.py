"""Recognize a quadratic problem that is convex but for its discrete variables."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from polyopf.model import Polynomials, Relation
from polyopf.model import monomials as mono
from polyopf.presolve.rlt.inequalities import Inequalities

# An eigenvalue under this share of the largest is rounding, whatever its sign.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class ConvexRows:
    """Row `rows[i]` is `linear[i] @ (1, x) - |L x|^2`. The first is the cost, and has a plus.

    Each `L` is made of the `roots` whose `owner` is i. Root k has its variables in the group
    `cliques[clique[k]]`. All this is in floating point, and no bound rests on it.
    """

    rows: np.ndarray
    linear: np.ndarray
    roots: np.ndarray
    owner: np.ndarray
    clique: np.ndarray
    cliques: list[list[int]]

    @staticmethod
    def of(given: Inequalities) -> ConvexRows | None:
        """None unless the cost is convex, each inequality concave and each equality linear."""
        stack = given.shaping_rows
        count = len(given.lower)
        scalar = (given.problem.constraints.relation <= Relation.NONNEGATIVE).all()
        if not scalar or stack.degrees.max() != 2 or (stack.degrees[given.equal] == 2).any():
            return None
        rows = np.append(0, np.flatnonzero(given.signed & (stack.sizes > 0)))
        stack = stack[rows]
        first, second = mono.variables_of(stack.monomials[:, -2:]).T
        curved = first >= 0
        squares = curved & (first == second)
        signed = stack.coefficients * np.where(stack.row > 0, -1, 1)
        if (signed[squares] < 0).any() or not np.isin(
            [first[curved], second[curved]], first[squares]
        ).all():
            return None
        held = Polynomials.of_monomials(stack.monomials[curved]).support(count)
        component = connected_components(held.T @ held)[1]
        labels, group = np.unique(component[first[curved]], return_inverse=True)
        cliques = [np.flatnonzero(component == label) for label in labels]
        terms = np.flatnonzero(curved)
        keys = stack.row[terms] * len(cliques) + group
        roots = []
        sources = []
        for key in np.unique(keys).tolist():
            row, clique = divmod(key, len(cliques))
            own = terms[keys == key]
            variables = cliques[clique]
            form = np.zeros((len(variables), len(variables)))
            places = np.searchsorted(variables, [first[own], second[own]])
            np.add.at(form, tuple(places), signed[own] / 2)
            values, vectors = np.linalg.eigh(form + form.T)
            if values[0] < -_ROUNDING * values[-1]:
                return None
            kept = values > _ROUNDING * values[-1]
            roots.append(np.zeros((kept.sum(), count)))
            roots[-1][:, variables] = (vectors[:, kept] * np.sqrt(values[kept])).T
            sources += [(row, clique)] * int(kept.sum())
        linear = np.zeros((len(rows), 1 + count))
        np.add.at(linear, (stack.row[~curved], 1 + second[~curved]), stack.coefficients[~curved])
        owner, clique_of_root = np.array(sources, int).reshape(-1, 2).T
        groups = [each.tolist() for each in cliques]
        return ConvexRows(rows, linear, np.vstack(roots), owner, clique_of_root, groups)
