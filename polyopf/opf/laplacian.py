"""The Laplacian objective of Molzahn, Josz, Hiskens and Panciatici: rank one at a small price.

Among the points of the first-order relaxation that cost little more than its bound, minimize
`sum D |Vf - Vt|^2`. Each round adds each line's flow mismatch to its weight `D`.
"""

from dataclasses import replace

import numpy as np

from polyopf.model import Constraints, Problem, Relation
from polyopf.opf.formulation import Formulation
from polyopf.opf.penalties import Penalized, relaxed, with_cones
from polyopf.options import OpfOptions
from polyopf.search.core import Round, Search, log
from polyopf.search.solved import Solved

# The cost may exceed the bound by this share of it, as in the paper.
_ALLOWANCE = 0.005
# The optimum may lie above the allowance, so that doubles when a round changes the worst mismatch
# by less than this share.
_MIN_CHANGE = 0.02
# Three times the rounds that the slowest of the Polish cases needs.
_MAX_ROUNDS = 30


def laplacian(true: Search, formulation: Formulation, options: OpfOptions) -> Penalized | None:
    """Go on from order 1 of the `true` cost until all mismatches are small; None if they are."""
    problem = formulation.problem
    last = true.findings.guide
    weights = np.zeros(len(formulation.grid.branches))
    allowance = _ALLOWANCE
    before = 0.0
    rounds: list[Round] = []
    attempt = None
    for _ in range(_MAX_ROUNDS):
        if last is None or true.deadline.expired or not np.isfinite(true.bound):
            break
        missed = _flow_mismatches(formulation, problem, last)
        worst = max(missed.max(initial=0), last.worst or 0)
        if worst < true.task.mismatch:
            break
        weights += missed
        allowance *= 2 if abs(worst - before) < _MIN_CHANGE * before else 1
        before = worst
        log.info("Laplacian objective, at most %g%% above the bound", 100 * allowance)
        problem = _problem(formulation, weights, true.bound + allowance * true.size(true.bound))
        search = relaxed(true, problem, options)
        rounds += search.rounds
        if (last := search.findings.guide) is not None or attempt is None:
            attempt = Penalized(search, None, np.zeros(0, int), rounds, "Laplacian")
    return attempt


def _flow_mismatches(formulation: Formulation, problem: Problem, solved: Solved) -> np.ndarray:
    """For each branch, how far its flows in a relaxation are from those at the rank-one point."""
    ends = formulation.flows
    return np.sum([np.abs(solved.expected(problem, s) - s(solved.point)) for s in ends], axis=0)


def _problem(formulation: Formulation, weights: np.ndarray, most: float) -> Problem:
    """The problem of the Laplacian objective, with the cost at most `most`.

    Each square of the cost gets a variable above it, in units of an equal share of `most`.
    """
    problem = formulation.problem
    unit = max(abs(most), 1.0)
    share = unit / max(problem.squares.count, 1)
    roots = problem.squares * (2 / share**0.5)
    labels = [f"square {i + 1} of the cost" for i in range(roots.count)]
    problem, above = with_cones(problem, labels, lambda t: [t + 1, t - 1, roots])
    slack = (most - problem.objective - above.summed() * share) * (1 / unit)
    problem = problem.with_constraints(Constraints.alike(slack, Relation.NONNEGATIVE, ["cost"]))
    voltage = formulation.voltage
    branches = formulation.grid.branches
    drop = voltage[branches.from_bus] - voltage[branches.to_bus]
    objective = (drop * drop.conj() * weights).summed()
    return replace(problem, objective=objective, squares=problem.squares[:0])
