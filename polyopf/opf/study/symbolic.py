"""A stated problem in SymPy."""

import re

import numpy as np
import sympy as sp

from polyopf.model import Polynomials, Relation, letters
from polyopf.opf.components.state import State
from polyopf.opf.components.stated import Stated


def polynomials_of(stated: Stated) -> tuple[sp.Expr, list[sp.Rel]]:
    """What is minimized and the constraints, in real symbols: a voltage is its two parts."""
    problem = stated.problem
    variables = problem.variables
    count = len(variables)
    names = [_symbol_name(name) for name in variables.names]
    imaginary = np.flatnonzero(variables.is_complex)
    names += [f"{names[k]}_im" for k in imaginary]
    for k in imaginary:
        names[k] += "_re"
    is_integer = np.append(variables.is_integer, np.zeros(len(imaginary), bool))
    symbols = []
    taken: set[str] = set()
    for name, integer in zip(names, is_integer, strict=True):
        while name in taken:
            name += "_"
        taken.add(name)
        symbols.append(sp.Symbol(name, integer=True) if integer else sp.Symbol(name, real=True))
    real = Polynomials.of_monomials(
        letters.of_variable(np.arange(len(names), dtype=np.int32))[:, None]
    )
    images = real[:count] + (real[count:] * 1j).summed(imaginary, count)
    stack = problem.polynomials.substituted(images).real

    def expression(row: int) -> sp.Expr:
        own = slice(stack.starts[row], stack.starts[row + 1])
        terms = zip(
            stack.coefficients[own].real.tolist(), stack.monomials[own].tolist(), strict=True
        )
        return sp.Add(
            *(sp.Mul(c, *(symbols[letters.variable(x)] for x in m if x)) for c, m in terms)
        )

    first = 1 + problem.squares.count
    objective = sp.Add(expression(0), *(expression(row) ** 2 for row in range(1, first)))
    constraints = problem.constraints
    rows = []
    for start, size, relation in zip(
        (first + constraints.starts).tolist(), constraints.sizes, constraints.relation, strict=True
    ):
        head, *rest = map(expression, range(start, start + size))
        if relation == Relation.NORM:
            rows.append(sp.Le(sp.sqrt(sp.Add(*(x**2 for x in rest))), head, evaluate=False))
        else:
            rows.append((sp.Eq if relation == Relation.ZERO else sp.Ge)(head, 0, evaluate=False))
    return objective, rows


def tight_cones(state: State) -> None:
    """Make each branch flow cone an equation: a state with switches has only the cone."""
    for rows in list(state.row_blocks):
        if rows.relation == Relation.NORM and rows.ids[0].quantity == "series cone":
            head, *rest = rows.parts
            excess = sum((part * part for part in rest), -(head * head))
            state.equal(rows.elements, "tight cone", excess)


def _symbol_name(label: str) -> str:
    """Such as `gen_1_P`. One of the user's variables keeps its own name."""
    if label.startswith("variable "):
        return label.removeprefix("variable ")
    return re.sub(r"\W+", "_", label).strip("_")
