"""Certificates for variables without useful bounds.

A solver's multipliers leave a residual in every moment, and no bound survives that far from the
origin. So the program is solved again for the cost less a small sum of squared monomials. Those
squares stay in the remainder, where they outweigh the residual everywhere.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from fractions import Fraction
from math import lcm

import numpy as np
from scipy import sparse

from polyopf.compiler import Compiled
from polyopf.compiler.bases import clique_monomials
from polyopf.conic import ConicProgram
from polyopf.model import Polynomials, Problem, letters
from polyopf.model import monomials as mono
from polyopf.model.certificate import Certificate, SumOfSquares
from polyopf.model.ragged import offsets, triangles
from polyopf.model.reformulation import Reformulation

# Beyond this, in scaled variables, a bound's powers magnify residuals too much.
_WIDE = 2.0
# Weights are good to about eight digits, which tell fractions of this size apart.
_DENOMINATOR = 10_000


@dataclass(frozen=True, eq=False)
class Margin:
    """`direction @ y` is the sum of the squares; `left` and `right` are those of `Certificate`."""

    direction: np.ndarray
    left: Polynomials
    right: Polynomials

    @staticmethod
    def of(compiled: Compiled) -> Margin:
        """The squares of all basis monomials in wide variables that the program has."""
        cliques = compiled.cliques
        wide = wide_variables(compiled)
        direction = np.zeros(len(compiled.emitted.program.c))
        every = np.arange(len(cliques.order))
        owner, basis = clique_monomials(compiled.reformulated, cliques, every, cliques.order, True)
        squares = mono.multiply(basis, mono.conjugate(basis))
        column = mono.find(compiled.emitted.numbering.monomials, squares)
        kept = np.flatnonzero(
            np.append(wide, True)[mono.variables_of(basis)].all(axis=1) & (column >= 0)
        )
        kept = kept[np.argsort(owner[kept], kind="stable")]
        direction[column[kept][column[kept] > 0] - 1] = 1
        sides = np.bincount(owner[kept], minlength=len(every))
        clique, a, b = triangles(sides)
        left, right = (basis[kept[offsets(sides)[clique] + side]] for side in (a, b))
        place = mono.number(letters.unconjugated(mono.multiply(left, right)))[0]
        return Margin(direction, *(Polynomials.of_monomials(m[place]) for m in (left, right)))

    def lowered(self, program: ConicProgram, size: float) -> ConicProgram:
        """The program for the cost less `size` times the squares."""
        return replace(program, c=program.c - size * self.direction)

    def refuting(self, program: ConicProgram) -> ConicProgram:
        """A program whose multipliers, if it has any, make 1 plus the squares at most zero."""
        rows = sparse.hstack([program.A, sparse.csc_array(program.b[:, None])], format="csc")
        return ConicProgram(np.append(-self.direction, -1), rows, 0 * program.b, program.cones)

    def spent(self, certificate: Certificate) -> Certificate:
        return replace(certificate, left=self.left, right=self.right)


def wide_variables(compiled: Compiled) -> np.ndarray:
    """A mask of the reformulated variables that have no tight bounds."""
    variables = compiled.reformulated.variables
    return np.maximum(-variables.lower, variables.upper) > _WIDE


def rationalized(problem: Problem, weights: np.ndarray, infeasible: bool) -> Certificate:
    """A certificate of weights alone, rounded to simple fractions in the hope that terms cancel."""
    weights = weights[: problem.constraints.polynomials.count]
    if infeasible:
        weights = weights / (np.abs(weights).max(initial=0) or 1)
    simple = [Fraction(w).limit_denominator(_DENOMINATOR) for w in np.nan_to_num(weights)]
    factor = min(lcm(*(w.denominator for w in simple)), 2**53) if infeasible else 1
    weights = np.array([float(w * factor) for w in simple])
    none = np.zeros(problem.squares.count)
    return Certificate(Reformulation.plain(problem), weights, none, none, infeasible=infeasible)


def tidied(certificate: Certificate, threshold: float) -> Certificate:
    """Without the multipliers under `threshold`: an interior-point solver leaves no exact zero."""
    sums = certificate.sums
    ideal = certificate.ideal
    weights = certificate.weights
    roots = sums.roots
    place, member = mono.number(roots.monomials, sums.constraint[roots.row] + 1)
    diagonal = np.bincount(member, np.abs(roots.coefficients) ** 2, len(place))
    roots = roots.filtered(diagonal[member] > threshold)
    return replace(
        certificate,
        weights=np.where(np.abs(weights) > threshold, weights, 0),
        sums=SumOfSquares(roots, sums.constraint, sums.component, sums.square),
        ideal=ideal.filtered(np.abs(ideal.coefficients) > threshold),
    )
