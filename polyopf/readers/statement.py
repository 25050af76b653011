"""A problem as a reader finds it, in exact terms, and its way into arrays."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polyopf.errors import InputError
from polyopf.model.polynomials import Polynomials
from polyopf.model.problem import Constraints, Kind, Problem, Relation, Variables
from polyopf.readers.terms import Terms, to_polynomials

_DIGITS = re.compile(r"([0-9]{1,100})")
_EXCERPT = 60


class Condition(NamedTuple):
    """One constraint, with its polynomials in the order that `Relation` describes."""

    label: str
    relation: Relation
    polynomials: Sequence[Terms]


def natural_order(names: Sequence[str]) -> list[int]:
    """The indices that sort names with numbers by value: x2 before x10."""

    def key(index: int) -> tuple[list, str]:
        pieces: list = _DIGITS.split(names[index])
        pieces[1::2] = map(int, pieces[1::2])
        return pieces, names[index]

    return sorted(range(len(names)), key=key)


def firsts_then_rest(groups: Sequence[Sequence[Condition]]) -> list[Condition]:
    """Keep the user's numbering where one written constraint is several: the rest go last."""
    rest = [
        condition._replace(label=f"{condition.label}, part {part}")
        for group in groups
        for part, condition in enumerate(group[1:], 2)
    ]
    return [group[0] for group in groups] + rest


def excerpt(text: str) -> str:
    """A user's text, cut to fit in a one-line message."""
    line = " ".join(text.split())
    line = line if len(line) <= _EXCERPT else line[: _EXCERPT - 3] + "..."
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)


def assemble(
    names: Sequence[str],
    order: Sequence[int],
    objective: Terms,
    conditions: Sequence[Condition],
    is_complex: Sequence[bool] | bool = False,
) -> Problem:
    """The problem whose k-th variable is the one that the terms number `order[k]`."""
    count = len(names)
    if not count:
        raise InputError("the problem has no variables")
    position = np.argsort(order)
    cost = to_polynomials([objective], position)
    constraints = Constraints(
        to_polynomials([part for each in conditions for part in each.polynomials], position),
        np.array([each.relation for each in conditions], int),
        np.array([len(each.polynomials) for each in conditions], int),
        tuple(each.label for each in conditions),
        np.zeros(len(conditions), int),
        np.zeros(len(conditions), bool),
    )
    for stack in (cost, constraints.polynomials):
        for row in stack.row[~np.isfinite(stack.coefficients)]:
            place = "the objective" if stack is cost else constraints.labels[constraints.owner[row]]
            raise InputError(f"{place} has a coefficient too large for floating point")
    kind = np.where(np.broadcast_to(is_complex, count)[list(order)], Kind.COMPLEX, Kind.REAL)
    variables = Variables(
        tuple(names[i] for i in order),
        kind,
        np.where(kind == Kind.COMPLEX, 0.0, -np.inf),
        np.full(count, np.inf),
        np.full(count, np.nan, complex),
    )
    return Problem(variables, cost, Polynomials.constants([]), constraints)
