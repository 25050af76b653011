"""The problem with a variable for each injection, and perhaps each flow, for local solves.

Costs and limits then fall on single variables, and only the defining equations hold voltages. With
flows, this is the model of PowerModels.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from polyopf.model import Constraints, Kind, Polynomials, Problem, Relation
from polyopf.model import monomials as mono
from polyopf.opf.formulation.problem import Formulation, rated_ends


@dataclass(frozen=True, eq=False)
class Lifted:
    """`problem` has the variables and polynomials of the formulation's first, in their order.

    The new variables equal `defined`. `guess` has values for them that need no good voltages.
    """

    problem: Problem
    defined: Polynomials
    guess: np.ndarray

    @staticmethod
    def of(formulation: Formulation, flows: bool = False) -> Lifted:
        grid, powers, problem = formulation.grid, formulation.powers, formulation.problem
        buses, branches, count = grid.buses, grid.branches, len(grid.buses)
        ends = Polynomials.concatenate([powers.at_from, powers.at_to] if flows else [])
        power = Polynomials.concatenate([powers.injection, ends])
        defined = Polynomials.concatenate([power.real, power.imag])
        names = [f"power {i}" for i in range(defined.count)]
        variables = problem.variables.extended(names, Kind.LINEAR)
        new = variables.polynomials[len(problem.variables) :]
        is_bus = np.tile(np.arange(power.count) < count, 2)

        stack, sensitivity = problem.polynomials, formulation.sensitivity
        replaced, images = np.diff(sensitivity.indptr) > 0, new[is_bus].combined(sensitivity)
        meaning = defined
        if flows:
            p, q = new[count : power.count], new[power.count + count :]
            rated = np.concatenate(rated_ends(grid, powers))
            norms = problem.constraints.relation == Relation.NORM
            heads = 1 + problem.squares.count + problem.constraints.starts[norms]
            rows = np.append(heads + 1, heads + 2)
            replaced[rows] = True
            images += Polynomials.concatenate([p[rated], q[rated]]).summed(rows, stack.count)
            sent = (p + q * 1j).summed(branches.ends.T.ravel(), count) + powers.shunts
            power = Polynomials.concatenate([sent, ends])
            meaning = Polynomials.concatenate([power.real, power.imag])
        held = (mono.variables_of(stack.monomials) < count) & (stack.monomials > 0)
        stack = stack.filtered(~(replaced[stack.row] & held.any(axis=1))) + images
        lifted = replace(problem.with_polynomials(stack), variables=variables)
        lifted = lifted.with_constraints(Constraints.alike(meaning - new, Relation.ZERO, names))
        injected = buses.total(grid.units.bus, grid.start.output) - buses.load
        guess = np.append(injected, np.zeros(ends.count))
        return Lifted(lifted, defined, np.append(guess.real, guess.imag))

    def point(self, point: np.ndarray, near: bool) -> np.ndarray:
        """A point of the formulation with values for the new variables."""
        return np.append(point, self.defined(point).real if near else self.guess)
