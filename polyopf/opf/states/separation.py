"""Split a problem into its states by a Lagrangian relaxation, and add up their certificates.

The rows between states go into the objective, times a local solution's multipliers. What is left
is a sum of small problems, and the sum of their bounds is a bound. Nothing here is trusted: the
joined certificate is checked against the whole problem like any other.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from polyopf.model import Groups, Kind, Polynomials, Problem, letters
from polyopf.model import monomials as mono
from polyopf.model.certificate import Certificate, SumOfSquares
from polyopf.model.reformulation import Reformulation
from polyopf.search.task import LocalSolution


@dataclass(frozen=True, eq=False)
class Part:
    """The `problem` of one state, its `groups`, and its share of the local `solution`.

    The whole problem knows its `variables`, `constraints` and `squares` by these numbers. The
    solution has weights for the `uncut` first constraints, and the others are cuts.
    """

    problem: Problem
    groups: Groups
    solution: LocalSolution
    uncut: int
    variables: np.ndarray
    constraints: np.ndarray
    squares: np.ndarray


class Separation:
    """The `parts` of a problem at a local solution, which has weights for all rows but the cuts.

    A part is a set of variables that products join. It has the rows that hold no other part's,
    and their linear variables. One of those may be in several parts, as a store's power is in the
    states after outages: each then has a copy, at the price that makes it stationary there.
    """

    def __init__(self, problem: Problem, groups: Groups, solution: LocalSolution) -> None:
        assert solution.weights is not None
        self._problem = problem
        self._point = solution.point
        constraints = problem.constraints
        count = len(problem.variables)
        given = -np.real(solution.weights[1 + problem.squares.count :])
        self._uncut = int(np.searchsorted(constraints.starts, len(given)))
        self._weights = np.pad(given, (0, constraints.polynomials.count - len(given)))
        self._tangents = problem.squares(solution.point).real

        support = constraints.support(count)
        members = _joined_by_products(problem, support)
        touched = (support @ members.T).sign()
        own_rows = touched * (touched.sum(axis=1) == 1)[:, None]
        is_linear = problem.variables.kind == Kind.LINEAR
        members = sparse.csr_array((members + own_rows.T @ support * is_linear).sign())
        rows = _within(support, members)
        self._row_part = _first(rows)
        self._square_part = _first(_within(problem.squares.support(count), members))
        group_part = _first(_within(groups.support(count), members))
        self._holders = members.sum(axis=0)
        self._costs = self._dualized(_first(members))
        self.parts = [
            self._part(k, members[[k]].nonzero()[1], rows[[k]].nonzero()[1], groups, group_part)
            for k in range(members.shape[0])
        ]

    def _dualized(self, part_of: np.ndarray) -> Polynomials:
        """Each part's terms of the objective less the weighted rows that are in no part."""
        problem = self._problem
        outside = self._row_part[problem.constraints.owner] < 0
        total = Polynomials.concatenate(
            [
                problem.objective,
                problem.squares * (2 * self._tangents * (self._square_part < 0)),
                problem.constraints.polynomials * (-self._weights * outside),
            ]
        ).summed()
        variable = letters.variable(total.monomials.max(axis=1, initial=0))
        kept = np.append(self._holders == 1, False)[variable]
        terms = part_of[variable[kept]], total.monomials[kept], total.coefficients[kept]
        return Polynomials.from_terms(part_of.max() + 1, *terms)

    def _part(
        self,
        number: int,
        variables: np.ndarray,
        rows: np.ndarray,
        groups: Groups,
        group_part: np.ndarray,
    ) -> Part:
        whole = self._problem
        variables = np.sort(variables)
        rows = np.sort(rows)
        place = np.full(len(whole.variables), -1)
        place[variables] = np.arange(len(variables))
        constraints = whole.constraints[rows]
        is_first_holder = (self._row_part[rows] == number)[constraints.owner]
        weights = self._weights[whole.constraints.rows(rows)] * is_first_holder
        squares = np.flatnonzero(self._square_part == number)
        slopes = 2 * self._tangents[squares]
        balance = Polynomials.concatenate(
            [constraints.polynomials * weights, whole.squares[squares] * -slopes]
        )
        variable = letters.variable(balance.monomials.max(axis=1, initial=0))
        shared = balance.filtered(np.append(self._holders > 1, False)[variable]).summed()
        problem = Problem(
            whole.variables[variables],
            _renamed(self._costs[[number]] + shared, place),
            _renamed(whole.squares[squares], place),
            replace(constraints, polynomials=_renamed(constraints.polynomials, place)),
        )
        own = np.flatnonzero(group_part == number)
        watched = np.flatnonzero(group_part[groups.owner] == number)
        groups = Groups(
            tuple(groups.labels[k] for k in own),
            _renamed(groups.polynomials[watched], place),
            np.searchsorted(own, groups.owner[watched]),
        )
        is_uncut = rows < self._uncut
        weights = np.concatenate([[1.0], slopes, -weights[is_uncut[constraints.owner]]])
        solution = LocalSolution(self._point[variables], weights, converged=True)
        return Part(problem, groups, solution, int(is_uncut.sum()), variables, rows, squares)

    def joined(self, certificates: Sequence[Certificate]) -> Certificate:
        """The certificate of the whole problem, from one of each part's `problem`."""
        whole = self._problem
        constraints = whole.constraints
        pairs = list(zip(self.parts, certificates, strict=True))
        boxes = np.concatenate([part.variables[each.restatement.boxes] for part, each in pairs])
        steps = replace(Reformulation.plain(whole), boxes=boxes)
        weights = np.pad(self._weights * (self._row_part[constraints.owner] < 0), (0, len(boxes)))
        tangents = self._tangents.copy()
        shares = np.zeros(len(tangents))
        sums = []
        ideals = []
        ideal_rows = []
        boxes_before = 0
        for part, each in pairs:
            steps.centre[part.variables] = each.restatement.centre
            steps.scale[part.variables] = each.restatement.scale
            own_boxes = boxes_before + np.arange(len(each.restatement.boxes))
            boxes_before += len(own_boxes)
            places = constraints.rows(part.constraints), constraints.polynomials.count + own_boxes
            weights[np.concatenate(places)] += each.weights
            tangents[part.squares] = each.tangents
            shares[part.squares] = each.shares
            rows = np.concatenate([part.constraints, len(constraints) + own_boxes, [-1]])
            roots = _renamed(each.sums.roots, part.variables)
            sums.append(replace(each.sums, roots=roots, constraint=rows[each.sums.constraint]))
            ideals.append(_renamed(each.ideal, part.variables))
            ideal_rows.append(rows[each.ideal_constraint])
        ideal = Polynomials.concatenate(ideals), np.concatenate(ideal_rows)
        return Certificate(steps, weights, tangents, shares, _total(sums), *ideal)


def _joined_by_products(problem: Problem, support: sparse.csr_array) -> sparse.csr_array:
    """Ones where a part has a variable that is not linear: shape (parts, variables).

    Real variables that no product joins to a voltage, such as its magnitude, go with the voltages
    of the first row that holds them with those of just one part.
    """
    variables = problem.variables
    count = len(variables)
    terms = problem.polynomials.monomials
    held = Polynomials.of_monomials(terms[mono.degrees(terms) > 1]).support(count)
    family = connected_components(held.T @ held, directed=False)[1]
    chosen = np.flatnonzero(variables.kind != Kind.LINEAR)
    members = sparse.csr_array((np.ones(len(chosen)), (family[chosen], chosen)), (count, count))
    has_voltages = members @ variables.is_complex > 0
    touched = (support @ members.T).sign()
    touched = sparse.csr_array(touched[np.flatnonzero(touched @ has_voltages == 1)])
    row = _first(touched)
    moves = (row >= 0) & ~has_voltages
    home = np.arange(count)
    home[moves] = _first(sparse.csr_array((touched * has_voltages).T))[row[moves]]
    kept, part = np.unique(home[family[chosen]], return_inverse=True)
    return sparse.csr_array((np.ones(len(chosen)), (part, chosen)), (len(kept), count))


def _within(support: sparse.csr_array, members: sparse.csr_array) -> sparse.csr_array:
    """Ones where a part has all variables of a row of `support`: shape (parts, rows)."""
    shared = (members @ support.T).tocoo()
    inside = shared.data == np.diff(support.indptr)[shared.col]
    places = shared.row[inside], shared.col[inside]
    return sparse.csr_array((np.ones(inside.sum()), places), shared.shape)


def _first(matrix: sparse.csr_array) -> np.ndarray:
    """For each column, the first row that is not zero there; -1 if there is none."""
    rows, columns = matrix.nonzero()
    first = np.full(matrix.shape[1], matrix.shape[0])
    np.minimum.at(first, columns, rows)
    return np.where(first < matrix.shape[0], first, -1)


def _renamed(stack: Polynomials, number: np.ndarray) -> Polynomials:
    """The polynomials with variable `number[i]` in place of variable i. The order must stay."""
    moved = np.append(number, -1)[letters.variable(stack.monomials)]
    return replace(stack, monomials=letters.with_variable(stack.monomials, moved).astype(np.int32))


def _total(sums: list[SumOfSquares]) -> SumOfSquares:
    """Their sum, by halves, so that the time does not grow with the square of their number."""
    half = len(sums) // 2
    return _total(sums[:half]) + _total(sums[half:]) if half else sums[0]
