"""The Laplacian objective of Molzahn, Josz, Hiskens and Panciatici: rank one at a small price.

Among the points of the first-order relaxation that cost little more than its bound, minimize
`sum D |Vf - Vt|^2`. Each round adds each line's flow mismatch to its weight `D`.
"""

from dataclasses import replace

import numpy as np

from polyopf.model import Constraints, Kind, Polynomials, Problem, Relation
from polyopf.opf.formulation import Formulation
from polyopf.opf.penalties import Penalized, relaxed
from polyopf.options import OpfOptions
from polyopf.search.core import Round, Search, log
from polyopf.search.solved import Solved

_ALLOWANCE = 0.005  # of the bound, by which the cost may exceed it
# The optimum may lie above the allowance, so that doubles when a round changes the worst mismatch
# by less than this share.
_STALL, _MOST_ROUNDS = 0.02, 30


def laplacian(true: Search, formulation: Formulation, options: OpfOptions) -> Penalized | None:
    """Go on from the first order until all mismatches are small. None if they are already."""
    last, attempt = true.findings.guide, None
    weights, rounds = np.zeros(len(formulation.grid.branches)), list[Round]()
    problem, allowance, worst = formulation.problem, _ALLOWANCE, 0.0
    for _ in range(_MOST_ROUNDS):
        if last is None or true.deadline.expired or not np.isfinite(true.bound):
            break
        missed = _flow_mismatches(formulation, problem, last)
        before, worst = worst, max(missed.max(initial=0), last.worst or 0)
        if worst < true.task.mismatch:
            break
        weights += missed
        allowance *= 2 if abs(worst - before) < _STALL * before else 1
        log.info("Laplacian objective, at most %g%% above the bound", 100 * allowance)
        problem = _problem(formulation, weights, true.bound + allowance * true.size(true.bound))
        search = relaxed(true, problem, options)
        rounds += search.rounds
        if (last := search.findings.guide) is not None or attempt is None:
            attempt = Penalized(search, None, np.zeros(0, int), rounds, "Laplacian")
    return attempt


def _flow_mismatches(formulation: Formulation, problem: Problem, solved: Solved) -> np.ndarray:
    """Of each branch, summed over its two ends."""
    ends = formulation.powers.at_from, formulation.powers.at_to
    return np.sum([np.abs(solved.expected(problem, s) - s(solved.point)) for s in ends], axis=0)


def _problem(formulation: Formulation, weights: np.ndarray, most: float) -> Problem:
    """Each square of the cost gets a variable above it, in units of an equal share of `most`."""
    problem, branches = formulation.problem, formulation.grid.branches
    count, voltage = problem.squares.count, problem.variables.polynomials
    labels, unit = [f"square {i + 1} of the cost" for i in range(count)], max(abs(most), 1.0)
    variables = problem.variables.extended(labels, Kind.LINEAR, lower=0)
    above, share = variables.polynomials[len(problem.variables) :], unit / max(count, 1)
    parts = Polynomials.concatenate([above + 1, above - 1, problem.squares * (2 / share**0.5)])
    cones = Constraints.alike(
        parts[np.arange(3 * count).reshape(3, -1).T.ravel()], Relation.NORM, labels
    )
    room = (most - problem.objective - above.summed() * share) * (1 / unit)
    drop = voltage[branches.from_bus] - voltage[branches.to_bus]
    objective = (drop * drop.conj() * weights).summed()
    return replace(
        problem, variables=variables, objective=objective, squares=problem.squares[:0]
    ).with_constraints(cones, Constraints.alike(room, Relation.NONNEGATIVE, ["cost"]))
