"""Constraints in exact terms, as every reader states them."""

from collections.abc import Sequence
from typing import NamedTuple

from polyopf.model.constraints import Relation
from polyopf.model.exact import Rational, Terms
from polyopf.readers import terms as exact

Row = tuple[Relation, list[Terms]]
"""A relation, and its polynomials in the order that `Relation` describes."""

Limits = tuple[Rational | None, Rational | None]
"""A lower and an upper limit. None is no limit."""


class Condition(NamedTuple):
    """One constraint: a label for people, a relation, and its polynomials."""

    label: str
    relation: Relation
    polynomials: Sequence[Terms]


def at_least(left: Terms, right: Terms) -> Row:
    """The row `left >= right`."""
    return Relation.NONNEGATIVE, [exact.subtract(left, right)]


def equal(left: Terms, right: Terms) -> Row:
    """The row `left == right`."""
    return Relation.ZERO, [exact.subtract(left, right)]


def between(label: str, terms: Terms, limits: Limits) -> list[Condition]:
    """An equality if the two limits are equal, and otherwise an inequality for each limit."""
    lower, upper = limits
    if lower is not None and lower == upper:
        return [Condition(label, *equal(terms, exact.constant(lower)))]
    rows = [] if lower is None else [at_least(terms, exact.constant(lower))]
    if upper is not None:
        rows.append(at_least(exact.constant(upper), terms))
    return [Condition(label, *row) for row in rows]


def firsts_then_rest(groups: Sequence[Sequence[Condition]]) -> list[Condition]:
    """The first condition of each group, and then the others, with a part number in their labels.

    A group is one written constraint, so the user's constraint i stays constraint i.
    """
    rest = [
        condition._replace(label=f"{condition.label}, part {part}")
        for group in groups
        for part, condition in enumerate(group[1:], 2)
    ]
    return [group[0] for group in groups if group] + rest
