"""Order 1 with all cuts by dual scaling, where their cliques are too wide for a conic solver."""

import time
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any

import numpy as np
from scipy import sparse

from polyopf.backends import dual_scaling
from polyopf.backends.schur import Schur
from polyopf.backends.schur.native.loading import LOADER
from polyopf.compiler import Plan
from polyopf.compiler.moments import Moments
from polyopf.compiler.scaling import choose_reformulation
from polyopf.conic import ConicStatus
from polyopf.model import Kind, Problem, letters
from polyopf.model import monomials as mono
from polyopf.model.certificate import Certificate
from polyopf.model.reformulation import Reformulation
from polyopf.presolve.bounds import derive_bounds
from polyopf.presolve.reformulation import reformulate
from polyopf.search.core import Round, Search
from polyopf.search.dual.forms import eliminate
from polyopf.search.dual.lagrangian import dualized
from polyopf.search.primal.ipopt import ready_kernels
from polyopf.search.primal.local_solve import local_solve
from polyopf.search.rank_one import RankOne
from polyopf.search.scheduler import Job, Step
from polyopf.search.solved import Solved
from polyopf.search.tree import Node

# With fewer variables in one component, a conic solver takes all cuts in seconds, and order 2 can
# build on its result.
MIN_VARIABLES = 1000
# A solve takes about so many passes over the problem, times the fourth root of its variables.
_SOLVE_PASSES = 2.0
_CHECK_PASSES = 4  # and its certificate so many
# It stops at a bound that uses this share of the allowed gap; the check takes some of the rest.
_ENOUGH_SHARE = 0.9
# Multiples of the solver's shift, of which the least that gives a factorization is paid for.
_SHIFTS = (0.5, 1.0, 2.0, 8.0)


@dataclass(frozen=True, eq=False)
class AllCuts:
    """Published once dual scaling has `solved` a node, with a `warm` start for the node's base.

    `weights` has the multiplier of each constraint's first polynomial. All are None once it has
    failed there, or has no more to give.
    """

    solved: Solved | None = None
    warm: dual_scaling.WarmStart | None = None
    weights: np.ndarray | None = None


def all_cuts(search: Search, node: Node, _: None) -> Job | None:
    """Solve order 1 with every cut, if the problem is large."""
    if search.point is None or not _is_for_dual_scaling(search):
        return None

    def run() -> None:
        if not solve_all_cuts(search, node, f"{node.problem.constraints.redundant.sum()} cuts"):
            search.publish(node, AllCuts())

    return Job(run, all_cuts_seconds(search))


def after_all_cuts(step: Step, beside: bool = False) -> Step:
    """The step, held back until `all_cuts` has ended or, if run `beside` it, can start."""

    @wraps(step)
    def held_back(search: Search, node: Node, memory: Any) -> Job | None:
        has_point = search.point is not None
        awaits_point = not has_point and not search.accounts[local_solve].total
        waits = awaits_point or (has_point and not beside)
        is_held = waits and not search.accounts[all_cuts].total and _is_for_dual_scaling(search)
        return None if is_held else step(search, node, memory)

    return held_back


def _is_for_dual_scaling(search: Search) -> bool:
    is_large = len(search.task.problem.variables) >= MIN_VARIABLES
    return is_large and search.task.largest_component >= MIN_VARIABLES and can_scale_dually(search)


def can_scale_dually(search: Search) -> bool:
    """Whether the variables suit the method, and `schur`, whose kernels it uses, may run."""
    options = search.options
    if options.dense or options.hierarchy == "real":
        return False
    if Kind.REAL in search.task.problem.variables.kind:
        return False
    return options.backend in ("auto", Schur.name) and ready_kernels() is not None


def all_cuts_seconds(search: Search) -> float:
    """About what a solve takes."""
    return _SOLVE_PASSES * len(search.task.problem.variables) ** 0.25 * search.task.pass_seconds


def scaled(problem: Problem) -> tuple[Problem, Reformulation]:
    """The problem in the variables of a relaxation, and the steps that lead there."""
    bounded = derive_bounds(problem)
    steps = choose_reformulation(bounded, Plan())
    return reformulate(bounded, steps), steps


def program_of(search: Search, problem: Problem) -> dual_scaling.Program:
    """The program of a `scaled` problem that dual scaling supports."""
    return dual_scaling.Program(LOADER.wait(search.deadline), problem)


def solve_all_cuts(search: Search, node: Node, note: str) -> Solved | None:
    """Offer a node's bound, and record and publish the solve. None if it has no result."""
    problem, steps = scaled(node.problem)
    if search.point is None or not dual_scaling.is_supported(problem):
        return None
    began = time.perf_counter()
    program = program_of(search, problem)
    known = node.published(AllCuts) or AllCuts()
    found = dual_scaling.solve(
        program,
        known.warm or steps.reformulated_point(node.problem, search.point),
        search.value,
        search.value - _ENOUGH_SHARE * search.slack(search.value),
        search.deadline.leaving(_CHECK_PASSES * search.task.pass_seconds),
    )
    taken = time.perf_counter() - began
    seconds = all_cuts_seconds(search)
    search.spend("solver", taken, seconds)
    if found is None:
        return None
    end, early = found
    if not (certificate := certified(problem, steps, end.multipliers, end.shift)):
        return None
    known_bound = node.bound
    bound = search.offer_certificate(node, certificate)
    search.record(Round(f"dual scaling, {note}", bound if node.parent is None else search.bound))
    if bound < known_bound and not node.tightening.lemmas:
        return None
    mean = np.zeros(len(problem.variables), complex)
    mean[program.is_complex] = end.v
    mean[~program.is_complex] = end.reals
    solved = Solved(
        Plan(hierarchy="complex"),
        steps,
        ConicStatus.INACCURATE,
        moments_of(problem, program, end),
        RankOne(mean, np.zeros(0), sparse.csr_array((0, len(mean)))),
        point=steps.original_point(node.problem, mean),
        bound=bound,
        claimed=program.bound(end.multipliers, end.shift),
        seconds=seconds,
        work=0.0,
        pace=known.solved.pace if known.solved else max(taken / seconds, 1.0),
    )
    warm = known.warm or early.cut_to(node.base.constraints.polynomials.count)
    weights = certificate.weights[problem.constraints.starts]
    search.publish(node, AllCuts(solved, warm, weights))
    return solved


def moments_of(
    problem: Problem, program: dual_scaling.Program, at: dual_scaling.Iterate
) -> Moments:
    """The second moments of an iterate, in the variables of its problem."""
    own = problem.variables.letters[program.is_complex]
    pattern = program.pattern
    words = mono.multiply(own[pattern.row, None], letters.conjugate(own[pattern.column, None]))
    words, sign = mono.orientation(words)
    values = program.moments(at)
    return Moments(words, np.where(sign < 0, values.conj(), values))


def certified(
    problem: Problem, steps: Reformulation, multipliers: np.ndarray, shift: float
) -> Certificate | None:
    """A program's multipliers, with the factors of their Lagrangian; None if it has none."""
    count = problem.squares.count
    roots, weights = np.split(multipliers, [count])
    certificate = Certificate(steps, weights, -roots / 2, np.zeros(count))
    form = dualized(problem, certificate, np.ones(count, bool))
    eliminated = np.append(problem.variables.is_complex, False)
    for share in _SHIFTS:
        result = eliminate(form.matrix, eliminated, share * shift)
        if not len(result.negative):
            return replace(certificate, sums=form.squares(result.factor))
    return None
