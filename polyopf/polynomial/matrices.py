"""Moment and localizing matrices as SymPy matrices, in the user's own variables."""

import numpy as np
import sympy as sp

from polyopf.compiler import Compiled
from polyopf.compiler.bases import clique_monomials
from polyopf.compiler.cliques import constraint_orders, containment
from polyopf.model import Polynomials, Problem, Relation, letters
from polyopf.model import monomials as mono
from polyopf.model.reformulation import Reformulation
from polyopf.presolve.reformulation import reformulate
from polyopf.readers.symbolic import to_sympy


def moment_matrix(compiled: Compiled, clique: int) -> sp.Matrix:
    """The moment matrix of a clique, in a symbol for each moment."""
    order = int(compiled.cliques.order[clique])
    return _matrix(compiled, Polynomials.constants([1.0]), clique, order)


def localizing_matrix(compiled: Compiled, constraint: int) -> sp.Matrix:
    """On the first clique of the highest order that holds the constraint; else `L(g)` alone."""
    problem = unscaled(compiled)
    cliques = compiled.cliques
    chosen = np.array([constraint])
    constraints = problem.constraints
    if constraints.relation[constraint] == Relation.NORM:
        entries = constraints.expansions(chosen)
    else:
        entries = constraints.polynomials[constraints.rows(chosen)]
    holders = np.sort(
        containment(constraints.support(len(problem.variables))[chosen], cliques.members)[1]
    )
    if not len(holders):
        return _matrix(compiled, entries, -1, 0)
    clique = int(holders[cliques.order[holders].argmax()])
    spare = cliques.order[clique] - constraint_orders(problem, compiled.plan)[constraint]
    return _matrix(compiled, entries, clique, max(int(spare), 0))


def expectations(compiled: Compiled, polynomials: Polynomials) -> list[sp.Expr]:
    """`L` of each polynomial in the variables of `unscaled`."""
    return [_matrix(compiled, polynomials[[k]], -1, 0)[0] for k in range(polynomials.count)]


def unscaled(compiled: Compiled) -> Problem:
    """The problem that was compiled, without scaling or shifts of its variables."""
    problem = compiled.problem
    return reformulate(problem, Reformulation.plain(problem, compiled.reformulation.rectangular))


def _matrix(compiled: Compiled, entries: Polynomials, clique: int, degree: int) -> sp.Matrix:
    """`L` of the Kronecker product of `b b^H` and the square matrix with these entries."""
    problem = unscaled(compiled)
    conjugates = compiled.plan.hierarchy != "complex"
    request = np.array([clique]), np.array([degree])
    basis = clique_monomials(problem, compiled.cliques, *request, conjugates)[1]
    width = round(entries.count**0.5)
    side = len(basis) * width
    (a, b), (i, j) = np.divmod(np.divmod(np.arange(side**2), side), width)
    products = Polynomials.of_monomials(mono.multiply(basis[a], mono.conjugate(basis)[b]))
    terms = products.products(np.arange(side**2), entries, i * width + j)
    place, moment = mono.number(terms.monomials)
    linear = Polynomials(terms.count, terms.row, mono.letters(moment)[:, None], terms.coefficients)
    return sp.Matrix(side, side, to_sympy(linear, _names(terms.monomials[place], problem)))


def _names(monomials: np.ndarray, problem: Problem) -> list[sp.Symbol]:
    """`y_` and the exponents; with complex variables, then `_` and those of the conjugates."""
    variables = problem.variables
    exponents = np.zeros((len(monomials), 2, len(variables)), int)
    term, column = np.nonzero(monomials)
    held = monomials[term, column]
    np.add.at(exponents, (term, letters.is_conjugate(held).astype(int), letters.variable(held)), 1)
    names = []
    for rows in exponents[:, : 1 + variables.is_complex.any()]:
        separator = "," if rows.max() > 9 else ""
        names.append("y_" + "_".join(separator.join(map(str, row)) for row in rows))
    return [sp.Symbol(name) for name in names]
