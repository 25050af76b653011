"""Restate a problem with the same optimum: other variables, and constraints that follow.

A certificate is written in the restated problem's terms, so its checker trusts this file. Any
`Restatement` whatever must therefore give a problem whose optimum is no higher.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from polyopf.errors import InputError
from polyopf.model import monomials as mono
from polyopf.model.bounds import monomial_ranges
from polyopf.model.polynomials import Polynomials
from polyopf.model.problem import Constraints, Kind, Problem, Relation, Variables


@dataclass(frozen=True, eq=False)
class Restatement:
    """The steps, in order.

    `rectangular`: each complex variable becomes its real part, and the imaginary parts are added
    at the end, but for one in each phase group, which is zero. Then `x = centre + scale * u`.
    Then `(upper - u)(u - lower) >= 0` is added for each variable in `boxes`, and `g h >= 0` for
    each pair of inequalities in `products`. A row of `projections` names a constraint, a sign, and
    some variables (-1 pads). It adds the signed constraint, with each term that has another
    variable at its largest.
    """

    centre: np.ndarray
    scale: np.ndarray
    rectangular: bool = False
    boxes: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    products: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), int))
    projections: np.ndarray = field(default_factory=lambda: np.zeros((0, 3), int))

    @staticmethod
    def plain(problem: Problem, rectangular: bool = False) -> Restatement:
        """No scaling and no added constraints."""
        rectangular = rectangular and bool(problem.variables.is_complex.any())
        count = len(problem.variables) + (
            len(_rectangular_images(problem)[1]) if rectangular else 0
        )
        return Restatement(np.zeros(count), np.ones(count), rectangular)

    def original_point(self, problem: Problem, point: np.ndarray) -> np.ndarray:
        """Carry a point of the restated problem back to `problem`."""
        point = self.centre + self.scale * point
        return _rectangular_images(problem)[0](point) if self.rectangular else point

    def restated_point(self, problem: Problem, point: np.ndarray) -> np.ndarray:
        """Carry a point of `problem` to one of the restated problem, with the same values."""
        if self.rectangular:
            anchor = phase_anchors(problem)
            point = point * np.exp(-1j * np.where(anchor < 0, 0, np.angle(point[anchor])))
            point = np.concatenate([point.real, point.imag[_rectangular_images(problem)[1]]])
        return (point - self.centre) / self.scale

    def restated_polynomials(self, problem: Problem, stack: Polynomials) -> Polynomials:
        """Write polynomials in the variables of `problem` in the restated ones."""
        if self.rectangular:
            stack = stack.substituted(_rectangular_images(problem)[0])
        if not self.centre.any() and (self.scale == 1).all():
            return stack
        is_complex = False if self.rectangular else problem.variables.is_complex
        letters = mono.letters(np.arange(len(self.scale)), is_complex)
        return stack.substituted(
            Polynomials.of_monomials(letters[:, None]) * self.scale + self.centre
        )


def restate(problem: Problem, steps: Restatement, magnitudes: bool = False) -> Problem:
    """Apply the steps. With `magnitudes`, nothing cancels: coefficients bound all their parts."""
    stack = abs(problem.polynomials) if magnitudes else problem.polynomials
    variables = problem.variables
    if steps.rectangular:
        images, imaginary = _rectangular_images(problem)
        stack = stack.substituted(abs(images) if magnitudes else images)
        variables = _rectangular_variables(variables, imaginary)
    _check(steps, variables)
    if steps.centre.any() or (steps.scale != 1).any():
        images = variables.polynomials * steps.scale + steps.centre
        shifted = steps.centre[variables.kind == Kind.REAL].any() and not magnitudes
        images = abs(images) if magnitudes else images
        stack = _shifted(stack, images) if shifted else stack.substituted(images)
        variables = _scaled_variables(variables, steps.centre, steps.scale)
    if stack is not problem.polynomials:
        problem = replace(problem.with_polynomials(stack), variables=variables)
    if len(steps.boxes):
        problem = problem.with_constraints(_boxes(variables, steps.boxes, magnitudes))
    if len(steps.products):
        problem = problem.with_constraints(_products(problem.constraints, steps.products))
    if len(steps.projections):
        problem = problem.with_constraints(projections(problem, steps.projections, magnitudes))
    return problem


def projections(problem: Problem, rows: np.ndarray, magnitudes: bool = False) -> Constraints:
    """The constraints that `Restatement.projections` asks for."""
    constraints, count = problem.constraints, len(problem.variables)
    source, sign = rows[:, 0], rows[:, 1]
    relation = constraints.relation[source]
    allowed = (relation == Relation.ZERO) | ((relation == Relation.NONNEGATIVE) & (sign == 1))
    used, row = np.unique(2 * source + (sign < 0), return_inverse=True)
    signs = 1.0 if magnitudes else 1.0 - 2 * (used % 2)
    stack = constraints.polynomials[constraints.starts[used // 2]] * signs
    ranges = np.array(monomial_ranges(stack.monomials, problem.variables))
    if not (allowed.all() and np.isfinite(ranges).all()) or (stack.monomials & 2).any():
        raise InputError("a projection is asked for a constraint that is not real and bounded")
    tops = (stack.coefficients.real * (np.abs(ranges) if magnitudes else ranges)).max(axis=0)
    kept, column = np.nonzero(rows[:, 2:] >= 0)
    sets = sparse.csr_array(
        (np.ones(len(kept)), (kept, rows[kept, 2 + column])), (len(rows), count)
    )
    terms = Polynomials.of_monomials(stack.monomials)
    shared = (sets.sign() @ terms.support(count).T).tocoo()
    inside = shared.data == terms.support(count).sum(axis=1)[shared.col]
    inside &= stack.row[shared.col] == row[shared.row]
    term, owner = shared.col[inside], shared.row[inside]
    # All terms at their largest, and then the difference that each kept term makes.
    changes = terms[term] * stack.coefficients.real[term] - tops[term] * (-1 if magnitudes else 1)
    totals = Polynomials.constants(tops).summed(stack.row, stack.count)[row]
    labels = [f"part of {constraints.labels[i]}" for i in source]
    cuts = changes.summed(owner, len(rows)) + totals
    return Constraints.alike(cuts, Relation.NONNEGATIVE, labels, redundant=True)


def phase_anchors(problem: Problem) -> np.ndarray:
    """For each variable, the first of the group that can turn by a common phase; else -1.

    Complex variables that share a term are in one group. No group turns unless each term of the
    problem has as many complex letters with a conjugate as without.
    """
    count, terms = len(problem.variables), problem.polynomials.monomials
    is_complex = problem.variables.is_complex
    if not is_complex.any() or mono.charges(terms).any():
        return np.full(count, -1)
    term, column = np.nonzero(terms & 2)
    last = mono.variables_of(np.where(terms & 2, terms, 0).max(axis=1, initial=0))
    edges = mono.variables_of(terms[term, column]), last[term]
    graph = sparse.csr_array((np.ones(len(term)), edges), (count, count))
    group = connected_components(graph, directed=False)[1]
    return np.where(is_complex, np.unique(group, return_index=True)[1][group], -1)


def _shifted(stack: Polynomials, images: Polynomials) -> Polynomials:
    """Substitute in extended precision, since a shift cancels large terms."""
    dtype = stack.coefficients.dtype
    wide = stack.substituted(images.with_coefficients(images.coefficients.astype(np.longdouble)))
    return wide.with_coefficients(wide.coefficients.astype(dtype))


def _rectangular_images(problem: Problem) -> tuple[Polynomials, np.ndarray]:
    """Each variable in real ones, and which variables get an imaginary part."""
    index = np.arange(len(problem.variables))
    imaginary = np.flatnonzero(problem.variables.is_complex & (phase_anchors(problem) != index))
    images = Polynomials.from_terms(
        len(index),
        np.concatenate([index, imaginary]),
        mono.letters(np.arange(len(index) + len(imaginary)))[:, None],
        np.concatenate([np.ones(len(index)), np.full(len(imaginary), 1j)]),
    )
    return images, imaginary


def _rectangular_variables(variables: Variables, imaginary: np.ndarray) -> Variables:
    is_complex, nominal = variables.is_complex, variables.nominal
    source = np.concatenate([np.arange(len(variables)), imaginary])
    names = [f"Re {n}" if c else n for n, c in zip(variables.names, is_complex, strict=True)]
    return Variables(
        (*names, *(f"Im {variables.names[i]}" for i in imaginary)),
        np.where(is_complex, Kind.REAL, variables.kind)[source],
        np.where(is_complex, -variables.upper, variables.lower)[source],
        variables.upper[source],
        np.concatenate([nominal.real, (nominal.imag + 0 * nominal.real)[imaginary]]),
    )


def _scaled_variables(variables: Variables, centre: np.ndarray, scale: np.ndarray) -> Variables:
    # Two roundings each, so the bounds move outward by more than two.
    lower, upper = (variables.lower - centre) / scale, (variables.upper - centre) / scale
    widening = 4 * np.finfo(float).eps
    return replace(
        variables,
        lower=lower * (1 - widening * np.sign(lower)),
        upper=upper * (1 + widening * np.sign(upper)),
        nominal=(variables.nominal - centre) / scale,
    )


def _check(steps: Restatement, variables: Variables) -> None:
    centre, scale = steps.centre, steps.scale
    if centre.shape != (len(variables),) or scale.shape != centre.shape:
        raise InputError("the scaling is for another number of variables")
    if not (np.isfinite(centre + scale).all() and np.isreal(centre).all() and (scale > 0).all()):
        raise InputError("the scaling is not finite, real and positive")
    if centre[variables.is_complex].any():
        raise InputError("the scaling moves a complex variable's centre")


def _boxes(variables: Variables, boxed: np.ndarray, magnitudes: bool) -> Constraints:
    lower, upper = variables.lower[boxed], variables.upper[boxed]
    if (variables.kind[boxed] != Kind.REAL).any() or not np.isfinite(upper - lower).all():
        raise InputError("a box is asked for a variable that is not real and bounded")
    u = variables.polynomials[boxed]
    box = abs(upper - u) * abs(u - lower) if magnitudes else (upper - u) * (u - lower)
    labels = [f"box of {variables.names[i]}" for i in boxed]
    return Constraints.alike(box, Relation.NONNEGATIVE, labels, redundant=True)


def _products(constraints: Constraints, pairs: np.ndarray) -> Constraints:
    if (constraints.relation[pairs] != Relation.NONNEGATIVE).any():
        raise InputError("a product is asked for a constraint that is not an inequality")
    left, right = (constraints.polynomials[constraints.starts[side]] for side in pairs.T)
    labels = [f"{constraints.labels[i]} times {constraints.labels[j]}" for i, j in pairs]
    return Constraints.alike(left * right, Relation.NONNEGATIVE, labels, redundant=True)
