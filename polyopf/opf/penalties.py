"""Penalized relaxations: their rank-one points are feasible; their bounds are not the cost's."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from polyopf.compiler.cliques import containment
from polyopf.deadline import Deadline
from polyopf.model import Constraints, Kind, Polynomials, Problem, Relation
from polyopf.model.certificate import Certificate
from polyopf.opf.formulation import Formulation
from polyopf.opf.task import average_price
from polyopf.options import OpfOptions
from polyopf.search.core import Round, Search, log
from polyopf.search.dual.first_order import named_order
from polyopf.search.dual.raising import raise_to_rank_one
from polyopf.search.primal.ipopt import Ipopt
from polyopf.search.primal.local_solve import polish
from polyopf.search.rank_one import RANK_ONE_RATIO
from polyopf.search.scheduler import Strategy, run
from polyopf.search.solved import Solved

# `auto` tries these multiples of the average price of power, smallest first.
_TRIED = (0.004, 0.02, 0.08, 0.3, 1.0, 4.0)
# A penalty is promising when order 1 leaves no more buses than this, or this share, mismatched.
_FEW_BUSES, _FEW_SHARE = 12, 0.015
_ROUNDS_PER_TRY = 6


@dataclass(frozen=True, eq=False)
class Penalized:
    """The last penalized search, and the rounds of all that were tried."""

    search: Search
    penalty: float | None
    lines: np.ndarray
    rounds: list[Round]
    kind: str = "penalized"

    @property
    def miss(self) -> float:
        """The worst mismatch of its last relaxation."""
        last = self.search.findings.guide
        return np.inf if last is None or last.worst is None else last.worst

    def polished(self, deadline: Deadline) -> np.ndarray | None:
        """The last relaxation's point, made feasible by a local solve of the penalized problem."""
        self.search.deadline = deadline
        run(self.search, Strategy(last=(polish,)))
        return self.search.point


def penalize(true: Search, formulation: Formulation, options: OpfOptions) -> Penalized:
    """Run the penalty method that the options name, after the unpenalized first order."""
    attempted = partial(_attempt, true, formulation, options)
    if options.penalty != "auto":
        return attempted(float(options.penalty or 0))
    rounds: list[Round] = []
    tried, price = [], average_price(formulation.grid, true.bound)
    for penalty in [0.0] * _is_promising(true) + [share * price for share in _TRIED]:
        attempt = attempted(float(f"{penalty:.2g}"), only_if_promising=True)
        rounds += attempt.rounds
        if attempt.miss < true.task.mismatch:
            return replace(attempt, rounds=rounds)
        tried.append(attempt)
        if true.deadline.expired:
            break
    best = min(tried, key=lambda attempt: attempt.miss)
    if not true.deadline.expired:
        best = attempted(best.penalty or 0.0)
        rounds += best.rounds
    return replace(best, rounds=rounds)


def _is_promising(search: Search) -> bool:
    first = search.findings.guide
    if first is None or first.mismatch is None:
        return False
    missing = (first.mismatch >= search.task.mismatch).sum()
    return bool(missing <= max(_FEW_BUSES, _FEW_SHARE * len(first.mismatch)))


def _attempt(
    true: Search,
    formulation: Formulation,
    options: OpfOptions,
    penalty: float,
    only_if_promising: bool = False,
) -> Penalized:
    """Selective orders with a reactive penalty; or, with a line penalty, order 1 throughout."""
    log.info("reactive penalty %g $/MVArh", penalty)
    lines, rounds = np.zeros(0, int), list[Round]()
    while True:
        problem = _penalized(formulation, penalty, options.line_penalty or 0.0, lines)
        search = relaxed(true, problem, options)
        last = search.findings.guide
        if options.line_penalty is None or last is None or last.worst is None:
            break
        more = np.union1d(lines, _problematic(formulation, last))
        if last.worst < true.task.mismatch or len(more) == len(lines):
            break
        lines, rounds = more, rounds + search.rounds
    fixed = options.line_penalty is not None or options.order is not None
    if not fixed and (not only_if_promising or _is_promising(search)):
        most = _ROUNDS_PER_TRY if only_if_promising else np.inf
        run(search, Strategy(first=(partial(raise_to_rank_one, rounds=most),)))
    if not penalty and not len(lines) and isinstance(search.proof, Certificate):
        true.offer_certificate(true.plain, search.proof)  # with no penalty, it is the same problem
    return Penalized(search, penalty, lines, rounds + search.rounds)


def relaxed(true: Search, problem: Problem, options: OpfOptions) -> Search:
    """A search of the problem with another objective, after the relaxation that is named."""

    def judge(point: np.ndarray) -> tuple[float, float]:
        return problem.value(point), problem.violation(point)

    solver = Ipopt(problem, polar=True, careful=True)
    task = replace(true.task, problem=problem, judge=judge, local_solvers=[solver])
    search = Search(task, options, true.deadline, true.timings)
    run(search, Strategy(first=(named_order,)))
    return search


def _problematic(formulation: Formulation, solved: Solved) -> np.ndarray:
    """The branches that lie in a clique that is not rank one."""
    cliques, branches = solved.rank_one.cliques, formulation.grid.branches
    voltage = formulation.problem.variables.polynomials
    pairs = voltage[branches.from_bus] * voltage[branches.to_bus]
    # In the real hierarchy these are the voltages' real parts, which keep their numbers.
    loose = np.flatnonzero(solved.rank_one.ratios < RANK_ONE_RATIO)
    return np.unique(containment(pairs.support(cliques.shape[1]), cliques[loose])[0])


def _penalized(
    formulation: Formulation, reactive: float, apparent: float, lines: np.ndarray
) -> Problem:
    """The problem with the penalties. Each line gets a variable: its apparent loss per unit."""
    problem, base = formulation.problem, formulation.grid.base_mva
    objective = problem.objective + formulation.reactive_generation * reactive
    if not len(lines):
        return replace(problem, objective=objective)
    old, count = problem.variables, len(lines)
    p, q = (loss * (1 / base) for loss in formulation.line_losses(lines))
    labels = formulation.grid.branches[lines].labels(" apparent loss")
    variables = old.extended(labels, Kind.LINEAR, lower=0)
    loss = variables.polynomials[len(old) :]
    parts = Polynomials.concatenate([loss, p, q])[np.arange(3 * count).reshape(3, -1).T.ravel()]
    cones = Constraints.alike(parts, Relation.NORM, labels)
    objective += loss.summed() * (apparent * base)
    return replace(problem, variables=variables, objective=objective).with_constraints(cones)
