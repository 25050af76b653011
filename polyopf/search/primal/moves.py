"""Local search over integer and two-valued variables: take the best step in one, while it helps."""

import numpy as np

from polyopf.model import Polynomials, Problem, Relation, letters
from polyopf.model import monomials as mono
from polyopf.model.intervals import exponents
from polyopf.model.tolerances import FEASIBILITY

# One search evaluates at most this many letters, which takes some tens of milliseconds.
_MAX_LETTERS = 3_000_000
# A step that gains less than this share of the cost's terms may owe that to rounding.
_MIN_GAIN = 1e-11


class Moves:
    """For real equalities and inequalities. Variables `binary` take one of their `values`."""

    def __init__(self, problem: Problem, binary: np.ndarray, values: np.ndarray) -> None:
        self._binary = binary
        self._sums = values.sum(axis=0)
        count = len(problem.variables)
        constraints = problem.constraints
        self._rows = rows = Polynomials.concatenate([problem.objective, constraints.polynomials])
        self._equal = np.append(False, constraints.relation == Relation.ZERO)
        self._discrete = problem.is_integer
        self._discrete[binary] = True
        words = mono.variables_of(rows.monomials)
        term, column = np.nonzero(np.append(self._discrete, False)[words] & (exponents(words) > 0))
        self._term = term
        self._variable = words[term, column]
        self._words = words[term]
        self._own = self._words == self._variable[:, None]
        keys, self._pair = np.unique(rows.row[term] * count + self._variable, return_inverse=True)
        self._pair_row, self._pair_variable = np.divmod(keys, count)
        self._weights = self._cost_weights(count)
        sizes = rows.largest(np.abs(rows.coefficients))
        self._strictness = (self._weights == 0) / np.where(sizes > 0, sizes, 1)

    def _cost_weights(self, count: int) -> np.ndarray:
        """A row that only sets a continuous term of the cost, as `t >= f(x)`, is a part of that."""
        rows = self._rows
        weights = 1.0 * (np.arange(self._rows.count) == 0)
        degrees = mono.degrees(rows.monomials)
        last = mono.variables_of(rows.monomials.max(axis=1, initial=0))
        coupled = (rows.total(degrees) > 1) | (weights > 0)
        uses = np.bincount(
            letters.number(rows.monomials[coupled[rows.row]].ravel()), minlength=count + 1
        )[1:]
        linear = (degrees == 1) & coupled[rows.row] & (~self._discrete & (uses == 2))[last]
        own = linear & (rows.row == 0)
        other = np.flatnonzero(linear & (rows.row > 0))
        slopes = np.bincount(last[own], rows.coefficients[own].real, count)
        shares = -slopes[last[other]] / rows.coefficients[other].real
        weights[rows.row[other]] = shares * (self._equal[rows.row[other]] | (shares < 0))
        return weights

    def __call__(self, start: np.ndarray) -> tuple[np.ndarray, int]:
        """A point that no step makes more feasible, or else cheaper; and the number of steps."""
        x = start.copy()
        rows = self._rows
        count = len(start)
        most = min(4 * count + 20, _MAX_LETTERS // (self._words.size + rows.monomials.size + 1) + 1)
        row = self._pair_row
        variable = self._pair_variable
        for steps in range(1, most + 1):  # noqa: B007
            table = np.append(x, 1.0)
            terms = rows.coefficients.real * table[letters.variable(rows.monomials)].prod(axis=1)
            values = np.bincount(rows.row, terms, rows.count)
            targets = x + np.array([[-1.0], [1.0]])
            targets[:, self._binary] = self._sums - x[self._binary]
            before = self._missed(values[row], row)
            costs = []
            misses = []
            for target in targets[: 1 if len(self._binary) == self._discrete.sum() else 2]:
                moved = np.where(self._own, target[self._variable, None], table[self._words])
                changes = rows.coefficients.real[self._term] * moved.prod(axis=1)
                changes = np.bincount(self._pair, changes - terms[self._term], len(row))
                after = self._missed(values[row] + changes, row)
                costs.append(np.bincount(variable, changes * self._weights[row], count))
                misses.append(np.bincount(variable, after - before, count))
            cost = np.concatenate(costs)
            missed = np.concatenate(misses)
            if missed.min() < -FEASIBILITY:
                best = int(np.where(missed < missed.min() / 2, cost, np.inf).argmin())
            else:
                best = int(np.where(missed <= 0, cost, np.inf).argmin())
                if not cost[best] < -_MIN_GAIN * np.abs(terms * self._weights[rows.row]).sum():
                    break
            x[best % count] = targets.flat[best]
        return x, steps

    def _missed(self, values: np.ndarray, row: np.ndarray) -> np.ndarray:
        missed = np.where(self._equal[row], np.abs(values), -values) * self._strictness[row]
        return missed * (missed > FEASIBILITY / 1000)
