"""Other minimizers from those that are known, by the sign flips that leave the cost as it is."""

from dataclasses import replace

import numpy as np

from polyopf.compiler.symmetry import find_symmetry
from polyopf.search.core import Search
from polyopf.search.scheduler import Job
from polyopf.search.task import LocalSolution
from polyopf.search.tree import Node

# The step ends after this many flips in a row that find nothing new.
_MAX_IDLE_FLIPS = 40
# On so few variables, a search of all boxes takes hundredths of a second.
_FEW_VARIABLES = 3
# With discrete variables, ties are common, and boxes soon become points.
_FEW_WITH_DISCRETE = 10
# The bits of a symmetry's signature.
_BITS = 62


def ties_are_likely(search: Search) -> bool:
    """Whether other minimizers are worth more than a short search: two are known, or it is tiny."""
    problem = search.task.problem
    count = len(problem.variables) - len(problem.lifts)
    discrete = count <= _FEW_WITH_DISCRETE and bool(search.task.inequalities.discrete.any())
    return count <= _FEW_VARIABLES or discrete or len(search.incumbent.minimizers) > 1


def reflect_minimizers(search: Search, node: Node, _: None) -> Job | None:
    """Linear constraints are left out of the symmetry, since a flip may only swap two of them."""
    problem = search.task.problem
    most = search.options.max_minimizers  # type: ignore[attr-defined]
    if (
        search.point is None
        or search.findings.flat
        or most == 1
        or problem.variables.is_complex.any()
    ):
        return None
    points = search.incumbent.minimizers.points
    variables = search.task.ranges
    if not ((points != 0) & (variables.lower < 0) & (variables.upper > 0)).any():
        return None

    def run() -> None:
        constraints = problem.constraints
        curved = constraints.polynomials.degrees[constraints.starts] > 1
        signature = find_symmetry(replace(problem, constraints=constraints[curved])).signature
        flips = _generators(signature)
        idle = 0
        for flip in flips:
            for point in search.incumbent.minimizers.points:
                known = len(search.incumbent.minimizers)
                if known >= most or idle == _MAX_IDLE_FLIPS or search.deadline.expired:
                    return
                search.offer_point(LocalSolution(np.where(flip, -point, point) + 0.0))
                idle = 0 if len(search.incumbent.minimizers) > known else idle + 1

    return Job(run, 0.0)


def _generators(signature: np.ndarray) -> list[np.ndarray]:
    """A basis, modulo 2 and in reduced form, of the flips that the signatures' bits stand for."""
    basis: list[np.ndarray] = []
    for bit in range(_BITS if signature.any() else 0):
        flip = (signature >> bit & 1).astype(bool)
        for other in basis:
            flip ^= other & flip[other.argmax()]
        if flip.any():
            basis = [*(other ^ (flip & other[flip.argmax()]) for other in basis), flip]
    return basis
