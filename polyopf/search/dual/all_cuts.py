"""Order 1 with all cuts by dual scaling, where their cliques are too wide for a conic solver."""

import time
from dataclasses import replace

import numpy as np

from polyopf.backends import dual_scaling
from polyopf.backends.schur import Schur
from polyopf.compiler import Plan
from polyopf.compiler.scaling import choose_reformulation
from polyopf.model import Problem
from polyopf.model.certificate import Certificate
from polyopf.model.reformulation import Reformulation
from polyopf.presolve.bounds import derive_bounds
from polyopf.presolve.reformulation import reformulate
from polyopf.search.core import Round, Search
from polyopf.search.dual.forms import eliminate
from polyopf.search.dual.lagrangian import dualized
from polyopf.search.primal.ipopt import ready_kernels
from polyopf.search.scheduler import Job
from polyopf.search.tree import Node

# With fewer variables, a conic solver takes all cuts in seconds, and its moments guide later steps.
MIN_VARIABLES = 1000
# A solve takes about so many passes over the problem, and checking its multipliers so many.
_SOLVE_PASSES = 30
_CHECK_PASSES = 4
# It stops at a bound that uses this share of the allowed gap; the check takes some of the rest.
_ENOUGH_SHARE = 0.8
# Multiples of the solver's shift, of which the least that gives a factorization is paid for.
_SHIFTS = (0.25, 0.5, 1.0, 2.0, 8.0)


def all_cuts(search: Search, node: Node, _: None) -> Job | None:
    """Solve order 1 with every cut, from the best point. It runs only where `schur` may."""
    options = search.options
    is_large = search.task.problem.variables.is_complex.sum() >= MIN_VARIABLES
    if not is_large or search.point is None or options.dense or options.hierarchy == "real":
        return None
    if options.backend not in ("auto", Schur.name) or (kernels := ready_kernels()) is None:
        return None
    point = search.point

    def run() -> None:
        original = derive_bounds(node.problem)
        steps = choose_reformulation(original, Plan())
        problem = reformulate(original, steps)
        if not dual_scaling.is_supported(problem):
            return
        began = time.perf_counter()
        found = dual_scaling.solve(
            dual_scaling.Program(kernels, problem),
            steps.reformulated_point(original, point),
            search.value,
            search.value - _ENOUGH_SHARE * search.slack(search.value),
            search.deadline.leaving(_CHECK_PASSES * search.task.pass_seconds),
        )
        search.spend("solver", time.perf_counter() - began, seconds)
        certificate = found and _certificate(problem, steps, found)
        bound = search.offer_certificate(node, certificate) if certificate else -np.inf
        name = f"dual scaling, {node.problem.constraints.redundant.sum()} cuts"
        search.record(Round(name, bound))

    seconds = _SOLVE_PASSES * search.task.pass_seconds
    return Job(run, seconds)


def _certificate(
    problem: Problem, steps: Reformulation, found: dual_scaling.Multipliers
) -> Certificate | None:
    """The multipliers, with the factors of their Lagrangian as squares; None if it has none."""
    count = problem.squares.count
    roots, weights = np.split(found.values, [count])
    multipliers = Certificate(steps, weights, -roots / 2, np.zeros(count))
    form = dualized(problem, multipliers, np.ones(count, bool))
    for share in _SHIFTS:
        eliminated = np.append(problem.variables.is_complex, False)
        result = eliminate(form.matrix, eliminated, share * found.shift)
        if not len(result.negative):
            return replace(multipliers, sums=form.squares(result.factor))
    return None
