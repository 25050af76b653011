"""The natural sizes of a problem's variables, rows and cost, and judging points by them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polyopf.compiler.scaling import balanced_scales, largest_coefficients
from polyopf.model import Problem
from polyopf.model import monomials as mono
from polyopf.model.exact import value_at
from polyopf.model.reformulation import Reformulation
from polyopf.presolve.reformulation import reformulate

# A coefficient that needs more bits than this was most likely rounded when it was read.
_EXACT_BITS = 46
# Under this share of a denominator's natural size, the tolerance shrinks with the denominator.
_NEAR_POLE = 1e-3
# A cost is found in exact numbers if rounding could change it by more than this share. That is
# far under the smallest gap that a conic solver can close.
_MAX_RELATIVE_ROUNDING = 1e-12
_EPS = np.finfo(float).eps


@dataclass(frozen=True, eq=False)
class Scales:
    """`scale` is each variable's natural size, and `unit` the cost's, if that is under 1.

    In `scaled`, no variable, row or cost is tiny: its variables are divided by `scale`, and its
    polynomials multiplied by `factors`. `rounded` marks the objective's inexact coefficients.
    """

    problem: Problem
    scale: np.ndarray
    unit: float
    factors: np.ndarray
    scaled: Problem
    rounded: np.ndarray

    @staticmethod
    def of(problem: Problem) -> Scales:
        count = len(problem.variables)
        scale = balanced_scales(problem, np.ones(count, bool))
        scaled = reformulate(problem, Reformulation(np.zeros(count), scale))
        unit = min(float(largest_coefficients(scaled.objective)[0]) or 1.0, 1.0)
        constraints = scaled.constraints
        stack = constraints.polynomials
        sizes = np.maximum.reduceat(stack.largest(np.abs(stack.coefficients)), constraints.starts)
        boost = 1 / np.where((sizes > 0) & (sizes < 1), sizes, 1)[constraints.owner]
        factors = np.concatenate([[1 / unit], np.full(problem.squares.count, unit**-0.5), boost])
        scaled = replace(
            scaled,
            objective=scaled.objective * (1 / unit),
            squares=scaled.squares * unit**-0.5,
            constraints=replace(constraints, polynomials=stack * boost),
        )
        digits = np.frexp(np.abs(problem.objective.coefficients))[0] * 2.0**_EXACT_BITS
        return Scales(problem, scale, unit, factors, scaled, digits != np.round(digits))

    def judge(self, point: np.ndarray) -> tuple[float, float]:
        """The cost and the violation at a point; a tiny constraint is held to its own scale.

        Integer variables must be whole exactly, and lifted ones are taken from the others. The
        tolerance shrinks near a pole, where a violation could be all that keeps a denominator from
        zero or gives it its sign.
        """
        point = self.problem.lifts.completed(point)
        whole = point[self.problem.integers]
        if (whole != np.round(whole)).any():
            return self.value(point), np.inf
        violation = self.problem.violation(point)
        lifts = self.problem.lifts
        scaled = point / self.scale
        reciprocals = np.abs(scaled[len(point) - len(lifts) :][lifts.inverted])
        strictness = max(_NEAR_POLE * reciprocals.max(initial=0), 1)
        if self._is_magnified or strictness > 1:
            violation = max(violation, strictness * self.scaled.violation(scaled))
        return self.value(point), violation

    @cached_property
    def _is_magnified(self) -> bool:
        return bool((self.factors[1 + self.problem.squares.count :] != 1).any())

    def value(self, point: np.ndarray) -> float:
        """The cost; in exact numbers where large terms cancel, as they do far from the origin."""
        problem = self.problem
        cost = problem.value(point)
        rounding = self.noise(point, double=True)
        if problem.squares.count:
            errors = _EPS * abs(problem.squares)(np.abs(point))
            rounding += errors @ (2 * np.abs(problem.squares(point)) + errors)
        if not _MAX_RELATIVE_ROUNDING * abs(cost) < rounding < np.inf:
            return cost
        rows = problem.exact(range(1 + problem.squares.count))
        values = np.array([value_at(row, point).real for row in rows])
        return float(values[0] + values[1:] @ values[1:])

    def noise(self, point: np.ndarray, double: bool = False) -> float:
        """About how much the objective at a point was changed by rounding its coefficients.

        With `double`, about the error of evaluating it in doubles, which is never less.
        """
        objective = self.problem.objective
        terms = np.abs(objective.coefficients * mono.evaluate(objective.monomials, point))
        return float((terms * np.where(self.rounded | double, _EPS, 8 * _EPS**2)).sum())
