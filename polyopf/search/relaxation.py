"""Compile and solve a relaxation for a step, within the search's memory, time and threads."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from polyopf.backends.protocol import Guarded
from polyopf.backends.resources import check_memory, iteration_work, size_advice, solve_seconds
from polyopf.compiler import Compiled, Plan, compile_problem
from polyopf.conic import NO_HINTS, Cones, ConicProgram, ConicSolution, Hints
from polyopf.errors import TooLargeError
from polyopf.model import Problem
from polyopf.model.certificate import Certificate, Enclosure
from polyopf.model.reformulation import Reformulation
from polyopf.model.tolerances import relative_gap
from polyopf.options import Options
from polyopf.presolve.bounds import derive_bounds
from polyopf.presolve.enclosure import enclose
from polyopf.search.core import Round, Search, log
from polyopf.search.rank_one import nearest_rank_one
from polyopf.search.scheduler import Job
from polyopf.search.solved import Solved
from polyopf.search.solver_trouble import solver_loss
from polyopf.search.tree import Node
from polyopf.workers import SHORT

NO_TIME = "the next relaxation would not end within the time limit"

# Compiling and checking take about this long for each entry of the program's matrix.
_ENTRY_SECONDS = 1.5e-6
# A shorter solve says little of the machine's pace, and runs to its end whatever would be enough.
_TIMED_SECONDS = 0.5
# A long solve stops at a bound that uses this share of the allowed gap, which leaves the rest for
# what checking takes off.
_ENOUGH_SHARE = 0.8
# A round that will leave a gap needs few digits: it may err by this share of the gap.
_TOLERANCE_PER_GAP = 2e-3
# With a looser tolerance than this, the moments no longer show where rank one is missed.
_MAX_TOLERANCE = 1e-5

Admit = Callable[[Cones], None]
"""Sees a relaxation's cones before it is built, and may raise `TooLargeError`."""


def first_plan(options: Options) -> Plan:
    """The relaxation that the options ask for, or the cheapest that they allow."""
    order = options.order or 1
    hierarchy = options.hierarchy
    if hierarchy == "auto":
        hierarchy = "complex" if order == 1 else "phase"
    return Plan(order=order, hierarchy=hierarchy, dense=options.dense, minors=options.minors)  # type: ignore[arg-type]


def compile_named(problem: Problem, options: Options) -> Compiled:
    """The relaxation of `first_plan`, as a search would compile it, for a solver outside one."""
    with size_advice(problem, options):
        plan = first_plan(options)
        return compile_problem(derive_bounds(problem), plan, lambda c: check_memory(c, None))


def conic_job(
    search: Search, run: Callable[[], Any], seconds: float, share: float = 1.0, if_ended: Any = None
) -> Job:
    """A job that calls the backend, which is loaded now so that no worker has to."""
    if seconds >= SHORT:
        search.backend.prepare(search.deadline)
    return Job(run, seconds, share, if_ended)


def affordable_seconds(search: Search, share: float = 1.0, like: Solved | None = None) -> float:
    """The estimated seconds of the largest solve that would end within a share of the time left.

    Estimates are corrected by the pace of `like`, or else of the latest relaxation.
    """
    like = like or search.findings.guide
    return share * search.deadline.remaining / (like.pace if like else 1.0)


def gap_tolerance(search: Search, bound: float | None = None) -> float:
    """A solver's tolerance for a round that will only close a part of the gap."""
    gap = relative_gap(search.value, search.bound if bound is None else bound)
    return float(np.clip(_TOLERANCE_PER_GAP * gap, _final_tolerance(search), _MAX_TOLERANCE))


def _final_tolerance(search: Search) -> float:
    """A solver's tolerance at which the bound loses only a small part of the allowed gap."""
    return float(np.clip(search.options.gap / 1000, 1e-9, 1e-7))


def in_time(search: Search, share: float = 1.0) -> Admit:
    """A check that refuses a relaxation if it would take over a share of the time left."""

    def admit(cones: Cones) -> None:
        if solve_seconds(cones, search.backend) > affordable_seconds(search, share):
            raise TooLargeError(NO_TIME)

    return admit


def cutoff_enclosure(search: Search) -> Enclosure:
    """If some variable has no bound, a cutoff well above the best cost, which may give it one."""
    variables = search.task.bounded.variables
    if search.point is None or np.isfinite(variables.upper - variables.lower).all():
        return Enclosure()
    return Enclosure(np.array([search.value + search.size(search.value)]))


def enclosed(problem: Problem, enclosure: Enclosure) -> Problem:
    """The problem with the bounds that a certificate with this enclosure is checked against."""
    return derive_bounds(enclose(problem, enclosure))


def compile_relaxation(
    search: Search,
    problem: Problem,
    plan: Plan,
    reformulation: Reformulation | None = None,
    admit: Admit = lambda cones: None,
) -> Compiled | None:
    """Compile a relaxation. None if it is not to be solved: the search's `obstacle` says why."""

    def check(cones: Cones) -> None:
        check_memory(cones, search.backend)
        admit(cones)

    if search.deadline.expired:
        return None
    began = time.perf_counter()
    try:
        with size_advice(problem, search.options):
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
    backend: Guarded | None = None,
) -> ConicSolution:
    """Solve a program by the search's `backend` or another; count `effort` times its work."""
    log.debug(
        "solving: %d moments, largest block %d",
        len(program.c),
        max(program.cones.semidefinite, default=2),
    )
    tolerance = tolerance or _final_tolerance(search)
    checking = _ENTRY_SECONDS * program.A.nnz
    hints = replace(hints, threads=1 + search.spare_threads())
    backend = backend or search.backend
    solution = backend.solve(program, search.deadline.leaving(checking), tolerance, hints)
    work = effort * solve_seconds(program.cones, backend) + checking
    search.spend("solver", solution.seconds, work)
    return solution


def read_solution(
    search: Search,
    compiled: Compiled,
    solution: ConicSolution,
    prove: Callable[[Certificate], float],
) -> Solved:
    """The record of a solve. `prove` offers its certificate, and returns what that proves."""
    bound = prove(compiled.certificate(solution))
    emitted = compiled.emitted
    program = emitted.program
    moments = emitted.numbering.moments(solution.y)
    rank_one = nearest_rank_one(compiled, moments)
    seconds = solve_seconds(program.cones, search.backend)
    claimed = float((program.offset - program.b @ solution.z) * emitted.unit)
    reached = float((program.offset + program.c @ solution.y) * emitted.unit)
    solved = Solved(
        compiled.plan,
        compiled.reformulation,
        solution.status,
        moments,
        rank_one,
        point=compiled.reformulation.original_point(compiled.problem, rank_one.point),
        bound=bound,
        claimed=claimed,
        seconds=seconds,
        work=iteration_work(program.cones),
        pace=solution.seconds / seconds if seconds > _TIMED_SECONDS else 1.0,
        solver_loss=solver_loss(solution.status, (reached, claimed), bound),
    )
    return solved if solved.usable else replace(solved, claimed=-np.inf)


def _closing_hints(search: Search, compiled: Compiled) -> Hints:
    """Let a long solve stop once its bound closes the gap."""
    long = solve_seconds(compiled.emitted.program.cones, search.backend) > _TIMED_SECONDS
    if search.point is None or not long:
        return NO_HINTS
    return Hints(
        enough=(search.value - _ENOUGH_SHARE * search.slack(search.value)) / compiled.emitted.unit
    )


def _is_thin(compiled: Compiled) -> bool:
    """Whether it has cuts of identities on more than two variables, which leave almost no slack."""
    problem = compiled.reformulated
    if compiled.plan.pairs or not compiled.problem.identities.products.count:
        return False
    cuts = compiled.kept[problem.constraints.redundant[compiled.kept]]
    support = problem.constraints.support(len(problem.variables))[cuts]
    return bool((support @ problem.variables.is_complex > 2).any())


def relax(
    search: Search,
    node: Node,
    plan: Plan,
    note: str = "",
    raised: np.ndarray | None = None,
    admit: Admit = lambda cones: None,
    tolerance: float | None = None,
) -> Solved | None:
    """Solve a relaxation of a node, offer its bound and record its round. None if not started.

    The round's name ends with `note`, and it lists the groups with the numbers `raised`.
    """
    enclosure = cutoff_enclosure(search)
    compiled = compile_relaxation(search, enclosed(node.problem, enclosure), plan, None, admit)
    if compiled is None:
        return None

    def prove(certificate: Certificate) -> float:
        return search.offer_certificate(node, replace(certificate, enclosure=enclosure))

    hints = replace(_closing_hints(search, compiled), thin=_is_thin(compiled))
    solution = solve_program(search, compiled.emitted.program, tolerance, hints)
    solved = read_solution(search, compiled, solution, prove)
    labels: tuple[str, ...] = ()
    if groups := search.task.groups:
        labels = groups.labels if plan.order > 1 else ()
        if raised is not None and len(raised):
            labels = tuple(groups.labels[group] for group in raised)
        if solved.usable:
            solved = replace(solved, mismatch=solved.mismatches(compiled.problem, groups))
    name = _name(plan) + (f", {note}" if note else "")
    if node.parent is None:
        record(search, name, solved, labels)
    else:  # a leaf's bound is not one of the whole problem
        record(search, f"{name}, on a leaf", replace(solved, bound=search.bound), labels)
    search.note(obstacle=None, **({"guide": solved} if solved.usable else {}))
    return solved


def record(search: Search, step: str, solved: Solved, raised: tuple[str, ...] = ()) -> None:
    """Add a solved relaxation to the search's rounds, under the name `step`."""
    ratios = solved.rank_one.ratios if solved.usable else np.zeros(0)
    round_ = Round(step, solved.bound, solved.worst, raised, ratios)
    search.record(replace(round_, solver_status=solved.status, solver_loss=solved.solver_loss))


def _name(plan: Plan) -> str:
    if plan.pairs:
        return "SOC"
    order = plan.top_order
    return f"order {order}" + f" {plan.hierarchy}" * (order > 1) + " enclosing" * plan.enclosing
