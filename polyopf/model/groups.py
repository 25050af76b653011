"""Groups: the parts of a problem, such as buses, whose order is raised one by one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from polyopf.model import monomials as mono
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
    def of_variables(problem: Problem) -> Groups:
        """One group for each variable, with the nonlinear terms that hold it."""
        terms = problem.polynomials.monomials
        names = problem.variables.names
        terms = terms[mono.degrees(terms) > 1]
        products = Polynomials.of_monomials(terms[mono.number(terms)[0]])
        held = products.support(len(names)).tocoo()
        return Groups(names, products[held.row], held.col)

    def __len__(self) -> int:
        return len(self.labels)

    def support(self, variables: int) -> sparse.csr_array:
        """Ones where a group holds a variable: shape (groups, variables)."""
        return self.polynomials.joint_support(self.owner, len(self), variables)
