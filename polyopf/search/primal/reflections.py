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
# The bits of a symmetry's signature.
_BITS = 62


def reflect_minimizers(search: Search, node: Node, _: None) -> Job | None:
    """Linear constraints are left out of the symmetry, since a flip may only swap two of them."""
    problem = search.task.problem
    most = search.options.max_minimizers  # type: ignore[attr-defined]
    if search.point is None or search.findings.flat or problem.variables.is_complex.any():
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
