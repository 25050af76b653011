"""The units in which a relaxation's order is raised."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from polyopf.model.polynomials import Polynomials
from polyopf.model.problem import Problem


@dataclass(frozen=True, eq=False)
class Groups:
    """Polynomials that are watched and raised together; `owner[i]` is the group of the i-th.

    A group's mismatch is the norm of the differences between its polynomials' moments and their
    values at the nearest rank-one point. Raising it gives its variables a clique of higher order,
    and with that every constraint on them.
    """

    labels: tuple[str, ...]
    polynomials: Polynomials
    owner: np.ndarray

    @staticmethod
    def of_constraints(problem: Problem) -> Groups:
        """Each constraint by itself."""
        constraints = problem.constraints
        return Groups(constraints.labels, constraints.polynomials, constraints.owner)

    def __len__(self) -> int:
        return len(self.labels)

    def support(self, variables: int) -> sparse.csr_array:
        """Ones where a group holds a variable: shape (groups, variables)."""
        return self.polynomials.joint_support(self.owner, len(self), variables)
