"""A finished state as a problem in doubles, or as an exact statement."""

from itertools import chain

import numpy as np

from polyopf.certify.checker import folded, total
from polyopf.errors import InputError
from polyopf.model import Constraints, Kind, Polynomials, Problem, Variables, letters
from polyopf.model import monomials as mono
from polyopf.opf.components.records import RowBlock
from polyopf.opf.components.state import State
from polyopf.proofs.statement import Statement


def statement_of(state: State) -> Statement:
    """The problem of an exact state."""
    statement = Statement(state.maximize, conditions=state.conditions)
    for block in state.variable_blocks:
        statement.variables += [(name, block.kind) for name in block.names]
    for rows in state.row_blocks:
        relation = rows.relation.name.lower()
        entries = zip(*(part.terms for part in rows.parts), strict=True)
        for label, identity, parts in zip(rows.labels, rows.ids, entries, strict=True):
            statement.add(label, relation, *parts, identity=identity)
    rest, squares = state.whole_objective()
    squared = [(roots * roots * weights).summed().terms[0] for weights, roots in squares]
    statement.objective = folded(total([rest.terms[0], *squared]))
    for weights, roots in squares:
        statement.squares += zip(weights.tolist(), roots.terms, strict=True)
    return statement


def problem_of(state: State) -> Problem:
    """The problem of a state in doubles. Its variables and rows are the state's, in their order."""
    objective, squares = state.whole_objective()
    roots = Polynomials.concatenate([roots * np.sqrt(weights) for weights, roots in squares])
    constraints = Constraints.concatenate([_constraints(rows) for rows in state.row_blocks])
    stack = Polynomials.concatenate([objective.real, roots.real, constraints.polynomials])
    if (wrong := ~np.isfinite(stack.coefficients)).any():
        row = stack.row[wrong.argmax()] - 1 - roots.count
        place = "the objective" if row < 0 else constraints.labels[constraints.owner[row]]
        raise InputError(f"{place} has a coefficient that is NaN or infinite")
    return Problem(_variables(state, stack), stack[:1], stack[1 : 1 + roots.count], constraints)


def _constraints(rows: RowBlock) -> Constraints:
    stack = Polynomials.concatenate(rows.parts)
    if len(rows.parts) > 1:
        stack = stack[np.arange(stack.count).reshape(len(rows.parts), -1).T.ravel()]
    return Constraints.alike(
        stack, rows.relation, rows.labels, redundant=rows.redundant, ids=rows.ids
    )


def _variables(state: State, stack: Polynomials) -> Variables:
    """A real variable that is in no product of the `stack` is linear."""
    blocks = state.variable_blocks
    names = tuple(chain.from_iterable(block.names for block in blocks))
    declared = np.repeat([block.kind for block in blocks], [len(block.names) for block in blocks])
    products = stack.monomials[mono.degrees(stack.monomials) > 1]
    in_product = np.isin(np.arange(len(names)), letters.variable(products))
    is_integer = declared == "integer"
    kind = np.where(in_product | is_integer | state.is_for_linear_programs, Kind.REAL, Kind.LINEAR)
    kind[declared == "complex"] = Kind.COMPLEX
    lower = np.concatenate([block.lower for block in blocks])
    upper = np.concatenate([block.upper for block in blocks])
    nominal = np.clip(0, lower, upper)
    is_boxed = np.isfinite(lower) & np.isfinite(upper)
    nominal[is_boxed] = (lower[is_boxed] + upper[is_boxed]) / 2
    nominal[declared == "complex"] = 1
    return Variables(names, kind, lower, upper, nominal.astype(complex), is_integer)
