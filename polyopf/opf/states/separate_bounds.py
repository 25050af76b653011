"""Prove a bound state by state: each has its own search, with the rows between them priced."""

from __future__ import annotations

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from polyopf.deadline import Deadline
from polyopf.model.certificate import Certificate
from polyopf.opf.states.separation import Part, Separation
from polyopf.opf.states.stacking import Stack
from polyopf.options import Options
from polyopf.presolve.reformulation import reformulate
from polyopf.search.core import Round, Search, Timings, log
from polyopf.search.dual.cuts import wide_cuts
from polyopf.search.dual.first_order import first_order
from polyopf.search.dual.lagrangian import lagrangian_test
from polyopf.search.dual.raising import raise_orders
from polyopf.search.dual.regional import quick_regional_proof, regional_proof
from polyopf.search.dual.small_cliques import raise_small_cliques
from polyopf.search.primal.ipopt import Ipopt
from polyopf.search.primal.local_solve import polish
from polyopf.search.scheduler import Job, Strategy, run
from polyopf.search.solved import Solved
from polyopf.search.task import LocalSolution, Task
from polyopf.search.tree import Node
from polyopf.workers.team import Team

# Tightened ranges and trees assume a cutoff on one state's cost, and so would not add up.
_FIRST_ORDER = Strategy(first=(lagrangian_test, regional_proof, first_order, wide_cuts, polish))
_RAISING = raise_small_cliques, raise_orders
# The states may use this share of the allowed gap, which leaves the rest for joining them.
_GAP_SHARE = 0.9
# A pass takes at most this share of the time left, so that the whole relaxation may follow.
_TIME_SHARE = 0.8
# The whole relaxation goes before higher orders if the states' took under this share of the time.
_CHEAP_SHARE = 0.05
# So few states of one period are first relaxed together. For case1354pegase and two outages, that
# closes a gap in seconds which each state's own order 1 leaves open.
_FEW_STATES = 4


def state_by_state(team: Team, stack: Stack, usual: Strategy) -> Strategy:
    """The usual steps, with each state's own relaxations before those of the whole problem.

    A whole relaxation keeps the rows between states, and they fill its linear systems: 96 periods
    of case118 take 36 s in second-order cones. But it finds the best multipliers for those rows.
    """
    if not {lagrangian_test, quick_regional_proof} <= set(usual.first):
        return usual
    first = list(usual.first)
    own = partial(_first_order, team), partial(_higher_orders, team, True)
    if len(stack.whole.states.networks) == 1 and len(stack.keys) <= _FEW_STATES:
        first += own
    else:
        first.remove(quick_regional_proof)
        place = first.index(lagrangian_test)
        first[place : place + 1] = own
    return replace(usual, first=(*first, partial(_higher_orders, team, False)))


@dataclass(frozen=True, eq=False)
class _Proved:
    """A part's `certificate`, and the `shortfall` of its bound from the local solution's cost.

    `excess` is by how much the part's best point is under that cost: no bound can close that.
    Higher orders build on the `relaxation`. `timings` and `work` are those of its last search.
    """

    certificate: Certificate | None = None
    shortfall: float = np.inf
    excess: float = 0.0
    relaxation: Solved | None = None
    timings: Timings = field(default_factory=Timings)
    work: float = 0.0


@dataclass(frozen=True, eq=False)
class _Passed:
    """Published after a pass: what is `proved` of each part at a `solution`."""

    solution: LocalSolution
    proved: list[_Proved]
    is_raised: bool


def _first_order(team: Team, search: Search, node: Node, cost: float | None) -> Job | None:
    """Try the Lagrangian test on the whole, then order 1 on each state; for each better point."""
    solution = search.solution
    if solution is None or (test := lagrangian_test(search, node, cost)) is None:
        return None

    def prove() -> float:
        test.run()
        variables = search.task.problem.variables
        is_bounded = np.isfinite(variables.upper - variables.lower).all()
        is_plain = search.options.hierarchy != "real" and not node.tightening.lemmas
        if is_bounded and is_plain and not search.done:
            _pass(team, search, node, solution, None)
        return search.value

    return Job(prove, 0.0)  # it starts workers of its own


def _higher_orders(team: Team, is_early: bool, search: Search, node: Node, _: None) -> Job | None:
    """Go on with the states that fall short, unless their points show a gap that must stay."""
    last = node.published(_Passed)
    if last is None or last.is_raised or node.tightening.lemmas:
        return None
    if sum(each.excess for each in last.proved) >= (search.value - search.bound) / 2:
        return None
    is_cheap = sum(each.work for each in last.proved) < _CHEAP_SHARE * search.deadline.remaining
    if is_early and is_cheap:
        return None
    return Job(partial(_pass, team, search, node, last.solution, last.proved), 0.0)


def _pass(
    team: Team, search: Search, node: Node, solution: LocalSolution, known: list[_Proved] | None
) -> None:
    """Search the states side by side, at higher orders if some are `known`, and offer the sum."""
    assert search.task.groups is not None
    separation = Separation(node.problem, search.task.groups, solution)
    parts = separation.parts
    if len(parts) < 2:
        return
    proved = list(known or [_Proved()] * len(parts))
    # Those that fall least short may share half of the allowed gap, and stay as they are.
    allowed = _GAP_SHARE * search.slack(search.value)
    shortfall = np.array([each.shortfall for each in proved])
    order = np.argsort(shortfall, kind="stable")
    stays = np.cumsum(shortfall[order]) <= allowed / 2
    chosen = order[~stays].tolist()
    slack = (allowed - shortfall[order[stays]].sum()) / max(len(chosen), 1)

    options = replace(search.options, threads=1)
    work = partial(_prove_part, options, search.task.mismatch, slack, bool(known))
    deadline = search.deadline.within(_TIME_SHARE * search.deadline.remaining)
    search.backend.prepare(deadline)
    items = [(parts[k], proved[k]) for k in chosen]
    for k, found in team.map(work, items, deadline, shares_time=True).items():
        proved[chosen[k]] = found
        for kind, seconds in vars(found.timings).items():
            search.spend(kind, seconds, found.work * (kind == "solver"))
    search.publish(node, _Passed(solution, proved, bool(known)))
    certificates = [each.certificate for each in proved if each.certificate is not None]
    if len(certificates) == len(parts):
        bound = search.offer_certificate(node, separation.joined(certificates))
        orders = "higher orders" if known else "order 1"
        search.record(Round(f"state by state, {orders} in {len(chosen)}", bound))


def _prove_part(
    options: Options,
    mismatch: float,
    slack: float,
    raises: bool,
    item: tuple[Part, _Proved],
    deadline: Deadline,
) -> _Proved:
    """Search a part until its bound is within `slack` of its best point."""
    part, known = item
    # A constant gives the part the cost at which the options' gap is that slack.
    cost = max(slack / options.gap, 1.0)
    constant = cost - part.problem.value(part.solution.point)
    with_cuts = replace(part.problem, objective=part.problem.objective + constant)
    problem = replace(with_cuts, constraints=with_cuts.constraints[np.arange(part.uncut)])
    task = Task(
        problem,
        lambda point: (problem.value(point), problem.violation(point)),
        local_solvers=[Ipopt(problem, polar=True)],
        with_cuts=lambda: with_cuts,
        groups=part.groups,
        mismatch=mismatch,
    )
    search = Search(task, replace(options, gap=(slack + known.excess) / cost), deadline)
    search.offer_point(part.solution)
    if known.certificate is not None:
        search.offer_certificate(search.root, known.certificate)
    strategy = replace(_FIRST_ORDER, rounds=_RAISING if raises else ())
    if known.relaxation is not None:
        search.build_on(search.root, known.relaxation)
        strategy = replace(strategy, first=(wide_cuts,))
    with _without_progress():
        run(search, strategy)
    shortfall, certificate = _best_certificate(search, cost)
    excess = max(cost - search.value, known.excess)
    relaxation = search.root.relaxation
    return _Proved(certificate, shortfall, excess, relaxation, search.timings, search.work)


def _best_certificate(search: Search, cost: float) -> tuple[float, Certificate | None]:
    """How far a part's bound is under a cost, and its certificate for the problem with cuts."""
    plain, root = search.plain, search.root
    best = plain if plain.bound > root.bound else root
    certificate = best.certificate
    if not isinstance(certificate, Certificate) or not np.isfinite(best.bound):
        return np.inf, None
    if best is plain:
        rows = reformulate(root.problem, certificate.restatement).constraints
        cuts = slice(len(plain.problem.constraints), len(root.problem.constraints))
        certificate = certificate.within(rows, np.delete(np.arange(len(rows)), cuts))
    return cost - best.bound, certificate


@contextmanager
def _without_progress() -> Iterator[None]:
    """Hide this thread's lines of progress: a part's cost and bound say nothing to a user."""
    thread = threading.get_ident()

    def is_shown(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.WARNING or threading.get_ident() != thread

    log.addFilter(is_shown)
    try:
        yield
    finally:
        log.removeFilter(is_shown)
