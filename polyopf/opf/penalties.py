"""Penalized relaxations: their rank-one points are feasible; their bounds are not the cost's."""

from __future__ import annotations

from collections.abc import Callable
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
_PRICE_MULTIPLES = (0.004, 0.02, 0.08, 0.3, 1.0, 4.0)
# A penalty is promising when order 1 leaves at most this many buses mismatched...
_FEW_BUSES = 12
# ...or this share of them. Selective orders are too slow to mend more.
_FEW_BUSES_SHARE = 0.015
# A promising penalty gets this many rounds of selective orders before the next is tried.
_ROUNDS_PER_TRY = 6


@dataclass(frozen=True, eq=False)
class Penalized:
    """The last search with another objective, and the `rounds` of all that were tried.

    `penalty` is its price on reactive power, and `lines` are the branches whose loss it penalizes.
    """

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
    tried = []
    price = average_price(formulation.grid, true.bound)
    for penalty in [0.0] * _is_promising(true) + [share * price for share in _PRICE_MULTIPLES]:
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
    """Whether the last relaxation leaves few enough buses mismatched to raise their orders."""
    first = search.findings.guide
    if first is None or first.mismatch is None:
        return False
    missing = (first.mismatch >= search.task.mismatch).sum()
    return bool(missing <= max(_FEW_BUSES, _FEW_BUSES_SHARE * len(first.mismatch)))


def _attempt(
    true: Search,
    formulation: Formulation,
    options: OpfOptions,
    penalty: float,
    only_if_promising: bool = False,
) -> Penalized:
    """Selective orders with a reactive penalty; or, with a line penalty, order 1 throughout."""
    log.info("reactive penalty %g $/MVArh", penalty)
    lines = np.zeros(0, int)
    rounds: list[Round] = []
    while True:
        problem = _penalized(formulation, penalty, options.line_penalty or 0.0, lines)
        search = relaxed(true, problem, options)
        last = search.findings.guide
        if options.line_penalty is None or last is None or last.worst is None:
            break
        more = np.union1d(lines, _problematic(formulation, last))
        if last.worst < true.task.mismatch or len(more) == len(lines):
            break
        lines = more
        rounds += search.rounds
    fixed = options.line_penalty is not None or options.order is not None
    if not fixed and (not only_if_promising or _is_promising(search)):
        most = _ROUNDS_PER_TRY if only_if_promising else np.inf
        run(search, Strategy(first=(partial(raise_to_rank_one, rounds=most),)))
    if not penalty and not len(lines) and isinstance(search.proof, Certificate):
        true.offer_certificate(true.plain, search.proof)  # with no penalty, it is the same problem
    return Penalized(search, penalty, lines, rounds + search.rounds)


def relaxed(true: Search, problem: Problem, options: OpfOptions) -> Search:
    """Start a search of a changed problem, and solve the relaxation that the options name."""

    def judge(point: np.ndarray) -> tuple[float, float]:
        return problem.value(point), problem.violation(point)

    solver = Ipopt(problem, polar=True, careful=True)
    task = replace(true.task, problem=problem, judge=judge, local_solvers=[solver])
    task = replace(task, variant="penalized", given_start=None)
    search = Search(task, options, true.deadline, true.timings)
    run(search, Strategy(first=(named_order,)))
    return search


def _problematic(formulation: Formulation, solved: Solved) -> np.ndarray:
    """The branches that lie in a clique that is not rank one."""
    cliques = solved.rank_one.cliques
    # In the real hierarchy these are the voltages' real parts, which keep their numbers.
    ends = formulation.flows[0].support(cliques.shape[1])
    loose = np.flatnonzero(solved.rank_one.ratios < RANK_ONE_RATIO)
    return np.unique(containment(ends, cliques[loose])[0])


def _penalized(
    formulation: Formulation, reactive: float, apparent: float, lines: np.ndarray
) -> Problem:
    """The problem with the penalties. Each line gets a variable: its apparent loss per unit."""
    problem = formulation.problem
    objective = problem.objective + formulation.reactive_generation * reactive
    if len(lines):
        base = formulation.grid.base_mva
        p, q = (loss * (1 / base) for loss in formulation.line_losses(lines))
        labels = formulation.grid.branches[lines].labels(" apparent loss")
        problem, loss = with_cones(problem, labels, lambda t: [t, p, q])
        objective += loss.summed() * (apparent * base)
    return replace(problem, objective=objective)


def with_cones(
    problem: Problem, labels: list[str], parts: Callable[[Polynomials], list[Polynomials]]
) -> tuple[Problem, Polynomials]:
    """Add a variable `t >= 0` for each label, with `|(b, c)| <= a` for `a, b, c = parts(t)`.

    Returns the new problem and `t`.
    """
    variables = problem.variables.extended(labels, Kind.LINEAR, lower=0)
    added = variables.polynomials[len(problem.variables) :]
    rows = Polynomials.concatenate(parts(added))[
        np.arange(3 * len(labels)).reshape(3, -1).T.ravel()
    ]
    cones = Constraints.alike(rows, Relation.NORM, labels)
    return replace(problem, variables=variables).with_constraints(cones), added
