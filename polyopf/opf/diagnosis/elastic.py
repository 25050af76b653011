"""The elastic problem: the physics of all components holds, and their limits give at a price.

    minimize    the sum of weight * slack
    subject to  each row, with the slack of its limit added, and 0 <= slack <= room

A sum of absolute values is least where few of them are not zero.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from polyopf.deadline import Deadline
from polyopf.model import Polynomials, Relation
from polyopf.opf.components.finishing import problem_of
from polyopf.opf.components.records import Elements, RowBlock
from polyopf.opf.components.standard import build
from polyopf.opf.components.state import Component, State
from polyopf.opf.components.stated import Stated
from polyopf.opf.diagnosis.limits import LOADS, Key, Slacks, key_of
from polyopf.opf.grid import Dispatch, Grid
from polyopf.search.primal.ipopt import Ipopt

# An upper voltage limit gives by at most this share. It keeps the iterates bounded.
_MOST_OVERVOLTAGE = 0.5
# A slack's variable is what it costs at this price, so that Ipopt's first barrier is small beside
# the objective. That halves the iterations on large networks.
_PRICE = 100.0


class Elastic:
    """The problem for one choice of slacks, and a start at a dispatch and the load that it sheds.

    With `flows` it has a variable for each flow: slower, but surer on a large network.
    """

    def __init__(
        self,
        grid: Grid,
        added: Sequence[Component],
        slacks: Slacks,
        start: tuple[Dispatch, np.ndarray],
        flows: bool = False,
    ) -> None:
        self._slacks = slacks
        self._careful = flows
        self._dispatch, self._shed_at_start = start
        self._paid: list[Polynomials] = []
        state = build(State(grid, flows=flows, elastic=True), [*added, self._shed_load])
        self._loosen(state)
        highest = grid.buses.vmax * (1 + _MOST_OVERVOLTAGE)
        level = state.voltage * state.voltage.conj()
        state.limit(state.buses, "overvoltage", level, upper=highest**2, columns=None)
        state.objective = Polynomials.concatenate(self._paid).summed()
        state.cost_weight = 0
        self._stated = Stated(state, problem_of(state), added)

    def solve(self, near: bool, deadline: Deadline) -> tuple[Dispatch, np.ndarray]:
        """The dispatch and the shed load at which Ipopt ends. They may be anything."""
        problem = self._stated.problem
        solver = Ipopt(problem, True, self._careful)
        point = solver(self._stated.state.point(self._dispatch), near, deadline).point
        if len(problem.integers) and np.isfinite(point).all():
            point[problem.integers] = np.round(point[problem.integers].real)
            point = solver(point, True, deadline, problem.integers).point
        dispatch = self._stated.dispatch(point)
        shed = self._shed(point).astype(complex)
        return replace(dispatch, injected=dispatch.injected - shed), shed

    def _slack(self, state: State, key: Key, rows: np.ndarray, start: np.ndarray) -> Polynomials:
        """New variables for how far a limit gives in these rows; 0 for those without room."""
        room = self._slacks.room[key][rows]
        free = np.flatnonzero(room > 0)
        price = _PRICE * self._slacks.weight[key][rows[free]]
        value = np.clip(start, 0, room)[free] * price
        elements = Elements.of(key[0], rows[free], [f"{key[0]} {row}" for row in rows[free]])
        most = room[free] * price
        paid = state.variables(elements, f"{key[1]} slack", 0, most, lambda *_: value, columns=None)
        self._paid.append(paid)
        return (paid * (1 / price)).summed(free, len(rows))

    def _shed_load(self, state: State) -> None:
        """The component of the load that is not served."""
        buses = state.grid.buses
        p, q = (
            self._slack(state, key, buses.row, np.abs(part(self._shed_at_start)))
            * np.sign(part(buses.load))
            for key, part in zip(LOADS, (np.real, np.imag), strict=True)
        )
        self._shed = p + q * 1j
        state.inject(np.arange(len(buses)), self._shed)

    def _loosen(self, state: State) -> None:
        """Add slacks to the rows of limits. All rows that one cell of a table sets share one."""
        start = state.point(self._dispatch)
        blocks = list(state.row_blocks)
        sides = [(k, side) for k, rows in enumerate(blocks) if rows.limits for side in rows.sides]
        keys = [key_of(blocks[k], side) for k, side in sides]
        for key in dict.fromkeys(keys):
            own = [each for each, other in zip(sides, keys, strict=True) if other == key]
            excess = np.full(len(self._slacks.room[key]), -np.inf)
            for k, side in own:
                np.maximum.at(excess, blocks[k].elements.rows, blocks[k].excess(start, side))
            rows = np.unique(np.concatenate([blocks[k].elements.rows for k, _ in own]))
            slack = self._slack(state, key, rows, excess[rows]).summed(rows, len(excess))
            for k, side in own:
                state.row_blocks[k] = _loosened(state.row_blocks[k], side, slack)


def _loosened(rows: RowBlock, side: str, slack: Polynomials) -> RowBlock:
    """The rows with one side moved outwards by a slack, which has an entry per row of the table."""
    sign = -1 if rows.relation == Relation.ZERO and side == "max" else 1
    head, *rest = rows.parts
    parts = [head + slack[rows.elements.rows] * sign, *rest]
    if rows.relation == Relation.NORM and rows.limits:
        # A local solve compares the squares, which then differ about as the moduli do.
        scale = (2 * np.where(rows.limits.limit > 0, rows.limits.limit, 0.5)) ** -0.5
        parts = [part * scale for part in parts]
    return replace(rows, parts=parts)
