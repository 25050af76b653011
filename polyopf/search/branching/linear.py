"""The plug-ins on a box's linear program: its relaxator, and bound tightening over it."""

from functools import partial

import numpy as np

from polyopf.search.branching.simplex import LinearProgram
from polyopf.search.branching.visit import Plugin, Relaxed, Visit

# Rounds of added rows for one relaxation; and of those, rounds of squares alone. The first box
# gets three times as many squares, since all boxes start from its rows.
_MAX_ROUNDS = 25
_SQUARE_ROUNDS = 3
# A round of rows that closes less than this share of the gap has stalled. Below the first box,
# only so many rounds go on regardless.
_MIN_GAIN = 0.02
_FREE_ROUNDS = 5
# A row without a multiplier counts for this share of the cost's scale in the choice of a split.
_MIN_ROW_WEIGHT = 1e-3
# No tightening over a program whose value is this many times the box's gap under its bound.
_MAX_WEAKNESS = 20.0
# A solution within this share of a range's end shows that the end cannot move far.
_NEAR_END = 0.03
# Tightening may go without a gain for these seconds, beyond those of a relaxation.
_PATIENCE_SECONDS = 0.01
# Tightening one variable takes about this share of a relaxation's time.
_SHARE_PER_VARIABLE = 1 / 3


class LinearRelaxator(Plugin):
    """Solves the linear program with the rows that it turns out to need.

    It stops adding rows once the `stronger` relaxator, which finds its own, would be quicker.
    """

    def __init__(self, program: LinearProgram, stronger: Plugin | None = None) -> None:
        self._program = program
        self._stronger = stronger

    def run(self, visit: Visit) -> None:
        program = self._program
        node = visit.node
        start = visit.relaxed.warm_start() if visit.relaxed else node.warm_start
        began = visit.search.work
        program.load(visit.search, node, start)
        value = -np.inf
        square_rounds = _SQUARE_ROUNDS * (1 if node.depth else 3)
        for number in range(_MAX_ROUNDS + 1):
            if not program.minimize():
                program.refute()
                return report(visit, program, None)
            stalled = program.value - value < _MIN_GAIN * min(
                visit.enough - program.value, program.unit
            )
            value = program.value
            closed = value > visit.enough + 1e-6 * program.unit
            if closed or number == _MAX_ROUNDS or self._gives_way(visit, began):
                break
            broken = program.broken_rows(program.y, 50 + len(program.rows.columns) // 2)
            has_products = len(broken) > 0 and broken.min() < program.rows.triangles
            if stalled and (not has_products or (node.depth and number >= _FREE_ROUNDS)):
                break
            squares = program.broken_squares() if square_rounds > 0 else []
            square_rounds -= not has_products
            if not len(broken) and not squares:
                break
            program.add_rows(broken)
            program.add_squares(squares)
        program.prove(visit.cutoff)
        report(visit, program, program.y)

    def _gives_way(self, visit: Visit, began: float) -> bool:
        stronger = self._stronger
        if stronger is None or visit.search.work - began <= stronger.seconds(visit) / 2:
            return False
        return visit.node.box.is_bounded and visit.is_due(stronger)


class LinearTightening(Plugin):
    """Optimization-based bound tightening: minimizes and maximizes variables over the program."""

    stops_itself = True

    def __init__(self, program: LinearProgram) -> None:
        self._program = program
        self._next_variable = 0

    def seconds(self, visit: Visit) -> float:
        node = visit.node
        if visit.point is None:
            return np.inf
        weak = visit.enough - self._program.value > _MAX_WEAKNESS * (visit.enough - node.bound)
        if weak and node.bound > -np.inf:
            return np.inf
        count = len(node.box.lower) if node.box.is_bounded else 0  # a missing range comes first
        return _SHARE_PER_VARIABLE * count * visit.relax_seconds

    def run(self, visit: Visit) -> None:
        program = self._program
        search = visit.search
        box = visit.node.box
        own = slice(1, len(box.lower) + 1)
        wanted = program.rows.curved | box.given.discrete | np.isinf(box.upper - box.lower)
        wanted &= (program.frame.low[own] == 0) & (box.upper > box.lower)
        waiting = np.array([wanted, wanted])  # the lower and the upper ends
        known = len(box.cuts)
        began = search.work
        patience = _PATIENCE_SECONDS + visit.relax_seconds
        program.add_cutoff(visit.cutoff)
        while visit.node.bound < np.inf and not search.deadline.expired:
            t = program.y[own]
            waiting &= np.array([t > _NEAR_END, t < program.frame.high[own] - _NEAR_END])
            late = search.work - began > patience * (1 + np.sqrt(len(box.cuts) - known))
            if late or not waiting.any():
                break
            left = np.flatnonzero(waiting.any(axis=0))  # in turn, from where the last box stopped
            variable = int(left[np.searchsorted(left, self._next_variable) % len(left)])
            upper = int(waiting[:, variable].argmax())
            waiting[upper, variable] = False
            self._next_variable = variable
            if not program.push(variable, 1.0 - 2 * upper, visit.cutoff):
                break
        if len(box.cuts) > known:
            visit.relax()
        elif program.minimize():
            program.prove(visit.cutoff)


def report(visit: Visit, program: LinearProgram, y: np.ndarray | None) -> None:
    """Give a visit the columns `y` of a relaxation in the program's frame, or None for none."""
    box = visit.node.box
    frame = program.frame
    visit.relaxed = Relaxed(
        None if y is None else frame.centre + frame.scale * y[1 : len(frame.scale) + 1],
        partial(_errors, program, program.y if y is None else y),
        program.rows.curved | box.given.discrete,
        box.lower,
        box.upper,
        program.unit,
        program.warm_start,
        program.rise if y is program.y else None,
    )


def _errors(program: LinearProgram, y: np.ndarray) -> np.ndarray:
    """A column counts by how far it is from its monomial, and by its weight in the rows.

    Its variables share that, and one that is near an end of its range gets little.
    """
    rows = program.rows
    count = len(rows.given.lower)
    given = rows.given.rows.count
    owner, entry = rows.entries(np.arange(given))
    moduli = np.abs(program.frame.values[entry]) * (rows.column[entry] > 0)
    largest = np.zeros(given)
    np.maximum.at(largest, owner, moduli)
    weights = _MIN_ROW_WEIGHT * program.unit / (largest + 1e-100)
    known = program.multipliers
    # A product's multiplier goes to its constraint.
    source = rows.factors[known.rows].max(axis=1, initial=0) - 1 - 2 * count
    weights += np.bincount(source[source >= 0], np.abs(known.weights[source >= 0]), given)
    weights[0] = 1
    t = np.append(y[1 : count + 1], 1.0)
    missed = np.minimum(np.abs(y - t[rows.words].prod(axis=1)), 1)
    missed *= np.bincount(rows.column[entry], moduli * weights[owner], len(y))
    inside = np.clip(t, 0, 1)
    shares = np.append((inside * (1 - inside) + 0.05)[:-1], 0)[rows.words]
    shares *= missed[:, None] / (shares.sum(axis=1, keepdims=True) + 1e-100)
    return np.bincount(rows.words.ravel() + 1, shares.ravel(), count + 1)[1:]
