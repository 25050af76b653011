"""Relaxations, as a notebook or a paper shows them."""

from __future__ import annotations

from dataclasses import dataclass
from math import comb

import numpy as np
import sympy as sp

from polyopf.compiler import Compiled
from polyopf.errors import InputError
from polyopf.model import Polynomials, Problem, Relation, latex
from polyopf.polynomial import matrices

# More than this fits on no page. The matrices grow too fast to be built first and measured after.
_LARGEST_SIDE = 21
_MOST_MATRICES = 40


@dataclass(frozen=True)
class WrittenRelaxation:
    """LaTeX for math mode. Each condition comes with its label."""

    variables: str
    is_complex: bool
    objective: str
    conditions: list[tuple[str, str]]


def written(problem: Problem, compiled: Compiled) -> WrittenRelaxation:
    """A relaxation in the user's variables, before symmetry and term sparsity split its blocks."""
    side = _largest_side(compiled)
    count = len(compiled.cliques.order)
    if side > _LARGEST_SIDE or count + len(problem.constraints) > _MOST_MATRICES:
        raise InputError(
            f"the relaxation is too large to write out: it has {count + len(problem.constraints):,}"
            f" matrices of side up to {side:,}, and the limits are {_MOST_MATRICES} and "
            f"{_LARGEST_SIDE}"
        )
    plain = matrices.unscaled(compiled)
    order = compiled.plan.order
    constraints = plain.constraints

    def expected(polynomials: Polynomials) -> list[str]:
        return [_latex(entry) for entry in matrices.expectations(compiled, polynomials)]

    conditions = [
        (latex.text(f"moments of clique {j}" if count > 1 else "moments"), _positive(matrix))
        for j, matrix in enumerate(matrices.moment_matrix(compiled, j) for j in range(count))
    ]
    for index, label in enumerate(map(latex.text, problem.constraints.labels)):
        parts = constraints.polynomials[constraints.rows(np.array([index]))]
        relation = constraints.relation[index]
        if relation == Relation.NORM:
            head, *tail = expected(parts)
            conditions.append((label, latex.norm_bound(tail, head)))
            if parts.degrees.max() > order:
                continue
        matrix = matrices.localizing_matrix(compiled, index)
        is_zero = relation == Relation.ZERO
        conditions.append((label, f"{_matrix(matrix)} = 0" if is_zero else _positive(matrix)))
    conditions.append((latex.text("unit mass"), f"{expected(Polynomials.constants([1.0]))[0]} = 1"))

    fits = plain.squares.degrees <= order
    expanded = plain.objective + (plain.squares[fits] * plain.squares[fits]).summed()
    squares = [rf"\left({root}\right)^2" for root in expected(plain.squares[~fits])]
    names = r",\ ".join(map(latex.variable, plain.variables.names))
    objective = " + ".join(expected(expanded) + squares)
    is_complex = bool(plain.variables.is_complex.any())
    return WrittenRelaxation(f"({names})", is_complex, objective, conditions)


def relaxation_display(problem: Problem, compiled: Compiled) -> str:
    """The whole relaxation if it is small, and else its size and its problem."""
    title = rf"\text{{Moment relaxation of order {compiled.plan.order}}}"
    try:
        found = written(problem, compiled)
    except InputError:
        size = f"{len(compiled.emitted.program.c):,} moments"
        lines = [rf"{title}\text{{, with {size}, of}}", latex.problem_latex(problem)]
    else:
        lines = [
            rf"{title}\text{{ in }} {found.variables}",
            rf"\text{{minimize }} {found.objective}",
        ]
        lines += [rf"{condition} \qquad {label}" for label, condition in found.conditions]
    return "$$\\begin{array}{l}\n" + " \\\\[1ex]\n".join(lines) + "\n\\end{array}$$"


def _largest_side(compiled: Compiled) -> int:
    cliques = compiled.cliques
    variables = compiled.reformulated.variables
    letters = 1 + variables.is_complex * (compiled.plan.hierarchy != "complex")
    counts = cliques.members @ letters
    sides = (comb(int(n + d), int(d)) for n, d in zip(counts, cliques.order, strict=True))
    return max(sides, default=1)


def _latex(entry: sp.Expr) -> str:
    # A bar parts the exponents of the variables from those of their conjugates.
    names = {y: "y_{" + y.name[2:].replace("_", "|") + "}" for y in entry.free_symbols}
    rounded = entry.xreplace({x: sp.Float(x, 6) for x in entry.atoms(sp.Float)})
    return sp.latex(rounded, symbol_names=names)


def _matrix(matrix: sp.Matrix) -> str:
    if len(matrix) == 1:
        return _latex(matrix[0])
    return latex.matrix([list(map(_latex, row)) for row in matrix.tolist()])


def _positive(matrix: sp.Matrix) -> str:
    return _matrix(matrix) + (r" \geq 0" if len(matrix) == 1 else r" \succeq 0")
