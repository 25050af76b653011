"""Choose the variables in which a problem is relaxed, and the scales of its rows."""

from dataclasses import replace

import numpy as np

from polyopf.compiler.plan import Plan
from polyopf.model import Kind, Polynomials, Problem
from polyopf.model import monomials as mono
from polyopf.model.restatement import Restatement, restate

# Rows are divided by the square root of their largest coefficient, but none stays above this.
_LARGEST_COEFFICIENT = 100.0


def choose_restatement(problem: Problem, plan: Plan) -> Restatement:
    """Map bounded real variables to about [-1, 1], and box them so that all moments are bounded."""
    steps = Restatement.plain(problem, rectangular=plan.hierarchy == "real")
    was_real = np.zeros(len(steps.scale), bool)
    was_real[: len(problem.variables)] = problem.variables.kind == Kind.REAL
    variables = restate(problem, steps).variables
    bounded = np.isfinite(variables.lower) & np.isfinite(variables.upper)
    lower, upper = np.where(bounded, variables.lower, -1), np.where(bounded, variables.upper, 1)
    real = variables.kind == Kind.REAL
    centre = np.where(real, (lower + upper) / 2, 0)
    radius = np.maximum(upper - centre, centre - lower)
    scale = 2.0 ** np.round(np.log2(np.where(radius > 0, radius, 1)))
    boxes = np.flatnonzero(was_real & bounded)
    return replace(steps, centre=centre, scale=scale, boxes=boxes)


def largest_coefficients(polynomials: Polynomials) -> np.ndarray:
    """Of each polynomial, leaving out the constant term."""
    varying = mono.degrees(polynomials.monomials) > 0
    return polynomials.largest(np.abs(polynomials.coefficients) * varying)


def row_scales(largest: np.ndarray) -> np.ndarray:
    """The factors for rows with these largest coefficients."""
    largest = np.where(largest > 0, largest, 1.0)
    return np.clip(np.sqrt(largest), 1.0, _LARGEST_COEFFICIENT) / largest
