"""The strategies for problems with starts and groups: which steps run, and in what order."""

from polyopf.model import Problem
from polyopf.search.branching.step import conic_branching
from polyopf.search.dual.all_cuts import after_all_cuts, all_cuts
from polyopf.search.dual.cuts import wide_cuts
from polyopf.search.dual.first_order import first_order, named_order, second_order_cones
from polyopf.search.dual.given import given_bounds
from polyopf.search.dual.lagrangian import lagrangian_test
from polyopf.search.dual.raising import raise_orders, raise_to_rank_one
from polyopf.search.dual.regional import quick_regional_proof, regional_proof
from polyopf.search.dual.small_cliques import raise_small_cliques
from polyopf.search.dual.tightening import tighten_bounds
from polyopf.search.primal.local_solve import fall_back, local_solve, polish, polish_best
from polyopf.search.primal.penalized_start import penalized_start
from polyopf.search.scheduler import Strategy

CHEAPEST_FIRST = Strategy(
    first=(
        given_bounds,
        local_solve,
        lagrangian_test,
        quick_regional_proof,
        second_order_cones,
        polish,
        fall_back,
        all_cuts,
        regional_proof,
        after_all_cuts(first_order, beside=True),
        penalized_start,
        after_all_cuts(wide_cuts),
    ),
    rounds=(raise_small_cliques, raise_orders, tighten_bounds),
    late=(conic_branching,),
)
"""For a quadratically constrained problem with starting points, groups and cuts."""

MIXED_INTEGER = Strategy(
    first=(given_bounds, local_solve, second_order_cones, first_order, polish),
    rounds=(conic_branching,),
    on_stuck_leaf=(raise_small_cliques, raise_orders, tighten_bounds),
    last=(fall_back,),
)
"""The same with integer variables. No relaxation makes them whole, so it branches on them first,
and strengthens the relaxation only where they are all fixed."""

PAPER = Strategy(first=(named_order, raise_to_rank_one), last=(polish, local_solve, fall_back))
"""The method of Molzahn, Josz, Hiskens and Panciatici: no local solve until it has ended."""

ONE_ORDER = Strategy(first=(named_order,), last=(polish, local_solve, fall_back))

LOCAL_ONLY = Strategy(first=(local_solve, fall_back))

POLISH_BEST = Strategy(last=(polish_best,))


def default_strategy(problem: Problem) -> Strategy:
    """The strategy for a problem with starts and groups, if the options ask for no other."""
    return MIXED_INTEGER if len(problem.integers) else CHEAPEST_FIRST
