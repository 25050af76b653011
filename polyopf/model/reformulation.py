"""The record of a change of variables and of added constraints, with the ways there and back."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from polyopf.model import monomials as mono
from polyopf.model.polynomials import Polynomials
from polyopf.model.problem import Problem


@dataclass(frozen=True, eq=False)
class Reformulation:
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
    def plain(problem: Problem, rectangular: bool = False) -> Reformulation:
        """No scaling and no added constraints."""
        rectangular = rectangular and bool(problem.variables.is_complex.any())
        count = len(problem.variables) + (len(rectangular_images(problem)[1]) if rectangular else 0)
        return Reformulation(np.zeros(count), np.ones(count), rectangular)

    def original_point(self, problem: Problem, point: np.ndarray) -> np.ndarray:
        """Carry a point of the reformulated problem back to `problem`."""
        point = self.centre + self.scale * point
        return rectangular_images(problem)[0](point) if self.rectangular else point

    def reformulated_point(self, problem: Problem, point: np.ndarray) -> np.ndarray:
        """Carry a point of `problem` to one of the reformulated problem, with the same values."""
        if self.rectangular:
            anchor = phase_anchors(problem)
            point = point * np.exp(-1j * np.where(anchor < 0, 0, np.angle(point[anchor])))
            point = np.concatenate([point.real, point.imag[rectangular_images(problem)[1]]])
        return (point - self.centre) / self.scale

    def reformulated_polynomials(self, problem: Problem, stack: Polynomials) -> Polynomials:
        """Write polynomials in the variables of `problem` in the reformulated ones."""
        if self.rectangular:
            stack = stack.substituted(rectangular_images(problem)[0])
        if not self.centre.any() and (self.scale == 1).all():
            return stack
        is_complex = False if self.rectangular else problem.variables.is_complex
        letters = mono.letters(np.arange(len(self.scale)), is_complex)
        return stack.substituted(
            Polynomials.of_monomials(letters[:, None]) * self.scale + self.centre
        )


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


def rectangular_images(problem: Problem) -> tuple[Polynomials, np.ndarray]:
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
