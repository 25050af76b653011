"""Penalized relaxations: their rank-one points are feasible; their bounds are not the cost's."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from polyopf.compiler.cliques import containment
from polyopf.model import Constraints, Kind, Polynomials, Problem, Relation, Variables
from polyopf.opf.formulation import Formulation
from polyopf.opf.searching import GridSearch
from polyopf.search.core import Round, Search, log
from polyopf.search.dual.selective import Measured, first_plan, measure, raise_orders
from polyopf.search.primal.rank_one import RANK_ONE_RATIO

# `auto` tries these multiples of the average price of power, smallest first.
_TRIED = (0.004, 0.02, 0.08, 0.3, 1.0, 4.0)
# A penalty is promising when order 1 leaves no more buses than this, or this share, mismatched.
_FEW_BUSES, _FEW_SHARE = 12, 0.015
_ROUNDS_PER_TRY = 6


@dataclass(frozen=True, eq=False)
class Penalized:
    """The last penalized search and relaxation, and the rounds of all that were tried."""

    search: Search
    last: Measured | None
    penalty: float
    lines: np.ndarray
    rounds: list[Round]


def penalize(true: GridSearch, unpenalized: Measured | None) -> Penalized:
    """Run the penalty method that the options name, after the unpenalized first order."""
    options = true.settings
    if options.penalty != "auto":
        return _attempt(true, float(options.penalty or 0))
    rounds: list[Round] = []
    tried = []
    exact = unpenalized is not None and _is_promising(true, unpenalized)
    for penalty in [0.0] * exact + [share * average_price(true) for share in _TRIED]:
        attempt = _attempt(true, float(f"{penalty:.2g}"), only_if_promising=True)
        rounds += attempt.rounds
        if _miss(attempt) < true.selection.tolerance:
            return replace(attempt, rounds=rounds)
        tried.append(attempt)
        if true.deadline.expired:
            break
    best = min(tried, key=_miss)
    if not true.deadline.expired:
        best = _attempt(true, best.penalty)
        rounds += best.rounds
    return replace(best, rounds=rounds)


def average_price(search: GridSearch) -> float:
    """$/MWh, by the best bound or cost so far; 1 where that says nothing."""
    grid = search.formulation.grid
    cost = search.bound if np.isfinite(search.bound) else search.value
    demand = np.abs(grid.buses.load.real).sum() * grid.base_mva
    return float(abs(cost) / demand) if demand and cost and np.isfinite(cost) else 1.0


def _miss(attempt: Penalized) -> float:
    worst = attempt.last.worst if attempt.last else None
    return np.inf if worst is None else worst


def _is_promising(true: GridSearch, first: Measured) -> bool:
    if first.mismatch is None:
        return False
    missing = (first.mismatch >= true.selection.tolerance).sum()
    return bool(missing <= max(_FEW_BUSES, _FEW_SHARE * len(first.mismatch)))


def _attempt(true: GridSearch, penalty: float, only_if_promising: bool = False) -> Penalized:
    """Selective orders with a reactive penalty; or, with a line penalty, order 1 throughout."""
    options, formulation = true.settings, true.formulation
    log.info("reactive penalty %g $/MVArh", penalty)
    lines, rounds = np.zeros(0, int), list[Round]()
    while True:
        problem = _penalized(formulation, penalty, options.line_penalty or 0.0, lines)
        search = Search(problem, options, true.deadline, timings=true.timings)
        last = measure(search, first_plan(options), formulation.groups)
        if options.line_penalty is None or last is None or last.worst is None:
            break
        more = np.union1d(lines, _problematic(formulation, last))
        if last.worst < true.selection.tolerance or len(more) == len(lines):
            break
        lines, rounds = more, rounds + search.rounds
    if last is not None and options.line_penalty is None and options.order is None:
        if not only_if_promising:
            last = raise_orders(search, true.selection, last, aided=False)
        elif _is_promising(true, last):
            last = raise_orders(search, true.selection, last, False, _ROUNDS_PER_TRY)
    if not penalty and not len(lines) and search.certificate is not None:
        true.offer_certificate(search.certificate)  # with no penalty, it is the same problem
    return Penalized(search, last, penalty, lines, rounds + search.rounds)


def _problematic(formulation: Formulation, measured: Measured) -> np.ndarray:
    """The branches that lie in a clique that is not rank one."""
    compiled, branches = measured.solved.compiled, formulation.grid.branches
    voltage = formulation.problem.variables.polynomials
    pairs = voltage[branches.from_bus] * voltage[branches.to_bus]
    # In the real hierarchy these are the voltages' real parts, which keep their numbers.
    ends = pairs.support(len(compiled.reformulated.variables))
    loose = np.flatnonzero(measured.solved.rank_one.ratios < RANK_ONE_RATIO)
    return np.unique(containment(ends, compiled.cliques.members[loose])[0])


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
    variables = Variables(
        (*old.names, *labels),
        np.append(old.kind, np.full(count, Kind.LINEAR)),
        np.append(old.lower, np.zeros(count)),
        np.append(old.upper, np.full(count, np.inf)),
        np.append(old.nominal, np.zeros(count)),
    )
    loss = variables.polynomials[len(old) :]
    parts = Polynomials.concatenate([loss, p, q])[np.arange(3 * count).reshape(3, -1).T.ravel()]
    cones = Constraints.alike(parts, Relation.NORM, labels)
    objective += loss.summed() * (apparent * base)
    return replace(problem, variables=variables, objective=objective).with_constraints(cones)
