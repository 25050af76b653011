"""Constraints in integer variables alone, whose values are multiples of one step apart."""

from fractions import Fraction
from math import gcd, lcm
from typing import NamedTuple

import numpy as np

from polyopf.model import Problem, Relation
from polyopf.model import monomials as mono
from polyopf.model.exact import Terms, has_error


class IntegerRow(NamedTuple):
    """A constraint's polynomial is `step * (body + constant)`, and `body` is always whole."""

    constraint: int
    step: Fraction
    body: Terms
    constant: Fraction


def integer_rows(problem: Problem) -> list[IntegerRow]:
    """The scalar constraints with rational coefficients on two or more variables, all integers."""
    if not len(problem.integers):
        return []
    constraints = problem.constraints
    heads = constraints.polynomials[constraints.starts]
    whole = np.append(problem.is_integer, True)[mono.variables_of(heads.monomials)].all(axis=1)
    several = np.diff(heads.support(len(problem.variables)).indptr) > 1
    scalar = constraints.relation <= Relation.NONNEGATIVE
    chosen = np.flatnonzero(scalar & several & (heads.total(~whole) == 0))
    exact = problem.exact((1 + problem.squares.count + constraints.starts[chosen]).tolist())
    found = []
    for constraint, terms in zip(chosen.tolist(), exact, strict=True):
        slopes = {monomial: Fraction(value) for monomial, value in terms.items() if monomial}
        if slopes and not any(map(has_error, slopes)):
            numerator = gcd(*(each.numerator for each in slopes.values()))
            step = Fraction(numerator, lcm(*(each.denominator for each in slopes.values())))
            body: Terms = {monomial: value / step for monomial, value in slopes.items()}
            found.append(IntegerRow(constraint, step, body, Fraction(terms.get((), 0)) / step))
    return found
