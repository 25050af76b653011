"""Climb the hierarchy, one relaxation a round; and, with the gap closed, list all minimizers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import comb
from typing import cast

import numpy as np

from polyopf.compiler import Compiled, Plan
from polyopf.conic import ConicStatus
from polyopf.model import Problem
from polyopf.model.reformulation import Reformulation
from polyopf.options import PolynomialOptions
from polyopf.presolve.bounds import derive_bounds
from polyopf.presolve.enclosure import enclose
from polyopf.search.core import Search, log
from polyopf.search.dual.hierarchy import plans
from polyopf.search.dual.hierarchy.certifying import Attempt
from polyopf.search.dual.hierarchy.margins import rationalized
from polyopf.search.dual.hierarchy.scaling import choose_enclosure, local_scalings, standard_scaling
from polyopf.search.dual.hierarchy.uncertified import (
    best_bound,
    look_for_fall,
)
from polyopf.search.primal.multistart import drop_points_under_bound, polish_atoms
from polyopf.search.primal.reflections import ties_are_likely
from polyopf.search.relaxation import compile_relaxation, conic_job, record
from polyopf.search.scheduler import Job
from polyopf.search.solved import Solved
from polyopf.search.tree import Node
from polyopf.workers import SHORT

# The cutoff is this share above the best cost, so that the minimizers are well inside its box.
_CUTOFF_SHARE = 0.25
# A far-off cost this many times the best one's size below it suggests that there is no bound.
_UNBOUNDED_FALL = 1e6
# Bounds within this share of the allowed gap say the same to a user.
_SAME_BOUND = 0.02
# A relaxation that seeks other minimizers may take this share of the work so far.
_WORK_SHARE = 0.1
# Where ties are likely, it may take half the work so far, and these seconds for
# each that is known...
_SECONDS_PER_MINIMIZER = 0.1
# ...and these more, if no relaxation and no tree has sought them yet.
_FIRST_SECONDS = 0.5
# After the tree has sought them, only relaxations of so few variables are flat soon enough.
_MAX_LISTED_VARIABLES = 12
# All such relaxations together may take this many times as long as one.
_ENUMERATION_FACTOR = 2.0
# They end after so many orders in a row that find no other; or one more, if there are too many
# minimizers for the first-order moment matrix to have their rank.
_IDLE_ORDERS = 2
# The estimated seconds to plan each entry of a dense block...
_ENTRY_SECONDS = 1e-6
# ...up to this side, past which planning gives up early.
_MAX_PLANNED_SIDE = 3000
# The tree's nodes get the strongest relaxation that takes at most these seconds...
_NODE_SECONDS = 0.1
# ...or at most this many times as long as the one before it.
_NODE_GROWTH = 3.0


@dataclass(frozen=True)
class Progress:
    """The `plans` that wait, the first one's `seconds`, and the next `stage`: two to an order."""

    stage: int = 0
    plans: tuple[Plan, ...] = ()
    rounds: int = 0
    seconds: float = 0.0


def hierarchy(
    search: Search,
    node: Node,
    progress: Progress | None,
    only: Plan | None = None,
    plan_first: bool = False,
) -> Job | None:
    """Solve the next relaxation. With an `order` in the options, or `only` one plan, no other.

    The first job solves one whatever it takes; with `plan_first`, it only lists and estimates them.
    """
    options = cast(PolynomialOptions, search.options)
    problem = search.task.bounded
    now = progress or Progress()
    fixed = only is not None or options.order is not None
    if fixed and now.stage and not now.plans:
        return None

    def waiting(stage: int, listed: Sequence[Plan], rounds: int) -> Progress:
        """An estimate can take as long as a solve, so it is made only when it is needed."""
        seconds = plans.plan_seconds(problem, listed[0]) if listed and not search.done else 0.0
        return Progress(stage, tuple(listed), rounds, seconds)

    def run() -> Progress | None:
        if now.plans:
            _round(search, node, now.plans[0], fixed, first=not now.rounds)
            return waiting(now.stage, now.plans[1:], now.rounds + 1)
        if fixed:
            listed = [only] if only else plans.fixed_order(problem, options)
        else:
            stage = plans.stronger_plans if now.stage % 2 else plans.plans_of_order
            if (found := stage(problem, options, now.stage // 2)) is None:
                return None
            listed = found
        if at_once := not (now.stage or plan_first):
            _round(search, node, listed.pop(0), fixed, first=True)
        return waiting(now.stage + 1, listed, now.rounds + at_once)

    if now.plans:
        plan = now.plans[0]
        seconds = now.seconds
        # A sparse plan can be quick to solve and slow to find.
        seconds = max(seconds, min(plans.dense_seconds(problem, plan.top_order), SHORT))
        seconds = min(seconds, search.deadline.remaining, 1e6) + 10 * search.task.pass_seconds
        return conic_job(search, run, seconds, if_ended=replace(now, plans=now.plans[1:]))
    order = only.top_order if only else plans.base_plan(problem, options).order + now.stage // 2
    return conic_job(search, run, min(plans.dense_seconds(problem, order), plans.QUICK / 3))


def next_seconds(search: Search, progress: Progress | None, width: int) -> float:
    """About what the next job takes: a solve, or listing plans for cliques at least so wide."""
    problem = search.task.problem
    now = progress or Progress()
    if now.plans:
        return 2 * now.seconds + 12 * search.task.pass_seconds
    held = problem.constraints.support(len(problem.variables))
    order = (int(problem.polynomials.degrees.max()) + 1) // 2 + now.stage // 2
    side = comb(int(np.diff(held.indptr).max(initial=width)) + order, order)
    pairs = len(problem.constraints) ** 2 * (now.stage % 2)
    return 3 * search.task.pass_seconds + _ENTRY_SECONDS * (
        min(side, _MAX_PLANNED_SIDE) ** 2 + 10 * pairs
    )


def enumerate_minimizers(search: Search, node: Node, _: None) -> Job | None:
    """With the gap closed, solve whole relaxations, while they are quick, until one is flat."""
    options = cast(PolynomialOptions, search.options)
    guide = search.findings.guide
    if search.findings.flat or not search.near(best_bound(search)):
        return None
    if search.findings.listed and not _may_add_to_list(search):
        return None
    if options.max_minimizers == 1 or not (guide or ties_are_likely(search)):
        return None
    last = guide.plan if guide else plans.base_plan(search.task.bounded, options)
    work = search.work
    spent = work / 2 + _FIRST_SECONDS * (guide is None and not search.findings.listed)

    def patience() -> float:
        """The longest relaxation to solve. With several minimizers, there may be more."""
        known = search.incumbent.minimizers
        seconds = spent + _SECONDS_PER_MINIMIZER * (1 if known.connected else len(known))
        return min(seconds if ties_are_likely(search) else _WORK_SHARE * work, plans.QUICK)

    if patience() < 3 * search.task.pass_seconds:  # even planning a relaxation takes longer
        return None

    def run() -> None:
        cutoff = search.value + _CUTOFF_SHARE * search.size(search.value)
        enclosure = choose_enclosure(node.problem, cutoff)
        problem = derive_bounds(enclose(node.problem, enclosure))
        began = search.work
        scaling = guide.reformulation if guide else None
        counts = [len(search.incumbent.minimizers)]
        for plan in plans.whole_plans(problem, last, patience):
            minimizers = search.incumbent.minimizers
            if (
                search.findings.flat
                or search.work > began + _ENUMERATION_FACTOR * patience()
                or len(minimizers) >= options.max_minimizers
            ):
                break
            if scaling is None or scaling.rectangular != problem.variables.is_complex.any():
                scaling = standard_scaling(problem, plan, minimizers.points)
            # The cutoff may have moved, and with it which variables have bounds.
            boxes = np.intersect1d(scaling.boxes, standard_scaling(problem, plan).boxes)
            steps = replace(scaling, boxes=boxes)
            if (compiled := compile_relaxation(search, problem, plan, steps)) is None:
                break
            whole = Attempt(search, node, compiled, enclosure).solved
            if guide is None and len(counts) == 1 and not search.near(whole.claimed):
                # No relaxation has tried this scaling, and it may have lost the digits.
                size = search.size(search.value)
                scaling = next(local_scalings(problem, plan, minimizers.points, size))
                if (compiled := compile_relaxation(search, problem, plan, scaling)) is None:
                    break
                whole = Attempt(search, node, compiled, enclosure).solved
            if whole.usable:
                _polish(search, compiled, whole, sampling=plan.top_order == last.top_order)
            log.info("%s: %d minimizers", _describe(plan), len(search.incumbent.minimizers))
            counts.append(len(search.incumbent.minimizers))
            idle = _IDLE_ORDERS + (counts[-1] > len(problem.variables) + 1)
            if len(counts) > idle and counts[-1] <= counts[-1 - idle]:
                search.note(listed=True)
                break
        search.note(obstacle=None)
        drop_points_under_bound(search)

    seconds = plans.dense_seconds(search.task.bounded, last.top_order + 1)
    return conic_job(search, run, min(seconds, patience()))


def _may_add_to_list(search: Search) -> bool:
    """Whether a relaxation may find minimizers that the tree has not: a few real, isolated ones."""
    known = search.incumbent.minimizers
    real = not search.task.inequalities.discrete.any()
    small = len(search.task.problem.variables) <= _MAX_LISTED_VARIABLES
    return real and small and len(known) > 1 and not known.connected


def _round(search: Search, node: Node, plan: Plan, fixed: bool, first: bool) -> None:
    """Solve one relaxation, and note what it shows for the steps that follow."""
    if first:
        weights = np.zeros(node.problem.constraints.polynomials.count)
        search.offer_certificate(node, rationalized(node.problem, weights, infeasible=False))
        drop_points_under_bound(search)
    solved = _attempt(search, node, plan, fixed)
    if drop_points_under_bound(search):  # they had set the cutoff
        solved = _attempt(search, node, plan, fixed) or solved
    # A fall between whole values would say nothing.
    untested = first and not (search.findings.unbounded or len(node.problem.integers))
    if untested and solved and best_bound(search) == -np.inf:
        look_for_fall(search, search.value - _UNBOUNDED_FALL * search.size(search.value))
    if solved and solved.usable:
        search.note(guide=solved)
        known = node.relaxation
        cheap = known is None or solved.seconds <= max(_NODE_SECONDS, _NODE_GROWTH * known.seconds)
        if known is None or (
            cheap and solved.claimed > known.claimed + search.slack(known.claimed)
        ):
            search.build_on(node, solved)
    seen = search.findings
    short = (
        solved and solved.usable and search.bound < solved.claimed - search.slack(solved.claimed)
    )
    if short or search.bound == -np.inf:
        variables = search.task.bounded.variables
        search.note(uncertified=bool(np.isinf(variables.upper - variables.lower).any()))
    if seen.unbounded or (seen.refuted and search.point is None and plan.order > 1):
        search.note(settled=True)


def _attempt(search: Search, node: Node, plan: Plan, fixed: bool) -> Solved | None:
    """Solve a relaxation; again in other variables while lost digits keep the gap open."""
    variables = search.task.bounded.variables
    boxed = fixed and np.isfinite(variables.upper - variables.lower).all()
    cutoff = search.value + _CUTOFF_SHARE * search.size(search.value)
    useless = boxed or search.point is None or search.findings.unbounded
    enclosure = choose_enclosure(node.problem, None if useless else cutoff)
    problem = derive_bounds(enclose(node.problem, enclosure))
    # After several relaxations without any bound, a slow one is not worth waiting for.
    stuck = best_bound(search) == -np.inf and len(search.rounds) > 3
    seconds = plans.QUICK if stuck else search.deadline.remaining
    admit = plans.affordable(np.inf if fixed and not search.rounds else seconds, search.backend)
    best = None
    known = search.bound
    for scaling in _scalings(search, problem, plan, fixed):
        compiled = compile_relaxation(search, problem, plan, scaling, admit)
        if compiled is not None or stuck:
            search.note(obstacle=None)
        if compiled is None:
            break
        attempt = Attempt(search, node, compiled, enclosure)
        solved = attempt.solved
        if solved.status == ConicStatus.INFEASIBLE:
            search.note(refuted=True)
        weak = search.point is not None and solved.claimed < known - search.slack(known)
        if solved.usable and not weak:
            _polish(search, compiled, solved)
        proven = attempt.best_bound()
        claimed = solved.claimed
        doubt = ", uncertified" * bool(proven > search.bound + _SAME_BOUND * search.slack(proven))
        record(search, _describe(plan) + doubt, replace(solved, bound=proven))
        best = solved if best is None or search.near(proven) else best
        # The relaxation itself is loose if its value is confirmed, and still far off.
        loose = not search.near(claimed) and abs(claimed - proven) <= search.slack(claimed)
        if search.closed or loose or not plans.is_quick(compiled):
            break
        if solved.status == ConicStatus.UNBOUNDED and search.bound == -np.inf:
            break
    return best


def _polish(search: Search, compiled: Compiled, solved: Solved, sampling: bool = True) -> None:
    """Solve locally from a relaxation's points, and note whether they are all the minimizers."""
    most = cast(PolynomialOptions, search.options).max_minimizers
    flat = polish_atoms(search, compiled, solved, most, sampling)
    search.note(flat=flat and search.near(solved.claimed))


def _scalings(search: Search, problem: Problem, plan: Plan, fixed: bool) -> Iterator[Reformulation]:
    """Ways to scale one relaxation, each chosen when its turn comes."""

    def candidates() -> Iterator[Reformulation]:
        points = None if search.findings.unbounded else search.incumbent.minimizers.points
        yield standard_scaling(problem, plan, points)
        if search.point is not None and not search.findings.unbounded:
            points = search.incumbent.minimizers.points
            yield from local_scalings(problem, plan, points, search.size(search.value))

    # One relaxation that is asked for gets no more boxes from the cutoff.
    allowed = standard_scaling(search.task.bounded if fixed else problem, plan).boxes
    seen = set()
    for scaling in candidates():
        if (key := (scaling.centre.tobytes(), scaling.scale.tobytes())) not in seen:
            seen.add(key)
            yield replace(scaling, boxes=np.intersect1d(scaling.boxes, allowed))


def _describe(plan: Plan) -> str:
    """The name of a plan's round."""
    notes = {
        "narrow cliques": plan.projections,
        f"term sparsity {plan.term_step}": plan.term_step,
        "dense": plan.dense,
        "with products": plan.products,
    }
    return ", ".join([f"order {plan.top_order}", *(note for note in notes if notes[note])])
