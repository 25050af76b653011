"""Confirm that a proven point is one of the user's problem. `verify` trusts this file."""

from polyopf.certify.checker import Checker, Line, folded
from polyopf.proofs.statement import Statement, hashable


def unmet_condition(statement: Statement, stated: Checker) -> str | None:
    """The label of a condition that the `further` lines of an accepted proof do not cover."""
    further = {
        hashable(Line(relation, [folded(stated.polynomial(terms)) for terms in parts]))
        for relation, parts in stated.existence["further"]
    }
    for label, alternatives in statement.conditions:
        if not any(further.issuperset(map(hashable, lines)) for lines in alternatives):
            return label
    return None
