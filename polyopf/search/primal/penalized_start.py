"""Where no local solve finds a feasible point, start one from a penalized relaxation."""

from dataclasses import replace

import numpy as np

from polyopf.search.core import Search, log
from polyopf.search.primal.local_solve import local_seconds, solve_from
from polyopf.search.relaxation import compile_relaxation, conic_job, read_solution, solve_program
from polyopf.search.scheduler import Job
from polyopf.search.tree import Node

# The penalty's sizes, as shares of the cost. A small one keeps the point cheap, so it goes first.
_WEIGHTS = (0.03, 0.3, 3.0)


def penalized_start(search: Search, node: Node, tried: int | None) -> Job | None:
    """One weight of the task's penalty a round. The relaxation's bound is not the cost's."""
    last = node.relaxation
    penalty = search.task.penalty
    number = tried or 0
    if last is None or penalty is None or search.point is not None or number == len(_WEIGHTS):
        return None

    def run() -> int:
        log.info("looking for a feasible point with a penalty")
        objective = node.problem.objective + penalty(search.bound) * _WEIGHTS[number]
        compiled = compile_relaxation(search, replace(node.problem, objective=objective), last.plan)
        if compiled is not None:
            solution = solve_program(search, compiled.emitted.program)
            solved = read_solution(search, compiled, solution, lambda _: -np.inf)
            if solved.usable:
                solve_from(search, solved.point)
        return number + 1

    return conic_job(search, run, last.seconds + local_seconds(search))
