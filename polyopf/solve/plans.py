"""Which relaxations of a general problem to try, and in which order."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from polyopf.backends import Backend, get_backend
from polyopf.compiler import Compiled, Plan
from polyopf.compiler.cliques import constraint_orders, term_orders
from polyopf.compiler.driver import outline
from polyopf.compiler.plan import Hierarchy
from polyopf.compiler.symmetry import find_symmetry
from polyopf.conic import Cones
from polyopf.errors import InputError, TooLargeError
from polyopf.model import Problem, Relation
from polyopf.options import PolynomialOptions
from polyopf.solve.framing import standard_frame
from polyopf.solve.resources import check_memory, iteration_work

QUICK = 3.0
"""A relaxation of at most these seconds is not worth making sparser, and may be solved again."""

_ITERATIONS = 20  # of an interior-point solver, about
# With one order asked for, term sparsity is used where the whole would take longer than this.
_PATIENCE = 60.0
# Orders above the least that are tried; beyond them, double precision gives out.
_EXTRA_ORDERS = 5
_EXTRA_FLAT_ORDERS = 3
_TERM_STEPS = 1, 2


def least_order(problem: Problem, plan: Plan) -> int:
    """The least order whose moments hold every term."""
    return int(term_orders(problem.polynomials.monomials, plan).max(initial=1))


def base_plan(problem: Problem, options: PolynomialOptions) -> Plan:
    """The relaxation of the order asked for, or of the least one, with no term sparsity chosen."""
    hierarchy = options.hierarchy
    if hierarchy == "auto":
        hierarchy = "phase" if find_symmetry(problem, signs=False).phase else "real"
    if options.dense and options.term_sparsity:
        raise InputError("dense turns term sparsity off: give one of dense and term_sparsity")
    plan = Plan(
        hierarchy=cast(Hierarchy, hierarchy),
        dense=options.dense,
        minors=options.minors,
        term_step=options.term_sparsity or 0,
        newton=not options.dense,
        multilinear=True,
    )
    least = least_order(problem, plan)
    if options.order is not None and options.order < least:
        raise InputError(
            f"order {options.order} is below the minimum, {least}, for a problem of degree"
            f" {problem.polynomials.degrees.max()}"
        )
    return replace(plan, order=options.order or least)


def single_plan(problem: Problem, options: PolynomialOptions, solving: bool) -> Plan:
    """The one relaxation that `order` names. It is refused here if it is too large."""
    plan = base_plan(problem, options)
    if _may_split(options) and _seconds(problem, plan) > _PATIENCE:
        plan = replace(plan, term_step=1)
    if solving:
        cones = outline(problem, plan, standard_frame(problem, plan))
        check_memory(cones, get_backend(options.backend))
    return plan


def ladder(problem: Problem, options: PolynomialOptions) -> Iterator[Plan]:
    """Ever stronger relaxations. Sparser ones come first only where the whole is slow."""
    base = base_plan(problem, options)
    constraints = problem.constraints
    linear = (constraints.relation == Relation.NONNEGATIVE) & (
        constraints.polynomials.degrees[constraints.starts] == 1
    )
    highest = max(base.order, constraint_orders(problem, base).max(initial=1)) + _EXTRA_ORDERS
    for order in range(base.order, highest + 1):
        plan = replace(base, order=order)
        seconds = _seconds(problem, plan)
        if _may_split(options) and seconds > QUICK:
            if order == base.order > 1:
                yield replace(plan, order=1)  # each high term gets a clique of its own
            yield from (replace(plan, term_step=step) for step in _TERM_STEPS)
        yield plan
        if seconds == np.inf:
            return
        products = replace(plan, products=True)
        if linear.sum() > 1 and (
            order == 1 or (seconds <= QUICK and _seconds(problem, products) <= QUICK)
        ):
            yield products


def whole_plans(plan: Plan) -> Iterator[Plan]:
    """Relaxations with every moment, in real variables, which the flatness test needs."""
    whole = replace(plan, hierarchy="real", newton=False, term_step=0, minors=False)
    return (replace(whole, order=plan.order + extra) for extra in range(_EXTRA_FLAT_ORDERS + 1))


def is_quick(compiled: Compiled) -> bool:
    return _ITERATIONS * iteration_work(compiled.emitted.program.cones) <= QUICK


def affordable(seconds: float, backend: Backend | None) -> Callable[[Cones], None]:
    """A check that refuses what an interior-point solver could not finish in time."""

    def admit(cones: Cones) -> None:
        needed = _ITERATIONS * iteration_work(cones)
        if needed > max(seconds, QUICK) and (backend is None or backend.name != "scs"):
            raise TooLargeError(
                f"the next relaxation, with a block of side {max(cones.semidefinite):,}, would take"
                f" about {needed:,.0f} s; try a longer time limit, or the scs backend"
            )

    return admit


def _may_split(options: PolynomialOptions) -> bool:
    return options.term_sparsity is None and not options.dense


def _seconds(problem: Problem, plan: Plan) -> float:
    """About how long a relaxation takes to solve; infinite if it cannot be built."""
    try:
        return _ITERATIONS * iteration_work(outline(problem, plan, standard_frame(problem, plan)))
    except TooLargeError:
        return np.inf
