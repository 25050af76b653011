"""Steps that bound a cost exactly where its variables are unbounded."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from math import comb

import numpy as np

from polyopf.certify import checker as exact
from polyopf.compiler.scaling import power_of_two
from polyopf.errors import TooLargeError
from polyopf.model import Variables
from polyopf.model.exact import Terms, has_error
from polyopf.proofs.files import written
from polyopf.proofs.lemmas.prover import Prover, squared
from polyopf.proofs.statement import Statement
from polyopf.readers.terms import product, to_polynomials
from polyopf.search.core import Round, Search
from polyopf.search.dual.exact.identity import Identity
from polyopf.search.dual.exact.program import TOLERANCE, Program
from polyopf.search.dual.hierarchy.uncertified import best_bound
from polyopf.search.relaxation import conic_job, solve_program
from polyopf.search.scheduler import Job
from polyopf.search.tree import Node

LEVELS = 4
"""Powers of the multiplier that are tried, from 0."""

BACKING = 0.004, 0.4
"""Shares of the gap that are given up for a margin: the second, if the first is too thin."""

# With more monomials up to the identity's degree than this, even listing it takes too long.
_MAX_MONOMIALS = 5000


def written_squares(search: Search, node: Node, _: None, last: bool = False) -> Job | None:
    """Drop the squares that the objective is written with, once that would close the gap.

    As a `last` step, whenever it may raise the bound.
    """
    problem = search.task.problem
    point = search.point
    if not problem.written_squares or search.closed or (point is None and not last):
        return None
    roots = [product(factors) for _, factors in problem.written_squares]
    weights = [weight for weight, _ in problem.written_squares]
    if point is not None:
        values = to_polynomials(roots, np.arange(len(point)))(point).real
        rest = search.value - np.array(weights, float) @ values**2
        if rest <= (search.bound if last else search.enough):
            return None

    def derive(prover: Prover) -> None:
        terms = [[written(w), squared(root)] for w, root in zip(weights, roots, strict=True)]
        prover.derive(prover.checker.objective, terms)

    def run() -> None:
        if (bound := search.offer_exact(derive)) > -np.inf:
            search.record(Round("squares as written", bound))

    return Job(run, 0.0)


def last_written_squares(search: Search, node: Node, _: None) -> Job | None:
    """`written_squares` as a last step."""
    return written_squares(search, node, None, last=True)


def exact_squares(search: Search, node: Node, level: int | None) -> Job | None:
    """Seek an exact identity with the next multiplier, once a relaxation was left uncertified."""
    problem = search.task.problem
    seen = search.findings
    level = level or 0
    if not seen.uncertified or seen.unbounded or seen.refuted or level == LEVELS:
        return None
    degree = int(problem.polynomials.degrees.max()) + 2 * level
    monomials = comb(len(problem.variables) + degree, degree)
    inexact = any(has_error(m) for terms in problem.written.values() for m in terms)
    # An identity ignores that variables are whole. That is of use only where it loses nothing.
    weak = len(problem.integers) and not search.near(best_bound(search))
    if inexact or weak or problem.variables.is_complex.any() or monomials > _MAX_MONOMIALS:
        return None

    def run() -> int | None:
        with suppress(TooLargeError):
            search.record(Round(f"exact squares, multiplier {level}", _bound(search, level)))
            return level + 1
        return None

    return conic_job(search, run, 2e-6 * monomials**2)


def _bound(search: Search, level: int) -> float:
    """Offer the largest `u` for which the objective less `u` has an identity; return the bound."""
    task = search.task
    statement = Statement.of(task.problem)
    parts: list[Terms] = [statement.objective, {(): -1}]
    moves, unbounded = coordinates(task.bounded.variables, task.scales.scale, parts)
    identity = Identity(statement.constraints, parts, moves, unbounded, level)
    solve = partial(solve_program, search, tolerance=TOLERANCE)
    program = Program([identity], np.zeros((0, 2)), np.zeros(0, bool), solve)
    if (found := program.interior()) is None:
        return -np.inf
    cost = np.array([-1.0])
    if np.isfinite(least := program.least(cost)):
        least = max(least, -search.value)
        thin = (program.under(cost, least + share * search.slack(least)) for share in BACKING)
        found = next(filter(None, thin), found)
    claim = exact.total([statement.objective, {(): -found.unknowns[0]}])
    return search.offer_exact(
        lambda prover: identity.prove(prover, claim, found.squares[0], found.weights[0])
    )


def coordinates(
    variables: Variables, scale: np.ndarray, parts: Sequence[Terms]
) -> tuple[list[list], list[int]]:
    """The `moves` of an `Identity`, which take bounded variables to about [-1, 1]; and the
    letters of the other variables.

    The origin stays where it is if all the parts vanish there.
    """
    boxed = np.isfinite(variables.upper - variables.lower)
    lower, upper = (np.where(boxed, ends, 0) for ends in (variables.lower, variables.upper))
    pinned = not (any(() in part for part in parts) or ((lower > 0) | (upper < 0)).any())
    centre = (lower / 2 + upper / 2) * (not pinned)
    radius = np.maximum(upper - centre, centre - lower)
    scale = power_of_two(np.where(radius > 1e-12 * np.abs(centre), radius, scale))
    centre = np.round(centre / scale * 16) / 16 * scale  # short, so exact numbers stay short
    letters = variables.letters.tolist()
    moves = [list(move) for move in zip(letters, centre.tolist(), scale.tolist(), strict=True)]
    return moves, variables.letters[~boxed].tolist()
