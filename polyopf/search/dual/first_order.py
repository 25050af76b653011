"""The relaxations of the whole problem that come first: second-order cones, and order 1."""

from dataclasses import dataclass, replace

import numpy as np

from polyopf.compiler import Plan
from polyopf.model import Problem, letters
from polyopf.model import monomials as mono
from polyopf.options import Options
from polyopf.search.core import Search
from polyopf.search.relaxation import conic_job, first_plan, in_time, relax
from polyopf.search.scheduler import Job
from polyopf.search.tree import Node
from polyopf.workers import SHORT

# With compiling and checking, order 1 takes about this many passes over the problem; SOC, half.
_FIRST_ORDER_PASSES = 12
# Order 1 starts if it is estimated at up to this many times the time left: estimates are rough,
# and a solve that is stopped near its end has most of its bound.
_MAX_OVERRUN = 1.25


@dataclass(frozen=True)
class SecondOrderCones:
    """The plan of that relaxation and its estimated seconds, once it has been solved."""

    plan: Plan
    seconds: float


def second_order_cones(search: Search, node: Node, _: None) -> Job | None:
    """Solve order 1 with a block for each pair of variables that share a term, and narrow cuts."""
    if search.options.dense or search.options.hierarchy == "real":
        return None

    def run() -> None:
        solved = relax(search, node, replace(narrow_plan(search.options, node.problem), pairs=True))
        if solved is not None and solved.usable:
            search.publish(node, SecondOrderCones(solved.plan, solved.seconds))

    return conic_job(search, run, _FIRST_ORDER_PASSES / 2 * search.task.pass_seconds)


def first_order(search: Search, node: Node, _: None) -> Job:
    """Solve order 1 with the narrow cuts or, if the backend fails on that, with none."""

    def run() -> None:
        narrow = narrow_plan(search.options, node.problem)
        cuts = np.flatnonzero(node.problem.constraints.redundant)
        for plan in (narrow, replace(narrow, omitted=tuple(cuts.tolist()))):
            note = f"{len(cuts) - len(plan.omitted)} cuts"
            solved = relax(search, node, plan, note, admit=in_time(search, _MAX_OVERRUN))
            if solved is not None and solved.usable:
                search.build_on(node, solved)
            if solved is None or solved.usable or search.done:
                return

    return conic_job(search, run, _seconds(search))


def named_order(search: Search, node: Node, _: None) -> Job:
    """Solve the relaxation that the options name, however long it takes."""

    def run() -> None:
        if solved := relax(search, node, first_plan(search.options)):
            search.build_on(node, solved)

    return conic_job(search, run, _seconds(search))


def narrow_plan(options: Options, problem: Problem) -> Plan:
    """The options' first plan, without the wide cuts.

    A cut is a redundant row. It is wide if one of its terms joins variables that no term of the
    objective or of a needed row joins, so that it would enlarge the cliques.
    """
    constraints = problem.constraints
    rows = constraints.polynomials
    terms = mono.stack([problem.objective.monomials, problem.squares.monomials, rows.monomials])
    owner = np.append(np.full(len(terms) - len(rows.row), -1), constraints.owner[rows.row])
    numbers = letters.number(terms)
    joins_several = ((numbers > 0) & (numbers != numbers[:, -1:])).any(axis=1)
    owner = owner[joins_several]
    joined = mono.number(numbers[joins_several])[1]
    is_cut = np.append(constraints.redundant, False)[owner]
    wide = np.unique(owner[~np.isin(joined, joined[~is_cut])])
    return replace(first_plan(options), omitted=tuple(wide.tolist()))


def _seconds(search: Search) -> float:
    """An estimate for the first plan. A dense or higher one may be long, and so gets a worker."""
    may_be_long = search.options.dense or (search.options.order or 1) > 1
    return max(_FIRST_ORDER_PASSES * search.task.pass_seconds, SHORT if may_be_long else 0.0)
