"""Which relaxations of a general problem to try, and in which order."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from math import comb
from typing import cast

import numpy as np

from polyopf.backends import Backend, get_backend
from polyopf.backends.resources import check_memory, iteration_work, size_advice
from polyopf.compiler import Compiled, Plan, compile_problem
from polyopf.compiler.chordal import maximal_cliques
from polyopf.compiler.cliques import find_cliques, term_orders
from polyopf.compiler.driver import outline
from polyopf.compiler.plan import Hierarchy
from polyopf.compiler.sparsity import two_valued
from polyopf.compiler.symmetry import find_symmetry
from polyopf.conic import Cones
from polyopf.errors import InputError, RelaxationSizeError, TooLargeError
from polyopf.model import Polynomials, Problem, Relation
from polyopf.model.reformulation import Reformulation
from polyopf.options import PolynomialOptions
from polyopf.presolve.reformulation import reformulate
from polyopf.search.dual.hierarchy.scaling import standard_scaling

QUICK = 3.0
"""A relaxation of at most these seconds is not worth making sparser, and may be solved again."""

# About what an interior-point solver needs.
_ITERATIONS = 20
# With one order asked for, term sparsity is used where the whole would take more seconds than this.
_MAX_WHOLE_SECONDS = 60.0
# Orders above the least that are tried; beyond them, double precision gives out.
_EXTRA_ORDERS = 5
# A relaxation starts if it is estimated at up to this many times the time left: estimates err on
# the long side, and a stopped solve still has a bound.
_MAX_OVERRUN = 2.0
# Orders above the one that closed the gap, at which a flat moment matrix is sought.
_EXTRA_FLAT_ORDERS = 3
# An estimate counts no larger block, since one of this side is out of reach already.
_MAX_SIDE = 1000
# Smaller blocks gain little from being split.
_MIN_SPLIT_SIDE = 15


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
    boxed = np.isfinite(problem.variables.upper - problem.variables.lower).all()
    plan = Plan(
        hierarchy=cast(Hierarchy, hierarchy),
        dense=options.dense,
        minors=options.minors,
        term_step=options.term_sparsity or 0,
        newton=not options.dense and (not boxed or len(two_valued(problem)[0]) > 0),
        multilinear=True,
    )
    least = least_order(problem, plan)
    if options.order is not None and options.order < least:
        raise InputError(
            f"order {options.order} is below the minimum, {least}, for a problem of degree"
            f" {problem.polynomials.degrees.max()}"
        )
    return replace(plan, order=options.order or least)


def compile_one(problem: Problem, options: PolynomialOptions) -> Compiled:
    """The relaxation that `order` names: the whole one, or a sparser one if that is too slow."""
    plan = base_plan(problem, options)

    def build(plan: Plan, patience: float) -> Compiled:
        def admit(cones: Cones) -> None:
            check_memory(cones, None)
            if _worth_splitting(cones, patience):
                raise TooLargeError("the relaxation is slow")

        return compile_problem(problem, plan, admit, standard_scaling(problem, plan))

    if _may_split(options):
        with suppress(TooLargeError):
            return build(plan, _MAX_WHOLE_SECONDS)
        plan = next(_sparser(problem, plan))
    with size_advice(problem, options):
        return build(plan, np.inf)


def fixed_order(problem: Problem, options: PolynomialOptions) -> list[Plan]:
    """The relaxation that `order` names, after the sparser ones of that order if it is slow."""
    plan = base_plan(problem, options)
    cones = _outline(problem, plan) if _may_split(options) else None
    split = _may_split(options) and (cones is None or _worth_splitting(cones, _MAX_WHOLE_SECONDS))
    plans = [*_sparser(problem, plan), plan] if split else [plan]
    with size_advice(problem, options):
        if split or cones is None:
            cones = outline(problem, plans[0], standard_scaling(problem, plans[0]))
        check_memory(cones, get_backend(options.backend))
    return plans


def plans_of_order(problem: Problem, options: PolynomialOptions, extra: int) -> list[Plan] | None:
    """The relaxations this many orders above the least; sparser ones first if the whole is slow.

    None if there are none at any higher order either.
    """
    base = base_plan(problem, options)
    plan = replace(base, order=base.order + extra)
    before = _outline(problem, replace(plan, order=plan.order - 1)) if extra else None
    if extra > _EXTRA_ORDERS or (extra and before is None):
        return None
    cones = _outline(problem, plan)
    # Without constraints, Newton bases do not grow with the order.
    if not len(problem.constraints) and cones is not None and cones == before:
        return []
    split = _may_split(options) and (cones is None or _worth_splitting(cones, QUICK))
    return [*_sparser(problem, plan), plan] if split else [plan]


def stronger_plans(problem: Problem, options: PolynomialOptions, extra: int) -> list[Plan]:
    """Quick relaxations of that order with products of constraints, or with one clique."""
    base = base_plan(problem, options)
    constraints = problem.constraints
    plan = replace(base, order=base.order + extra)
    plans = []
    linear = constraints.polynomials.degrees[constraints.starts] == 1
    linear &= constraints.relation == Relation.NONNEGATIVE
    if plan_seconds(problem, plan) > QUICK:
        return []
    products = replace(plan, products=True)
    single = replace(plan, dense=True, term_step=0)
    if linear.sum() > 1 and plan_seconds(problem, products) <= QUICK * (
        10 if plan.order == 1 else 1
    ):
        plans.append(products)
    # Cliques can lose what no order gives back.
    several = extra and not plan.dense and find_cliques(problem, plan).chordal > 1
    return [*plans, single] if several and plan_seconds(problem, single) <= QUICK else plans


def plan_seconds(problem: Problem, plan: Plan) -> float:
    """The estimated seconds of solving a relaxation; infinite if it cannot be built."""
    return _seconds(_outline(problem, plan))


def dense_seconds(problem: Problem, order: int) -> float:
    """At most about the time of any relaxation of this order, found without building a basis."""
    letters = len(problem.variables) + int(problem.variables.is_complex.sum())
    side = comb(letters + min(order, _MAX_SIDE), min(order, letters, _MAX_SIDE))
    blocks = (min(side, _MAX_SIDE),) * (1 + len(problem.constraints) // letters)
    return _seconds(Cones(semidefinite=blocks))


def _sparser(problem: Problem, plan: Plan) -> Iterator[Plan]:
    """Relaxations of the same order with smaller blocks.

    A narrow one takes its cliques from the terms alone, and gives each its part of the wider
    constraints. The others use term sparsity.
    """
    real = reformulate(problem, Reformulation.plain(problem, plan.hierarchy == "real"))
    terms = Polynomials.of_monomials(real.polynomials.monomials).support(len(real.variables))
    sets = maximal_cliques((terms.T @ terms).tocsr(), np.unique(terms.indices))
    widest = np.diff(find_cliques(real, plan).members.indptr).max(initial=0)
    first = replace(plan, term_step=1)
    second = replace(plan, term_step=2)
    if plan.order == 1 or max(map(len, sets), default=0) >= widest:
        yield from (first, second)
        return
    raised = tuple((tuple(variables), plan.order) for variables in sets)
    narrow = replace(plan, order=1, raised=raised, projections=True)
    cones = _outline(problem, narrow)
    if cones is not None and not _worth_splitting(cones, QUICK):
        yield from (narrow, first, second)
        return
    seconds = {each: plan_seconds(problem, each) for each in (first, second)}
    seconds[narrow] = _seconds(cones)
    if seconds[first] > _MAX_WHOLE_SECONDS:
        yield replace(narrow, term_step=1)
    yield from sorted(seconds, key=seconds.__getitem__)


def whole_plans(problem: Problem, plan: Plan, patience: Callable[[], float]) -> Iterator[Plan]:
    """Quick relaxations with every moment, in real variables, which the flatness test needs."""
    if plan.hierarchy != "real":
        plan = replace(plan, order=plan.top_order, raised=(), projections=False)
    whole = replace(plan, hierarchy="real", newton=False, term_step=0, minors=False)
    for order in range(plan.top_order, plan.top_order + _EXTRA_FLAT_ORDERS + 1):
        raised = tuple((variables, order) for variables, _ in plan.raised)
        whole = replace(whole, order=plan.order if raised else order, raised=raised)
        if plan_seconds(problem, whole) > patience():
            return
        yield whole


def is_quick(compiled: Compiled) -> bool:
    """Whether a relaxation is cheap enough to solve several times."""
    return _seconds(compiled.emitted.program.cones) <= QUICK


def affordable(seconds: float, backend: Backend) -> Callable[[Cones], None]:
    """A check that refuses what an interior-point solver could not finish in time."""

    def admit(cones: Cones) -> None:
        needed = _seconds(cones)
        if needed > max(seconds * _MAX_OVERRUN, QUICK) and backend.name != "scs":
            raise RelaxationSizeError(
                f"the next relaxation, with a block of side {max(cones.semidefinite):,}, would take"
                f" about {needed:,.0f} s",
                "a longer time limit",
                "the scs backend",
            )

    return admit


def _may_split(options: PolynomialOptions) -> bool:
    """Whether the options leave the choice of term sparsity open."""
    return options.term_sparsity is None and not options.dense


def _worth_splitting(cones: Cones, patience: float) -> bool:
    """Whether a program takes over `patience` seconds, and has a block that sparsity may split."""
    return max(cones.semidefinite, default=0) > _MIN_SPLIT_SIDE and _seconds(cones) > patience


def _outline(problem: Problem, plan: Plan) -> Cones | None:
    """None if the relaxation cannot be built."""
    try:
        return outline(problem, plan, standard_scaling(problem, plan))
    except TooLargeError:
        return None


def _seconds(cones: Cones | None) -> float:
    return np.inf if cones is None else _ITERATIONS * iteration_work(cones)
