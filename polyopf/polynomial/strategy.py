"""Which steps a general polynomial problem gets, and in what order."""

from dataclasses import replace
from functools import partial

from polyopf.model import Problem, Relation
from polyopf.options import PolynomialOptions
from polyopf.search.branching.hierarchy import (
    exact_squares_in_turn,
    hierarchy_in_turn,
    moments_in_turn,
    settle_in_turn,
)
from polyopf.search.branching.listing import list_minimizers, list_more_minimizers
from polyopf.search.branching.step import can_linearize, conic_branching, linear_branching
from polyopf.search.dual.divisibility import divisibility_test
from polyopf.search.dual.exact.step import exact_squares, last_written_squares, written_squares
from polyopf.search.dual.hierarchy.step import enumerate_minimizers, hierarchy
from polyopf.search.dual.hierarchy.uncertified import confirm_estimate, settle_for_estimate
from polyopf.search.dual.lagrangian import lagrangian_test
from polyopf.search.dual.regional import regional_proof
from polyopf.search.primal.multistart import few_starts, multistart
from polyopf.search.primal.reflections import reflect_minimizers
from polyopf.search.scheduler import Strategy

# With fewer variables, a first-order relaxation is as quick as the Lagrangian test.
_LARGE = 100

BRANCHING = Strategy(
    first=(divisibility_test, few_starts, written_squares, exact_squares_in_turn, settle_in_turn),
    rounds=(moments_in_turn, hierarchy_in_turn, linear_branching),
    last=(
        last_written_squares,
        confirm_estimate,
        reflect_minimizers,
        list_minimizers,
        enumerate_minimizers,
        list_more_minimizers,
        partial(reflect_minimizers),  # once more, as a step of its own
    ),
)

HIERARCHY = Strategy(
    first=(divisibility_test, multistart, written_squares, exact_squares, settle_for_estimate),
    rounds=(hierarchy,),
    late=(conic_branching,),
    last=(last_written_squares, confirm_estimate, reflect_minimizers, enumerate_minimizers),
)
"""For a problem that cannot be linearized: it is complex, or too large."""

SQUARES_ONLY = Strategy(
    first=(multistart, settle_for_estimate), rounds=(hierarchy,), last=(confirm_estimate,)
)
"""For a bound that is one sum of squares in floating point."""

ONE_RELAXATION = Strategy(first=(multistart,), rounds=(hierarchy,), last=(confirm_estimate,))


def choose_strategy(problem: Problem, options: PolynomialOptions) -> Strategy:
    if options.order is not None:
        return ONE_RELAXATION
    strategy = BRANCHING if can_linearize(problem) else HIERARCHY
    if strategy is HIERARCHY and len(problem.integers):  # no order would make them whole
        strategy = replace(strategy, rounds=(hierarchy, conic_branching), late=())
    if is_large_quadratic(problem, options):
        return replace(strategy, first=(*strategy.first, lagrangian_test, regional_proof))
    return strategy


def is_large_quadratic(problem: Problem, options: PolynomialOptions) -> bool:
    if len(problem.variables) < _LARGE or options.dense or options.order is not None:
        return False
    matrices = (problem.constraints.relation == Relation.MATRIX).any()
    return bool(problem.polynomials.degrees.max() <= 2 and not matrices)
