"""The relaxations of the whole problem that come first: second-order cones, and order 1."""

from dataclasses import replace

import numpy as np

from polyopf.compiler import Plan
from polyopf.search.core import Search
from polyopf.search.relaxation import conic_job, first_plan, in_time, relax
from polyopf.search.scheduler import Job
from polyopf.search.tree import Node
from polyopf.workers import SHORT

# About how many passes over the problem each takes, with compiling and checking.
_SOC_PASSES, _FIRST_ORDER_PASSES = 6, 12
# Estimates of time are rough, and a solve that is stopped near its end has most of its bound.
_OVERRUN = 1.25


def second_order_cones(search: Search, node: Node, _: None) -> Job | None:
    """Order 1 with a block for each pair of variables that share a term, and the narrow cuts."""
    base = first_plan(search.options)
    if base.dense or base.hierarchy == "real":
        return None
    plan = replace(with_cuts(search, cut_sizes(search, node) <= 2), pairs=True)

    def run() -> None:
        relax(search, node, plan)

    return conic_job(search, run, _SOC_PASSES * search.task.pass_seconds)


def first_order(search: Search, node: Node, _: None) -> Job:
    """Order 1 with the narrow cuts or, if the backend fails on that, with none."""
    sizes = cut_sizes(search, node)

    def run() -> None:
        for used in (sizes <= 2, sizes < 0):
            plan, admit = with_cuts(search, used), in_time(search, _OVERRUN)
            solved = relax(search, node, plan, f"{used.sum()} cuts", admit=admit)
            if solved is not None and solved.usable:
                search.build_on(node, solved)
            if solved is None or solved.usable or search.done:
                return

    seconds = _FIRST_ORDER_PASSES * search.task.pass_seconds
    return conic_job(search, run, max(seconds, SHORT * search.options.dense))


def named_order(search: Search, node: Node, _: None) -> Job:
    """The relaxation that the options name, with no cuts, however long it takes."""
    plan = first_plan(search.options)

    def run() -> None:
        if solved := relax(search, node, plan):
            search.build_on(node, solved)

    unknown = plan.order > 1 or plan.dense  # its size shows only once its bases are chosen
    return conic_job(
        search, run, max(_FIRST_ORDER_PASSES * search.task.pass_seconds, SHORT * unknown)
    )


def cut_sizes(search: Search, node: Node) -> np.ndarray:
    """The number of variables in each of the task's cuts. One on two enlarges no clique."""
    first, problem = len(search.task.problem.constraints), node.base
    return np.diff(problem.constraints.support(len(problem.variables)).indptr)[first:]


def with_cuts(search: Search, used: np.ndarray) -> Plan:
    """The first plan, with the task's cuts under a mask."""
    omitted = len(search.task.problem.constraints) + np.flatnonzero(~used)
    return replace(first_plan(search.options), omitted=tuple(omitted.tolist()))
