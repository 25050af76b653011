"""A relaxator that compiles a node's problem: second-order cones, or moments of any order."""

from dataclasses import replace
from functools import partial

import numpy as np

from polyopf.compiler import Compiled, Plan
from polyopf.conic import Hints
from polyopf.model import Kind, Polynomials
from polyopf.model import monomials as mono
from polyopf.model.certificate import Certificate
from polyopf.model.reformulation import Reformulation
from polyopf.search.branching.visit import Plugin, Relaxed, Visit
from polyopf.search.dual.hierarchy.scaling import choose_enclosure, standard_scaling
from polyopf.search.relaxation import (
    compile_relaxation,
    cutoff_enclosure,
    enclosed,
    read_solution,
    solve_program,
)
from polyopf.search.solved import Solved

# A row whose multiplier is zero still counts for this share of the cost's scale.
_MIN_ROW_WEIGHT = 1e-3
# Errors that add up to less than this share of the allowed gap are the solver's noise.
_NOISE = 1e-3
# A solve stops at a bound that uses this share of the allowed gap. Checking may take off the rest.
_ENOUGH_SHARE = 0.8


class MomentRelaxator(Plugin):
    """Solves the relaxation of a `plan` at a node, which takes about `seconds`.

    While only discrete variables have been split, all nodes keep the first one's scaling. Their
    programs then differ in a few inequalities, and the backend starts each from the one before.
    """

    def __init__(self, plan: Plan, seconds: float) -> None:
        self._plan = plan
        self._seconds = seconds
        self._scaling: Reformulation | None = None

    @property
    def name(self) -> str:
        return "second-order cones" if self._plan.pairs else f"order {self._plan.top_order}"

    def seconds(self, visit: Visit) -> float:
        return self._seconds

    def run(self, visit: Visit) -> None:
        search = visit.search
        node = visit.node
        discrete = node.box.given.discrete
        real = node.problem.variables.kind == Kind.REAL
        if spatial := (real & ~discrete).any():
            cutoff = None if search.point is None else search.value + search.slack(search.value)
            enclosure = choose_enclosure(node.problem, cutoff)
        else:
            enclosure = cutoff_enclosure(search)
        problem = enclosed(node.problem, enclosure)
        if not np.isfinite(problem.variables.upper - problem.variables.lower)[real].all():
            return
        if spatial or self._scaling is None:
            self._scaling = standard_scaling(problem, self._plan)
        compiled = compile_relaxation(search, problem, self._plan, self._scaling)
        if compiled is None:
            return

        def prove(certificate: Certificate) -> float:
            return search.offer_certificate(node, replace(certificate, enclosure=enclosure))

        enough = np.inf
        if search.point is not None:
            enough = search.value - _ENOUGH_SHARE * search.slack(search.value)
        hints = Hints(enough=enough / compiled.emitted.unit, warm=not spatial)
        solution = solve_program(search, compiled.emitted.program, hints=hints)
        solved = read_solution(search, compiled, solution, prove)
        variables = problem.variables
        errors = np.zeros(len(variables))
        if solved.usable and spatial:
            errors = _errors(compiled, solved, compiled.certificate(solution).weights)[: len(real)]
        exact = solved.usable and errors.sum() <= _NOISE * search.slack(solved.claimed)
        splittable = discrete | (real & (not exact))
        visit.relaxed = Relaxed(
            solved.point if solved.usable else None,
            partial(np.multiply, errors, not exact),
            splittable,
            np.where(splittable, np.maximum(variables.lower, node.box.lower), 0),
            np.where(splittable, np.minimum(variables.upper, node.box.upper), 0),
            compiled.emitted.unit,
        )
        all_fixed = not (node.box.lower < node.box.upper)[discrete].any()
        if all_fixed and solved.usable and not (visit.done or self._plan.pairs):
            if groups := search.task.groups:  # other steps go on from here if the node gets stuck
                solved = replace(solved, mismatch=solved.mismatches(problem, groups))
            search.build_on(node, solved)


def _errors(compiled: Compiled, solved: Solved, weights: np.ndarray) -> np.ndarray:
    """What each variable's part of the gap may be, in units of the cost.

    A term counts by its coefficient, its row's multiplier, and how far its moment is from its
    value at the mean. Its variables share that by their standard deviations.
    """
    problem = compiled.reformulated
    stack = problem.polynomials
    letters = problem.variables.letters[:, None]
    mean = np.nan_to_num(solved.moments.of(letters))
    squares = solved.moments.of(mono.multiply(letters, mono.conjugate(letters)))
    deviation = np.sqrt(np.clip(np.nan_to_num(squares.real - np.abs(mean) ** 2, nan=1.0), 0, 1))
    sizes = np.abs(stack.coefficients)
    floor = _MIN_ROW_WEIGHT * compiled.emitted.unit / np.maximum(stack.largest(sizes), 1e-300)
    rows = np.append(np.ones(1 + problem.squares.count), np.abs(weights)) + floor
    terms = Polynomials.of_monomials(stack.monomials)
    missed = np.abs(solved.moments(terms, mean) - terms(mean)) * sizes * rows[stack.row]
    shares = terms.support(len(letters)) * (deviation * (problem.variables.kind == Kind.REAL))
    return shares.T @ (missed / np.maximum(shares.sum(axis=1), 1e-100))
