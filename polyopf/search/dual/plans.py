"""Which relaxations of a general problem to try, and in which order."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np

from polyopf.backends import Backend, get_backend
from polyopf.backends.resources import check_memory, iteration_work
from polyopf.compiler import Compiled, Plan, compile_problem
from polyopf.compiler.chordal import maximal_cliques
from polyopf.compiler.cliques import find_cliques, term_orders
from polyopf.compiler.driver import outline
from polyopf.compiler.plan import Hierarchy
from polyopf.compiler.sparsity import two_valued
from polyopf.compiler.symmetry import find_symmetry
from polyopf.conic import Cones
from polyopf.errors import InputError, TooLargeError
from polyopf.model import Polynomials, Problem, Relation
from polyopf.model.reformulation import Reformulation
from polyopf.options import PolynomialOptions
from polyopf.presolve.reformulation import reformulate
from polyopf.search.dual.scaling import standard_frame

QUICK = 3.0
"""A relaxation of at most these seconds is not worth making sparser, and may be solved again."""

_ITERATIONS = 20  # of an interior-point solver, about
# With one order asked for, term sparsity is used where the whole would take longer than this.
_PATIENCE = 60.0
# Orders above the least that are tried; beyond them, double precision gives out.
_EXTRA_ORDERS = 5
_OVERESTIMATE = 2.0  # estimates of time err on the long side, and a stopped solve still has a bound
_EXTRA_FLAT_ORDERS = 3
_SMALL_SIDE = 15  # smaller blocks gain little from being split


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

        return compile_problem(problem, plan, admit, standard_frame(problem, plan))

    if _may_split(options):
        with suppress(TooLargeError):
            return build(plan, _PATIENCE)
        plan = next(_sparser(problem, plan))
    return build(plan, np.inf)


def fixed_order(problem: Problem, options: PolynomialOptions) -> list[Plan]:
    """The relaxation that `order` names, after the sparser ones of that order if it is slow."""
    plan = base_plan(problem, options)
    cones = _outline(problem, plan) if _may_split(options) else None
    split = _may_split(options) and (cones is None or _worth_splitting(cones, _PATIENCE))
    plans = [*_sparser(problem, plan), plan] if split else [plan]
    if split or cones is None:
        cones = outline(problem, plans[0], standard_frame(problem, plans[0]))
    check_memory(cones, get_backend(options.backend))
    return plans


def ladder(problem: Problem, options: PolynomialOptions) -> Iterator[Plan]:
    """Ever stronger relaxations. Sparser ones come first only where the whole is slow."""
    base, constraints = base_plan(problem, options), problem.constraints
    linear = constraints.polynomials.degrees[constraints.starts] == 1
    linear &= constraints.relation == Relation.NONNEGATIVE
    cones = None
    for order in range(base.order, base.order + _EXTRA_ORDERS + 1):
        plan = replace(base, order=order)
        before, cones = cones, _outline(problem, plan)
        # Without constraints, Newton bases do not grow with the order.
        if len(constraints) or cones is None or cones != before:
            if _may_split(options) and (cones is None or _worth_splitting(cones, QUICK)):
                yield from _sparser(problem, plan)
            yield plan
        if cones is None:
            return
        if linear.sum() > 1 and _seconds(cones) <= QUICK:
            products = replace(plan, products=True)
            if _seconds(_outline(problem, products)) <= QUICK * (10 if order == 1 else 1):
                yield products
        # Cliques can lose what no order gives back.
        if order > base.order and not plan.dense and find_cliques(problem, plan).chordal > 1:
            single = replace(plan, dense=True, term_step=0)
            if _seconds(cones) <= QUICK and _seconds(_outline(problem, single)) <= QUICK:
                yield single


def _sparser(problem: Problem, plan: Plan) -> Iterator[Plan]:
    """Relaxations of the same order with smaller blocks.

    A narrow one takes its cliques from the terms alone, and gives each its part of the wider
    constraints. The others use term sparsity.
    """
    real = reformulate(problem, Reformulation.plain(problem, plan.hierarchy == "real"))
    terms = Polynomials.of_monomials(real.polynomials.monomials).support(len(real.variables))
    sets = maximal_cliques((terms.T @ terms).tocsr(), np.unique(terms.indices))
    widest = np.diff(find_cliques(real, plan).members.indptr).max(initial=0)
    first, second = replace(plan, term_step=1), replace(plan, term_step=2)
    if plan.order == 1 or max(map(len, sets), default=0) >= widest:
        yield from (first, second)
        return
    raised = tuple((tuple(variables), plan.order) for variables in sets)
    narrow = replace(plan, order=1, raised=raised, projections=True)
    cones = _outline(problem, narrow)
    if cones is not None and not _worth_splitting(cones, QUICK):
        yield from (narrow, first, second)
        return
    seconds = {each: _seconds(_outline(problem, each)) for each in (first, second)}
    seconds[narrow] = _seconds(cones)
    if seconds[first] > _PATIENCE:
        yield replace(narrow, term_step=1)
    yield from sorted(seconds, key=seconds.__getitem__)


def top_order(plan: Plan) -> int:
    return max([plan.order, *(order for _, order in plan.raised)])


def whole_plans(problem: Problem, plan: Plan) -> Iterator[Plan]:
    """Quick relaxations with every moment, in real variables, which the flatness test needs."""
    if plan.hierarchy != "real":
        plan = replace(plan, order=top_order(plan), raised=(), projections=False)
    whole = replace(plan, hierarchy="real", newton=False, term_step=0, minors=False)
    for order in range(top_order(plan), top_order(plan) + _EXTRA_FLAT_ORDERS + 1):
        raised = tuple((variables, order) for variables, _ in plan.raised)
        whole = replace(whole, order=plan.order if raised else order, raised=raised)
        if _seconds(_outline(problem, whole)) > QUICK:
            return
        yield whole


def is_quick(compiled: Compiled) -> bool:
    return _seconds(compiled.emitted.program.cones) <= QUICK


def affordable(seconds: float, backend: Backend) -> Callable[[Cones], None]:
    """A check that refuses what an interior-point solver could not finish in time."""

    def admit(cones: Cones) -> None:
        needed = _seconds(cones)
        if needed > max(seconds * _OVERESTIMATE, QUICK) and backend.name != "scs":
            raise TooLargeError(
                f"the next relaxation, with a block of side {max(cones.semidefinite):,}, would take"
                f" about {needed:,.0f} s; try a longer time limit, or the scs backend"
            )

    return admit


def _may_split(options: PolynomialOptions) -> bool:
    return options.term_sparsity is None and not options.dense


def _worth_splitting(cones: Cones, patience: float) -> bool:
    return max(cones.semidefinite, default=0) > _SMALL_SIDE and _seconds(cones) > patience


def _outline(problem: Problem, plan: Plan) -> Cones | None:
    """None if the relaxation cannot be built."""
    try:
        return outline(problem, plan, standard_frame(problem, plan))
    except TooLargeError:
        return None


def _seconds(cones: Cones | None) -> float:
    return np.inf if cones is None else _ITERATIONS * iteration_work(cones)
