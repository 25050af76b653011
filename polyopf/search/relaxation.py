"""Compile and solve a relaxation for a step, within the search's memory, time and threads."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from polyopf.backends.resources import check_memory, iteration_work, solve_seconds
from polyopf.compiler import Compiled, Plan, compile_problem
from polyopf.conic import NO_HINTS, Cones, ConicProgram, ConicSolution, Hints
from polyopf.errors import TooLargeError
from polyopf.model import Problem
from polyopf.model.certificate import Certificate
from polyopf.model.reformulation import Reformulation
from polyopf.model.tolerances import relative_gap
from polyopf.options import Options
from polyopf.search.core import Round, Search, log
from polyopf.search.rank_one import nearest_rank_one
from polyopf.search.scheduler import Job
from polyopf.search.solved import Solved
from polyopf.search.tree import Node
from polyopf.workers import SHORT

NO_TIME = "the next relaxation would not end within the time limit"

# Compiling and checking take about this long for each entry of the program's matrix.
_ENTRY_SECONDS = 1.5e-6
# A shorter solve says little of the machine's pace, and runs to its end whatever would be enough.
_TIMED_SECONDS = 0.5
# A long solve stops at a bound that uses this share of the allowed gap.
_ENOUGH = 0.8
# A round that leaves a gap may err by this share of it, and by no more than this of the cost.
_OF_THE_GAP, _LOOSEST = 2e-3, 1e-5

Admit = Callable[[Cones], None]
"""Sees a relaxation's cones before it is built, and may raise `TooLargeError`."""


def first_plan(options: Options) -> Plan:
    """The relaxation that the options ask for, or the cheapest that they allow."""
    order = options.order or 1
    hierarchy = options.hierarchy
    if hierarchy == "auto":
        hierarchy = "complex" if order == 1 else "phase"
    return Plan(order=order, hierarchy=hierarchy, dense=options.dense, minors=options.minors)  # type: ignore[arg-type]


def conic_job(
    search: Search, run: Callable[[], Any], seconds: float, share: float = 1.0, if_ended: Any = None
) -> Job:
    """A job that calls the backend, which is loaded now so that no worker has to."""
    if seconds >= SHORT:
        search.backend.prepare(search.deadline)
    return Job(run, seconds, share, if_ended)


def affordable_seconds(search: Search, share: float = 1.0, like: Solved | None = None) -> float:
    """The estimate that would take a share of the time left, at the pace of `like` or the guide."""
    like = like or search.findings.guide
    return share * search.deadline.remaining / (like.pace if like else 1.0)


def gap_tolerance(search: Search, bound: float | None = None) -> float:
    """A solver's tolerance for a round that will only close a part of the gap."""
    gap = relative_gap(search.value, search.bound if bound is None else bound)
    return float(np.clip(_OF_THE_GAP * gap, _final_tolerance(search), _LOOSEST))


def _final_tolerance(search: Search) -> float:
    return float(np.clip(search.options.gap / 1000, 1e-9, 1e-7))


def in_time(search: Search, share: float = 1.0) -> Admit:
    def admit(cones: Cones) -> None:
        if solve_seconds(cones, search.backend) > affordable_seconds(search, share):
            raise TooLargeError(NO_TIME)

    return admit


def compile_relaxation(
    search: Search,
    problem: Problem,
    plan: Plan,
    reformulation: Reformulation | None = None,
    admit: Admit = lambda cones: None,
) -> Compiled | None:
    """None if it is not to be solved; the search's `obstacle` then says why."""

    def check(cones: Cones) -> None:
        check_memory(cones, search.backend)
        admit(cones)

    if search.deadline.expired:
        return None
    began = time.perf_counter()
    try:
        compiled = compile_problem(problem, plan, check, reformulation)
    except TooLargeError as error:
        search.note(obstacle=str(error))
        log.info("not started: %s", error)
        return None
    finally:
        search.spend("compile", time.perf_counter() - began, 2 * search.task.pass_seconds)
    program = compiled.emitted.program
    total = program.A.data.sum() + program.b.sum() + program.c.sum() + program.offset
    return compiled if np.isfinite(total) else None


def solve_program(
    search: Search,
    program: ConicProgram,
    tolerance: float | None = None,
    hints: Hints = NO_HINTS,
    effort: float = 1.0,
) -> ConicSolution:
    """By default, so accurately that what is lost of the bound is a small part of the gap.

    It counts as `effort` times a usual solve of its size.
    """
    log.debug(
        "solving: %d moments, largest block %d",
        len(program.c),
        max(program.cones.semidefinite, default=2),
    )
    tolerance = tolerance or _final_tolerance(search)
    checking = _ENTRY_SECONDS * program.A.nnz
    hints = replace(hints, threads=1 + search.spare_threads())
    solution = search.backend.solve(program, search.deadline.leaving(checking), tolerance, hints)
    work = effort * solve_seconds(program.cones, search.backend) + checking
    search.spend("solver", solution.seconds, work)
    return solution


def read_solution(
    search: Search,
    compiled: Compiled,
    solution: ConicSolution,
    prove: Callable[[Certificate], float],
) -> Solved:
    """`prove` offers the certificate where it belongs, and returns its bound."""
    bound = prove(compiled.certificate(solution))
    emitted, steps = compiled.emitted, compiled.reformulation
    program, moments = emitted.program, emitted.numbering.moments(solution.y)
    rank_one = nearest_rank_one(compiled, moments)
    seconds = solve_seconds(program.cones, search.backend)
    solved = Solved(
        compiled.plan,
        steps,
        solution.status,
        moments,
        rank_one,
        point=steps.original_point(compiled.problem, rank_one.point),
        bound=bound,
        claimed=float((program.offset - program.b @ solution.z) * emitted.unit),
        seconds=seconds,
        work=iteration_work(program.cones),
        pace=solution.seconds / seconds if seconds > _TIMED_SECONDS else 1.0,
    )
    return solved if solved.usable else replace(solved, claimed=-np.inf)


def closing_hints(search: Search, compiled: Compiled) -> Hints:
    """Let a long solve stop once its bound closes the gap."""
    long = solve_seconds(compiled.emitted.program.cones, search.backend) > _TIMED_SECONDS
    if search.point is None or not long:
        return NO_HINTS
    return Hints(
        enough=(search.value - _ENOUGH * search.slack(search.value)) / compiled.emitted.unit
    )


def relax(
    search: Search,
    node: Node,
    plan: Plan,
    note: str = "",
    raised: np.ndarray | None = None,
    admit: Admit = lambda cones: None,
    tolerance: float | None = None,
) -> Solved | None:
    """Solve a relaxation of a node, offer its bound and record its round. None if not started."""
    compiled, groups = (
        compile_relaxation(search, node.problem, plan, None, admit),
        search.task.groups,
    )
    if compiled is None:
        return None
    solution = solve_program(
        search, compiled.emitted.program, tolerance, closing_hints(search, compiled)
    )
    solved = read_solution(search, compiled, solution, lambda c: search.offer_certificate(node, c))
    labels: tuple[str, ...] = ()
    if groups is not None:
        labels = groups.labels * (plan.order > 1)
        labels = (
            labels if raised is None or not len(raised) else tuple(groups.labels[g] for g in raised)
        )
        if solved.usable:
            solved = replace(solved, mismatch=solved.mismatches(compiled.problem, groups))
    record(search, describe(plan) + f", {note}" * bool(note), solved, labels)
    search.note(obstacle=None, **({"guide": solved} if solved.usable else {}))
    return solved


def record(search: Search, step: str, solved: Solved, raised: tuple[str, ...] = ()) -> None:
    ratios = solved.rank_one.ratios if solved.usable else np.zeros(0)
    search.record(Round(step, solved.bound, solved.worst, raised, ratios))


def describe(plan: Plan) -> str:
    if plan.pairs:
        return "SOC"
    order = plan.top_order
    return f"order {order}" + f" {plan.hierarchy}" * (order > 1) + " enclosing" * plan.enclosing
