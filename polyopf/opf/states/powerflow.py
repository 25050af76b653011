"""A power flow whose controls are free, and stay inside their limits.

The unknowns are the buses' angles and magnitudes, the units' P and Q, and a slack for each limited
row. Each Newton step is the least one when every unknown is measured in its distance from its
limits: Dikin's affine scaling. On four networks of 24 to 1,354 buses, it takes 3 to 9 steps.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from polyopf.opf.grid import Dispatch, Grid, check

TOLERANCE = 1e-8
"""The violation, per unit, at which a power flow has converged."""

_MAX_ITERATIONS = 20
# The start is moved inside its limits by this share of their range.
_PUSH = 0.1
# A step goes at most this share of the way to a limit.
_STEP_SHARE = 0.9
# The solve gives up once a step is cut to under this share of itself.
_LEAST_STEP = 1e-3
# A limit that is farther off, per unit or in radians, counts as this far.
_REACH = 1.0
# It keeps the equations solvable where a row has no free unknown.
_REGULARIZATION = 1e-14


def power_flow(grid: Grid, start: Dispatch) -> tuple[Dispatch, float]:
    """The best iterate from a start, and the most by which it breaks the grid's limits."""
    buses, units = grid.buses, grid.units
    equations = _Equations(grid, start)
    values, _, low, high = equations(start)
    angle = np.angle(start.voltage)
    fixed = np.where(buses.is_reference, 0, np.inf)
    lower = np.concatenate([low, angle - fixed, buses.vmin, units.lower])
    upper = np.concatenate([high, angle + fixed, buses.vmax, units.upper])
    push = _PUSH * np.minimum(upper - lower, _REACH)
    unknowns = np.concatenate([values, angle, np.abs(start.voltage), start.outputs])
    unknowns = np.clip(unknowns, lower + push, upper - push)
    slacks, x = np.split(unknowns, [len(values)])
    best = start, np.inf
    is_held = low == high
    for _ in range(_MAX_ITERATIONS):
        dispatch = equations.dispatch(x)
        values, jacobian, *_ = equations(dispatch)
        worst = np.maximum(low - values, values - high).max()
        if worst < best[1]:
            best = dispatch, float(worst)
        if not TOLERANCE < worst < 1 / TOLERANCE:
            break
        # A row that is far from its limits is left out, and its slack just follows it.
        is_held |= np.minimum(values - low, high - values) < 2 * push[: len(values)]
        slacks[~is_held] = values[~is_held]
        distance = np.minimum(np.minimum(unknowns - lower, upper - unknowns), _REACH)
        own, spread = np.split(distance**2, [len(values)])
        rows = jacobian[np.flatnonzero(is_held)]
        weighted = (rows * spread).T
        normal = rows @ weighted + sparse.diags_array(own[is_held] + _REGULARIZATION)
        try:
            factors = splu(normal.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError:  # singular
            break
        multipliers = np.zeros(len(values))
        multipliers[is_held] = factors.solve((slacks - values)[is_held])
        step = np.concatenate([-own * multipliers, weighted @ multipliers[is_held]])
        room = np.where(step > 0, upper - unknowns, unknowns - lower)[step != 0]
        share = min(_STEP_SHARE * (room / np.abs(step[step != 0])).min(initial=np.inf), 1.0)
        if not share > _LEAST_STEP:
            break
        unknowns += share * step  # and so do `slacks` and `x`, which are views of it
    return best[0], check.violation(grid, best[0])[0]


class _Equations:
    """A grid's balances, couplings of outputs, ratings and angle limits, with their derivatives."""

    def __init__(self, grid: Grid, start: Dispatch) -> None:
        self._grid = grid
        self._start = start
        lines = grid.branches
        series = 1 / lines.impedance
        own = series + 0.5j * lines.charging
        self._own = np.concatenate([own / np.abs(lines.ratio) ** 2, own])
        self._mutual = np.concatenate([-series / lines.ratio.conj(), -series / lines.ratio])
        self._near = lines.ends.T.ravel()
        self._far = lines.ends[:, ::-1].T.ravel()
        count = len(grid.buses)
        self._width = 2 * count + 2 * len(grid.units)
        self._to_buses = _matrix(
            self._near, np.arange(len(self._near)), 1.0, count, len(self._near)
        )
        outputs = 2 * count + np.arange(2 * len(grid.units))
        parts = np.repeat([1, 1j], len(grid.units))
        self._supply = _matrix(np.tile(grid.units.bus, 2), outputs, parts, count, self._width)
        self._outputs = _matrix(outputs - 2 * count, outputs, 1.0, len(outputs), self._width)
        rows = np.tile(np.arange(len(lines)), 2)
        signs = np.repeat([1.0, -1.0], len(lines))
        self._angles = _matrix(rows, self._near, signs, len(lines), self._width)

    def dispatch(self, x: np.ndarray) -> Dispatch:
        angle, size = x[: 2 * len(self._grid.buses)].reshape(2, -1)
        p, q = x[2 * len(angle) :].reshape(2, -1)
        return replace(self._start, voltage=size * np.exp(1j * angle), output=p + 1j * q)

    def __call__(
        self, dispatch: Dispatch
    ) -> tuple[np.ndarray, sparse.csr_array, np.ndarray, np.ndarray]:
        """The rows' values, their derivatives by the unknowns, and their lower and upper limits."""
        grid = self._grid
        lines, couplings = grid.branches, grid.couplings
        count = len(grid.buses)
        size = np.abs(dispatch.voltage)
        near, far = dispatch.voltage[self._near], dispatch.voltage[self._far]
        own = np.abs(near) ** 2 * self._own.conj()
        mutual = near * (self._mutual * far).conj()
        flow = own + mutual
        ends = np.arange(len(flow))
        columns = np.concatenate([self._near, self._far, count + self._near, count + self._far])
        slopes = [1j * mutual, -1j * mutual, (own + flow) / np.abs(near), mutual / np.abs(far)]
        by_flow = _matrix(np.tile(ends, 4), columns, np.concatenate(slopes), len(ends), self._width)

        surplus = check.surplus(grid, dispatch, *flow.reshape(2, -1))
        at = np.arange(count)
        shunts = _matrix(at, count + at, 2 * size * grid.buses.shunt.conj(), count, self._width)
        by_surplus = self._supply - shunts - self._to_buses @ by_flow

        # A limit on current is one on power, in proportion to the voltage.
        current = lines.max_current.T.ravel()
        is_current = np.isfinite(current)
        current = np.where(is_current, current, 0)
        rating = np.where(is_current, 0, np.tile(lines.rating, 2))
        direction = np.exp(-1j * np.angle(flow))
        by_loading = (by_flow * direction[:, None]).real
        by_loading -= _matrix(ends, count + self._near, current, len(ends), self._width)

        offset, half = lines.angle_offsets(lines.angles(dispatch.voltage))
        zeros = np.zeros(count)
        blocks = (
            (surplus.real, by_surplus.real, zeros, zeros),
            (surplus.imag, by_surplus.imag, zeros, zeros),
            (
                np.abs(flow) - current * np.abs(near),
                by_loading,
                np.full(len(ends), -np.inf),
                rating,
            ),
            (offset, self._angles, -half, half),
            (
                couplings.matrix @ dispatch.outputs,
                couplings.matrix @ self._outputs,
                couplings.lower,
                couplings.upper,
            ),
        )
        values, matrices, low, high = zip(*blocks, strict=True)
        jacobian = sparse.vstack(list(map(sparse.csr_array, matrices)), format="csr")
        return np.concatenate(values), jacobian, np.concatenate(low), np.concatenate(high)


def _matrix(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray | float, height: int, width: int
) -> sparse.csr_array:
    return sparse.csr_array((values + np.zeros(len(rows)), (rows, columns)), (height, width))
