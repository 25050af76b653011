"""Branch and bound: relax the leaf of least bound, and split the range that its moments abuse."""

from dataclasses import replace

import numpy as np

from polyopf.compiler import Compiled, Plan
from polyopf.model import Kind, Polynomials
from polyopf.model import monomials as mono
from polyopf.model.certificate import Certificate
from polyopf.presolve.bounds import derive_bounds
from polyopf.presolve.enclosure import enclose
from polyopf.search.core import Round, Search
from polyopf.search.dual.hierarchy.scaling import choose_enclosure, standard_scaling
from polyopf.search.primal.local_solve import run_solver
from polyopf.search.relaxation import compile_relaxation, conic_job, read_solution, solve_program
from polyopf.search.scheduler import Job
from polyopf.search.solved import Solved
from polyopf.search.tree import Node

_ROUND_SECONDS = 0.5  # of work, after which the scheduler chooses again
_DEEPEST = 150
# A split is this far from the relaxation's value toward the middle, and this far from either end.
_TO_MIDDLE, _FROM_END = 0.25, 0.1
_NARROWEST = 1e-7  # of a variable's size: a range that is not split again
# A row whose multiplier is zero still counts for this share of the cost's scale.
_LEAST_WEIGHT = 1e-3
_WHOLE = 1e-5  # an integer variable that is farther from a whole number is split first
_LOCAL_SOLVE_DEPTHS = 4  # a local solve starts from the nodes of every so many levels


def branch_and_bound(search: Search, node: Node, _: bool | None) -> Job | None:
    """Work best-first under a node, for a moment, with the relaxation that the root builds on."""
    first, variables = search.root.relaxation, search.task.problem.variables
    if first is None or search.findings.indivisible or not (variables.kind == Kind.REAL).any():
        return None

    def run() -> bool | None:
        until, leaf = search.work + _ROUND_SECONDS, node.lowest(search.enough)
        while leaf is not None and search.work < until and not search.deadline.expired:
            if not _relax_and_split(search, leaf, first.plan):
                break
            leaf = node.lowest(search.enough)
        else:
            leaf = None
        if node.division is not None or node.parent is not None:
            search.record(Round(f"branch and bound, {len(search.nodes)} nodes", search.bound))
        if leaf is not None:
            search.note(indivisible=True)
        return True

    return conic_job(search, run, _ROUND_SECONDS + first.seconds)


def _relax_and_split(search: Search, leaf: Node, plan: Plan) -> bool:
    """False if the leaf stays open, and no split would help it."""
    cutoff = None if search.point is None else search.value + search.slack(search.value)
    enclosure = choose_enclosure(leaf.problem, cutoff)
    problem = derive_bounds(enclose(leaf.problem, enclosure))
    if not np.isfinite(problem.variables.upper - problem.variables.lower).all():
        return False
    compiled = compile_relaxation(search, problem, plan, standard_scaling(problem, plan))
    if compiled is None:
        return search.deadline.expired
    solution = solve_program(search, compiled.emitted.program)
    weights = compiled.certificate(solution).weights

    def prove(certificate: Certificate) -> float:
        return search.offer_certificate(leaf, replace(certificate, enclosure=enclosure))

    solved = read_solution(search, compiled, solution, prove)
    if leaf.proven >= search.enough or search.deadline.expired:
        return True
    scores = _scores(compiled, solved, weights)
    exact = solved.usable and scores.sum() < search.slack(solved.claimed)
    if solved.usable and (exact or len(leaf.path) % _LOCAL_SOLVE_DEPTHS == 1):
        search.offer_point(run_solver(search, solved.point, near=True))
        if leaf.proven >= search.enough:
            return True
    return _split(search, leaf, compiled, solved, scores)


def _scores(compiled: Compiled, solved: Solved, weights: np.ndarray) -> np.ndarray:
    """What each variable's part of the gap may be, in units of the cost.

    A term counts by its coefficient, its row's multiplier, and how far its moment is from its
    value at the mean. Its variables share that by their standard deviations.
    """
    problem = compiled.reformulated
    stack, letters = problem.polynomials, problem.variables.letters[:, None]
    mean = np.nan_to_num(solved.moments.of(letters))
    squares = solved.moments.of(mono.multiply(letters, mono.conjugate(letters)))
    deviation = np.sqrt(np.clip(np.nan_to_num(squares.real - np.abs(mean) ** 2, nan=1.0), 0, 1))
    sizes = np.abs(stack.coefficients)
    floor = _LEAST_WEIGHT * compiled.emitted.unit / np.maximum(stack.largest(sizes), 1e-300)
    rows = np.append(np.ones(1 + problem.squares.count), np.abs(weights)) + floor
    terms = Polynomials.of_monomials(stack.monomials)
    missed = np.abs(solved.moments(terms, mean) - terms(mean)) * sizes * rows[stack.row]
    shares = terms.support(len(letters)) * (deviation * (problem.variables.kind == Kind.REAL))
    return shares.T @ (missed / np.maximum(shares.sum(axis=1), 1e-300))


def _split(
    search: Search, leaf: Node, compiled: Compiled, solved: Solved, scores: np.ndarray
) -> bool:
    variables = compiled.problem.variables
    lower, upper = variables.lower, variables.upper
    wide = upper - lower > _NARROWEST * np.maximum(np.maximum(-lower, upper), _NARROWEST)
    wide &= variables.kind == Kind.REAL
    scores = scores[: len(wide)] * wide
    integers = search.task.problem.integers
    if solved.usable and len(integers) and len(leaf.path) < _DEEPEST:
        values = np.clip(solved.point[integers].real, lower[integers], upper[integers])
        if (off := np.abs(values - np.round(values))).max() > _WHOLE:
            search.offer_split(leaf, int(integers[off.argmax()]), values[off.argmax()])
            return True
    if not solved.usable:  # with no moments to go by, halve what is widest beside its first range
        given = search.task.bounded.variables
        scores = wide * (upper - lower) / np.fmin(given.upper - given.lower, (upper - lower).max())
        scores = np.nan_to_num(scores)
    elif not scores.sum() > _LEAST_WEIGHT * search.slack(solved.claimed):
        return False
    if len(leaf.path) >= _DEEPEST or not scores.any():
        return False
    i = int(scores.argmax())
    place = (solved.point[i].real - lower[i]) / (upper[i] - lower[i]) if solved.usable else 0.5
    place = np.clip(place + _TO_MIDDLE * (0.5 - place), _FROM_END, 1 - _FROM_END)
    search.offer_split(leaf, i, lower[i] + place * (upper[i] - lower[i]))
    return True
