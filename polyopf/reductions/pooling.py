"""Put one variable in place of several that a problem only ever adds up."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from polyopf.model import Kind, Problem, Relation, letters
from polyopf.model.exact import Terms
from polyopf.proofs.lemmas.derivation import Derivation
from polyopf.proofs.lemmas.prover import Row
from polyopf.reductions.ranges import bound_constraints, bound_rows
from polyopf.reductions.substitution import Substitution, is_substitutable


class Pooling(Substitution):
    """The variable `members[i]` is in the pool `pool[i]`, whose first member becomes its total.

    The members' bounds, which are the constraints `bounds`, give way to their sums.
    """

    def __init__(
        self, given: Problem, members: np.ndarray, pool: np.ndarray, bounds: np.ndarray
    ) -> None:
        self._members = members
        self._pool = pool
        self._first = members[np.unique(pool, return_index=True)[1]]
        changed = np.isin(np.arange(len(given.variables)), members)
        kept = ~changed
        kept[self._first] = True
        dropped = np.isin(np.arange(len(given.constraints)), bounds)
        super().__init__(given, given.variables.polynomials * kept, changed, kept, dropped)

        self._totals = self._position[self._first]
        names = list(self.problem.variables.names)
        for total, size in zip(self._totals.tolist(), np.bincount(pool).tolist(), strict=True):
            names[total] += f" and {size - 1} more"
        variables = replace(
            self.problem.variables,
            names=tuple(names),
            lower=self.point(given.variables.lower),
            upper=self.point(given.variables.upper),
            nominal=self.point(given.variables.nominal),
        )
        self._bounds, self._bounded, self._is_upper = bound_constraints(variables, self._totals)
        self.problem = replace(self.problem, variables=variables).with_constraints(self._bounds)
        self.source = np.append(self.source, np.full(len(self._bounds), -1))

    def _summed(self, values: np.ndarray) -> np.ndarray:
        """The sum over each pool of values that are given for each member."""
        return np.bincount(self._pool, values)

    def point(self, point: np.ndarray) -> np.ndarray:
        pooled = point[self._kept]
        pooled[self._totals] = self._summed(point[self._members].real)
        return pooled

    def original_point(self, point: np.ndarray) -> np.ndarray:
        """Members start as near to zero as they may, and share the rest by their ranges."""
        lower = self.given.variables.lower[self._members]
        upper = self.given.variables.upper[self._members]
        start = np.clip(0, lower, upper)
        rest = (point[self._totals].real - self._summed(start))[self._pool]
        width = np.where(rest > 0, upper - start, start - lower)
        share = np.where(np.isinf(self._summed(width))[self._pool], np.isinf(width), width)
        share = np.where(self._summed(share)[self._pool] > 0, share, 1)
        whole = super().original_point(point)
        whole[self._members] = start + rest * (share / self._summed(share)[self._pool])
        return whole

    def weights(self, weights: np.ndarray) -> np.ndarray:
        """A total's bound gets the largest multiplier that this bound has on any of its members."""
        places, totals, sides = self._member_bounds
        by_side = np.zeros((len(self.problem.variables), 2))
        np.minimum.at(by_side, (totals, sides), weights[places])
        result = super().weights(weights)
        result[len(result) - len(self._bounds) :] = by_side[self._bounded, self._is_upper * 1]
        return result

    @cached_property
    def _member_bounds(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each bound of a member: its place among the weights, its total, and 1 if upper."""
        rows, variables, is_upper = bound_rows(self.given, Relation.NONNEGATIVE)
        total = np.full(len(self.given.variables), -1)
        total[self._members] = self._totals[self._pool]
        pooled = total[variables] >= 0
        places = 1 + self.given.squares.count + self.given.constraints.starts[rows[pooled]]
        return places, total[variables[pooled]], is_upper[pooled] * 1

    def original_weights(self, point: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The multiplier of a total's bound goes to that bound of each of its members."""
        places, totals, sides = self._member_bounds
        by_side = np.zeros((len(self.problem.variables), 2))
        by_side[self._bounded, self._is_upper * 1] = weights[len(weights) - len(self._bounds) :]
        result = super().original_weights(point, weights)
        result[places] = by_side[totals, sides]
        return result

    def derivation(self, known: Derivation) -> Derivation:
        """Each total is defined as a new exact variable, and gets the sums of the bounds."""
        variables = known.variables[self._kept]
        pivots = {}
        definitions = {}
        for pool, total in enumerate(self._totals.tolist()):
            members = [known.letter(k) for k in self._members[self._pool == pool].tolist()]
            letter, definitions[total] = known.prover.define({(x,): 1 for x in members})
            pivots[members[0]] = partial(Row, definitions[total].line)
            variables[total] = letters.variable(letter)
        pooled = self._substituted(known, pivots, variables)
        bounds = []
        for total, is_upper in zip(self._bounded.tolist(), self._is_upper.tolist(), strict=True):
            sign = -1 if is_upper else 1
            claim: Terms = {(pooled.letter(total),): sign}
            row = known.prover.derive(claim, [definitions[total].times(-sign)])
            bounds.append(partial(Row, row.line))
        return pooled.changed(self.problem, bounds)


def pool_variables(problem: Problem, candidates: np.ndarray) -> Pooling | None:
    """Pool the linear variables under a mask that have the same coefficient in every polynomial.

    Their own bounds may differ. A variable that any other row singles out stays by itself.
    """
    variables = problem.variables
    candidates = candidates & (variables.kind == Kind.LINEAR) & is_substitutable(problem)
    bounds, bounded, _ = bound_rows(problem, Relation.NONNEGATIVE)
    stack = problem.polynomials
    own = 1 + problem.squares.count + problem.constraints.starts[bounds]
    variable = letters.variable(stack.monomials.max(axis=1, initial=0))
    terms = np.append(candidates, False)[variable] & ~np.isin(stack.row, own)
    places = stack.row[terms], variable[terms]
    matrix = sparse.csc_array((stack.coefficients[terms], places), (stack.count, len(variables)))
    alike: dict[tuple[bytes, bytes], list[int]] = {}
    for k in np.flatnonzero(candidates).tolist():
        column = slice(matrix.indptr[k], matrix.indptr[k + 1])
        key = matrix.indices[column].tobytes(), (matrix.data[column] + 0.0).tobytes()
        alike.setdefault(key, []).append(k)
    pools = [members for members in alike.values() if len(members) > 1]
    if not pools:
        return None
    members = np.concatenate(pools)
    pool = np.repeat(np.arange(len(pools)), [len(each) for each in pools])
    return Pooling(problem, members, pool, bounds[np.isin(bounded, members)])
