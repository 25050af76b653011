"""The linear relaxation's rows with its moment matrices, for the conic backend."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from polyopf.backends import get_backend
from polyopf.backends.resources import solve_seconds
from polyopf.conic import Cones, ConicProgram, ConicSolution, ConicStatus
from polyopf.model.ragged import triangles
from polyopf.presolve.rlt.linearization import Linearization
from polyopf.proofs.boxes import Multipliers
from polyopf.search.core import Search
from polyopf.search.dual.spatial.linear import DENSE_CUT, LinearRelaxation, Square
from polyopf.search.relaxation import solve_program
from polyopf.workers import isolated

_ALL_ROWS = 60_000  # entries: up to so many, every row but the triangles is there from the start
_ROUNDS = 6
_UNBROKEN = 1.0  # seconds
_SET_UP = 6e-3  # seconds
_TOLERANCE, _FIRST_ORDER_TOLERANCE = 1e-8, 1e-4
_MARGIN = 1e-7  # of the scaled cost, on columns without an upper end
_BINDING = 1e-5  # of the largest multiplier

Levels = tuple[float, float]
"""The cutoff, and the bound that is enough."""


def semidefinite_seconds(search: Search, rows: Linearization) -> float:
    """About what one solve takes; infinite if there is no block."""
    cones = Cones(0, 4 * len(rows.columns), (), tuple(len(block.rows) for block in rows.blocks))
    return _SET_UP + solve_seconds(cones, search.backend) if rows.blocks else np.inf


def _solve(search: Search, program: ConicProgram) -> ConicSolution | None:
    """In a process of its own, if Clarabel would be long in one call: `auto` may turn to that."""
    tolerance = _FIRST_ORDER_TOLERANCE if search.backend.name == "scs" else _TOLERANCE
    if solve_seconds(program.cones, get_backend("clarabel")) < _UNBROKEN:
        return solve_program(search, program, tolerance)
    search.backend.prepare(search.deadline)
    work, solution = (
        search.work,
        isolated(partial(solve_program, search, program, tolerance), search.deadline),
    )
    if search.work == work:
        search.spend("solver", 0.0, solve_seconds(program.cones, search.backend))
    return solution


def solve_semidefinite(
    search: Search,
    linear: LinearRelaxation,
    levels: Levels,
    visit: Callable[[np.ndarray], Levels],
    share: bool,
) -> np.ndarray | None:
    """Offer the bound to the box, and return the columns' values.

    `visit` sees those of each round, and may lower the levels. With `share`, the binding rows and
    squares go to the linear relaxation.
    """
    cutoff, enough = levels
    rows, frame, box = linear.rows, linear.frame, linear.box
    chosen = np.unique(linear.active[linear.active > 0])
    if rows.starts[rows.triangles] <= _ALL_ROWS:
        chosen = np.union1d(chosen, np.flatnonzero(frame.usable[: rows.triangles]))
    sides = np.array([len(block.rows) for block in rows.blocks])
    owner, a, b = triangles(sides)
    inside = np.concatenate([block.rows[np.tril_indices(len(block.rows))] for block in rows.blocks])
    matrix = sparse.csr_array((frame.values, rows.column, rows.starts), copy=True)
    norms = np.asarray(abs(matrix).max(axis=1).todense()).ravel()
    largest = np.maximum.reduceat(norms[inside], np.searchsorted(owner, np.arange(len(sides))))
    stretch = np.where(a == b, 1, np.sqrt(2))
    # The columns' own ranges need no multipliers: the remainder is bounded on them.
    unit = sparse.eye_array(len(frame.low), format="csr")
    capped = np.flatnonzero(np.isfinite(frame.high))[1:]
    ranges = sparse.vstack([unit[frame.low == 0], unit[0 * capped] - unit[capped]], "csr")
    cost = linear.cost - _MARGIN * (np.isinf(frame.high) & (frame.low == 0))
    y = None
    for _ in range(_ROUNDS):
        chosen = chosen[(norms[chosen] > 0) & frame.usable[chosen]]
        chosen = chosen[np.argsort(~rows.equal[chosen], kind="stable")]
        scales = np.append(1 / norms[chosen], stretch / (largest[owner] + 1e-100))
        own = sparse.diags_array(scales) @ matrix[np.append(chosen, inside)]
        whole = sparse.vstack([own[: len(chosen)], ranges, own[len(chosen) :]], "csc")
        zero = int(rows.equal[chosen].sum())
        cones = Cones(zero, len(chosen) - zero + ranges.shape[0], (), tuple(sides.tolist()))
        program = ConicProgram(cost[1:], whole[:, 1:], whole[:, [0]].toarray()[:, 0], cones)
        search.spend("solver", 0.0, _SET_UP)
        if (solution := _solve(search, program)) is None:
            return y
        before = box.bound
        refuted = solution.status == ConicStatus.INFEASIBLE
        z = solution.z * (1 if refuted else linear.unit)
        weights = z[: len(chosen)] * scales[: len(chosen)]
        entries = z[len(z) - len(inside) :] * scales[len(chosen) :] / stretch**2
        squares = []
        for k, side in enumerate(sides.tolist()):
            gram = np.zeros((side, side))
            gram[a[owner == k], b[owner == k]] = entries[owner == k]
            values, vectors = np.linalg.eigh(gram)
            squares.append((k, (vectors * np.sqrt(np.maximum(values, 0))).T[values > 0]))
        box.deduce(Multipliers(not refuted, chosen, weights, tuple(squares)), cutoff)
        if solution.status not in (ConicStatus.SOLVED, ConicStatus.INACCURATE):
            return y
        y = np.append(1.0, solution.y)
        cutoff, enough = visit(y)
        slow = box.bound - before < 0.1 * (enough - box.bound)
        broken = np.setdiff1d(linear.broken_rows(y, 2 * len(y), 1e-5), chosen)
        if box.bound >= enough or slow or not len(broken):
            break
        chosen = np.append(chosen, broken)
    if share and box.bound < enough:
        least = _BINDING * linear.unit
        binding = chosen[: len(weights)][np.abs(z[: len(weights)]) > least]
        linear.add_rows(np.setdiff1d(binding, linear.active))
        small = ((k, vectors) for k, vectors in squares if sides[k] <= 2 * DENSE_CUT)
        cuts: list[Square] = [(k, v) for k, vectors in small for v in vectors if v @ v > least]
        linear.add_squares([(k, v / np.abs(v).max()) for k, v in cuts])
    return y
