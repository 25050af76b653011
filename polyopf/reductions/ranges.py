"""Reductions that rest on the variables' ranges: they add what those imply, or drop it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from polyopf.model import Constraints, Polynomials, Problem, Relation, Variables, letters
from polyopf.model import monomials as mono
from polyopf.model.certificate import Enclosure
from polyopf.model.intervals import Interval
from polyopf.presolve.bounds import derive_bounds, monomial_ranges
from polyopf.proofs.lemmas.derivation import Derivation
from polyopf.proofs.lemmas.prover import Row, Term
from polyopf.proofs.lemmas.ranges import enclosed
from polyopf.reductions.reduction import Reduction

# A constraint without variables that is met to within this was met before its sum was rounded.
_CONSTANT_ROUNDING = 1e-12
# A constraint that ranges imply is met by more than this share of its terms' sizes. The bounds
# that impose the ranges are met by less, and so stay.
_IMPLIED_MARGIN = 1e-9
# Files write "no limit" as a huge number. A bound beyond this is replaced by a derived one.
_HUGE_BOUND = 1e3
# A derived bound is widened by this share of 1 + its size, so that no solution rests on it.
_BOUND_MARGIN = 0.01


def value_ranges(stack: Polynomials, variables: Variables) -> Interval:
    """The least and the largest value of real-valued polynomials, term by term over the bounds."""
    ends = np.array(monomial_ranges(stack.monomials, variables))
    is_real = (stack.monomials == mono.conjugate(stack.monomials)).all(axis=1)
    factors = np.where(is_real, stack.coefficients.real, np.abs(stack.coefficients))
    low, high = np.sort(np.where(factors == 0, 0, ends) * factors, axis=0)
    return stack.total(low), stack.total(high)


def bound_rows(problem: Problem, relation: Relation) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The constraints of a relation that say just what a real variable's recorded bound does.

    Returns their numbers, their variables, and whether each is the upper bound.
    """
    constraints = problem.constraints
    stack = constraints.polynomials
    degrees = mono.degrees(stack.monomials)
    is_simple = (stack.total(degrees) == 1)[constraints.starts]
    numbers = np.flatnonzero(is_simple & (constraints.relation == relation))
    rows = constraints.starts[numbers]
    slope = stack.total(stack.coefficients.real * degrees)[rows]
    offset = stack.total(stack.coefficients.real * (degrees == 0))[rows]
    variable = letters.variable(stack.largest(stack.monomials.max(axis=1, initial=0))[rows])
    is_upper = slope < 0
    known = problem.variables
    recorded = np.where(is_upper, known.upper[variable], known.lower[variable])
    same = (np.abs(slope) == 1) & (recorded == -offset * slope)
    if relation == Relation.ZERO:
        same &= known.lower[variable] == known.upper[variable]
    return numbers[same], variable[same], is_upper[same]


def bound_constraints(
    variables: Variables, chosen: np.ndarray, wanted: np.ndarray | bool = True
) -> tuple[Constraints, np.ndarray, np.ndarray]:
    """Constraints for the finite bounds of some real variables.

    `wanted`, of shape (2, chosen), masks the lower and the upper ones. Also returns the variable
    of each constraint, and whether it is the upper bound.
    """
    ends = np.array([variables.lower[chosen], variables.upper[chosen]])
    side, place = np.nonzero(np.isfinite(ends) & wanted)
    variable = chosen[place]
    stack = (variables.polynomials[variable] - ends[side, place]) * (1.0 - 2 * side)
    ids = [(variables.names[k], ("min", "max")[s]) for k, s in zip(variable, side, strict=True)]
    labels = [" ".join(each) for each in ids]
    return Constraints.alike(stack, Relation.NONNEGATIVE, labels, ids=ids), variable, side == 1


def drop_implied(problem: Problem) -> Reduction | None:
    """Drop the constraints that hold all over the variables' ranges. They only spoil scaling."""
    constraints = problem.constraints
    stack = constraints.polynomials
    low, high = value_ranges(stack, problem.variables)
    size = np.maximum(-low, high)
    is_head = np.isin(np.arange(stack.count), constraints.starts)
    tails = np.sqrt(np.bincount(constraints.owner, np.where(is_head, 0, size) ** 2))
    least = low[constraints.starts]
    constant = stack.total(np.abs(stack.coefficients) * (mono.degrees(stack.monomials) == 0))
    is_inequality = np.isin(constraints.relation, [Relation.NONNEGATIVE, Relation.NORM])
    implied = is_inequality & (least > tails + _IMPLIED_MARGIN * constant[constraints.starts])
    varies = np.bincount(constraints.owner, stack.degrees, len(constraints)) > 0
    slack = constraints.slacks(stack.total(stack.coefficients))
    kept = np.flatnonzero(~implied & (varies | (slack < -_CONSTANT_ROUNDING)))
    if len(kept) == len(constraints):
        return None
    return Reduction(problem, replace(problem, constraints=constraints[kept]), kept)


class Bounding(Reduction):
    """Gives real variables the bounds that propagation finds on a `part` of the given problem.

    That has the given constraints `used`. `better`, of shape (2, variables), masks the lower and
    the upper bounds that are taken from `variables`.
    """

    def __init__(
        self,
        given: Problem,
        part: Problem,
        used: np.ndarray,
        variables: Variables,
        better: np.ndarray,
    ) -> None:
        self._part = part
        self._used = used
        bounds = bound_constraints(variables, np.arange(len(variables)), better)[0]
        problem = replace(given, variables=variables).with_constraints(bounds)
        source = np.append(np.arange(len(given.constraints)), np.full(len(bounds), -1))
        super().__init__(given, problem, source)

    def derivation(self, known: Derivation) -> Derivation:
        """The proof follows the propagation, and the wider bounds then hold by the ranges."""
        rows = [known.rows[i] for i in self._used.tolist()]
        enclosed(replace(known, problem=self._part, rows=rows), Enclosure(), lambda: Row(-1))
        return super().derivation(known)


def bound_variables(problem: Problem, beyond: float = _HUGE_BOUND) -> Bounding | None:
    """Derive the bounds of real variables that are missing or huge: a proof needs small ones."""
    variables = problem.variables
    constraints = problem.constraints
    outward = np.array([[-1.0], [1.0]])
    given = outward * [variables.lower, variables.upper]
    loose = (given > beyond) & ~variables.is_complex
    if not loose.any():
        return None
    used = np.flatnonzero(constraints.support(len(variables)) @ loose.any(axis=0))
    lower, upper = outward * np.where(loose, np.inf, given)
    unbounded = replace(variables, lower=lower, upper=upper)
    # Propagation passes over redundant rows, and those may be all that bounds a variable.
    rows = replace(constraints[used], redundant=np.zeros(len(used), bool))
    part = replace(problem, variables=unbounded, constraints=rows)
    found = derive_bounds(part).variables
    derived = outward * [found.lower, found.upper]
    derived += _BOUND_MARGIN * (1 + np.abs(derived))
    # Bounds cross only if nothing is feasible, which is for a relaxation to prove.
    better = loose & (derived < given) & (np.minimum(derived, given).sum(axis=0) > 0)
    if not better.any():
        return None
    lower, upper = outward * np.where(better, derived, given)
    return Bounding(problem, part, used, replace(variables, lower=lower, upper=upper), better)


def split_off_real(stack: Polynomials, variables: Variables) -> tuple[Polynomials, Interval]:
    """The terms of real-valued polynomials that hold only complex variables, and their range.

    The range is the one that the other terms leave them where the polynomials are zero.
    """
    is_complex = letters.is_complex(stack.monomials)
    own = is_complex.any(axis=1) & (is_complex | (stack.monomials == 0)).all(axis=1)
    return stack.filtered(own), value_ranges(-stack.filtered(~own), variables)


class Projection(Reduction):
    """Adds what some `equalities` say of the complex variables alone, as redundant inequalities.

    The real variables are put at their bounds. A clique of higher order holds only complex
    variables, so it can localize these rows and not the equalities.
    """

    def __init__(self, given: Problem, equalities: np.ndarray) -> None:
        constraints = given.constraints
        rows = constraints.polynomials[constraints.starts[equalities]]
        own, ends = split_off_real(rows, given.variables)
        side, place = np.nonzero(np.isfinite(ends))
        self._equality = equalities[place]
        self._sign = 1 - 2 * side
        stack = (own[place] - np.array(ends)[side, place]) * self._sign
        sides = [("min", "max")[s] for s in side]
        ids = [(constraints.ids[i], s) for i, s in zip(self._equality, sides, strict=True)]
        labels = [
            f"{constraints.labels[i]} {s}" for i, s in zip(self._equality, sides, strict=True)
        ]
        added = Constraints.alike(stack, Relation.NONNEGATIVE, labels, redundant=True, ids=ids)
        source = np.append(np.arange(len(constraints)), np.full(len(added), -1))
        super().__init__(given, given.with_constraints(added), source)

    def _reasons(self, known: Derivation, i: int) -> list[Term]:
        k = i - len(self.given.constraints)
        return [known.rows[self._equality[k]]().times(int(self._sign[k]))]


def project_equalities(problem: Problem, equalities: np.ndarray) -> Projection | None:
    """Project those of some equalities that hold both real and complex variables."""
    constraints = problem.constraints
    rows = constraints.polynomials[constraints.starts[equalities]]
    is_complex = letters.is_complex(rows.monomials)
    has_real = rows.largest(((rows.monomials > 0) & ~is_complex).any(axis=1))
    mixed = has_real & rows.largest(is_complex.any(axis=1))
    return Projection(problem, equalities[mixed]) if mixed.any() else None
