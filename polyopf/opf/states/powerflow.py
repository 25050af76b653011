"""A power flow whose controls are free, and stay inside their limits.

The unknowns are the buses' angles and magnitudes, the units' P and Q, and a slack for each limited
row. Each Newton step is the least one when every unknown is measured in its distance from its
limits: Dikin's affine scaling. On four networks of 24 to 1,354 buses, it takes 3 to 9 steps.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from polyopf.opf.grid import Dispatch, Grid, check

TOLERANCE = 1e-8
"""The violation, per unit, at which a power flow has converged."""

_MAX_ITERATIONS = 20
# With a shared factorization, most outages of case1354pegase take 5 to 11 steps, and few over 20.
_MAX_SHARED_ITERATIONS = 25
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


class PowerFlow:
    """The power flow of a grid from a start. `dispatch` is its best iterate.

    Its unknowns are the slacks of all rows and then the `_Equations`' own, in one vector.
    """

    def __init__(self, grid: Grid, start: Dispatch) -> None:
        buses, units = grid.buses, grid.units
        self._equations = equations = _Equations(grid, start)
        values = equations.values(start)
        low, high = equations.limits
        angle = np.angle(start.voltage)
        fixed = np.where(buses.is_reference, 0, np.inf)
        self._lower = np.concatenate([low, angle - fixed, buses.vmin, units.lower])
        self._upper = np.concatenate([high, angle + fixed, buses.vmax, units.upper])
        self._push = _PUSH * np.minimum(self._upper - self._lower, _REACH)
        given = np.concatenate([values, angle, np.abs(start.voltage), start.outputs])
        self._unknowns = np.clip(given, self._lower + self._push, self._upper - self._push)
        self._is_held = low == high
        self.dispatch = start
        self._iterate()

    def _iterate(self) -> None:
        unknowns, equations = self._unknowns, self._equations
        slacks, x = np.split(unknowns, [len(self._is_held)])
        least = np.inf
        for _ in range(_MAX_ITERATIONS):
            dispatch = equations.dispatch(x)
            values = equations.values(dispatch)
            if (worst := equations.excess(values)) < least:
                self.dispatch = dispatch
                least = worst
            if not TOLERANCE < worst < 1 / TOLERANCE or (newton := self._linearized()) is None:
                break
            step = newton((slacks - values)[self._is_held])
            room = np.where(step > 0, self._upper - unknowns, unknowns - self._lower)[step != 0]
            share = min(_STEP_SHARE * (room / np.abs(step[step != 0])).min(initial=np.inf), 1.0)
            if not share > _LEAST_STEP:
                break
            unknowns += share * step  # and so do `slacks` and `x`, which are views of it

    def _linearized(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """The function from the held rows' residuals to the Newton step; None if there is none.

        A row that is far from its limits is not held, and its slack just follows it.
        """
        unknowns, equations = self._unknowns, self._equations
        count = len(self._is_held)
        dispatch = equations.dispatch(unknowns[count:])
        values = equations.values(dispatch)
        low, high = equations.limits
        self._is_held |= np.minimum(values - low, high - values) < 2 * self._push[:count]
        unknowns[:count][~self._is_held] = values[~self._is_held]
        held = np.flatnonzero(self._is_held)
        distance = np.minimum(np.minimum(unknowns - self._lower, self._upper - unknowns), _REACH)
        own, spread = distance[held] ** 2, distance[count:] ** 2
        rows = equations.jacobian(dispatch)[held]
        weighted = (rows * spread).T.tocsr()
        normal = rows @ weighted + sparse.diags_array(own + _REGULARIZATION)
        try:
            factors = splu(normal.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError:  # singular
            return None

        def newton(residuals: np.ndarray) -> np.ndarray:
            multipliers = factors.solve(residuals)
            step = np.zeros(len(unknowns))
            step[held] = -own * multipliers
            step[count:] = weighted @ multipliers
            return step

        return newton

    @cached_property
    def _last_newton(self) -> Callable[[np.ndarray], np.ndarray] | None:
        return self._linearized()

    def without(self, branches: np.ndarray, units: np.ndarray) -> Dispatch:
        """The best iterate of the flow without the branches and the units under these masks.

        All outages share the factorization at this flow's solution. An outage changes few of its
        rows, and Anderson acceleration makes up for those.
        """
        best = self.dispatch
        if (newton := self._last_newton) is None:
            return best
        equations = self._equations
        count = len(self._is_held)
        held = np.flatnonzero(self._is_held)
        is_free = np.ones(len(self._unknowns))
        is_free[len(is_free) - 2 * len(units) :] = np.tile(~units, 2)
        lower, upper = (np.where(is_free, end, 0) for end in (self._lower, self._upper))
        in_service = np.tile(~branches, 2)
        unknowns = self._unknowns
        least = np.inf
        # The residuals' changes so far, made orthonormal, and the steps that cause them.
        changes = np.zeros((_MAX_SHARED_ITERATIONS, len(held)))
        steps = np.zeros((_MAX_SHARED_ITERATIONS, len(unknowns)))
        step = before = None
        for k in range(_MAX_SHARED_ITERATIONS):
            inside = np.clip(unknowns, lower, upper)
            dispatch = equations.dispatch(inside[count:])
            values = equations.values(dispatch, in_service)
            residuals = (inside[:count] - values)[held]
            if (worst := equations.excess(values)) < least:
                best = dispatch
                least = worst
            if not (worst > TOLERANCE and TOLERANCE < np.abs(residuals).max() < 1 / TOLERANCE):
                break
            if step is not None:
                change = before - residuals
                weights = changes[:k] @ change
                change -= weights @ changes[:k]
                size = np.linalg.norm(change)
                changes[k] = change / size
                steps[k] = (step - weights @ steps[:k]) / size
            weights = changes[: k + 1] @ residuals
            step = weights @ steps[: k + 1] + newton(residuals - weights @ changes[: k + 1])
            unknowns = unknowns + step
            before = residuals
        return best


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

        # A limit on current is one on power, in proportion to the voltage.
        current = lines.max_current.T.ravel()
        self._current = np.where(np.isfinite(current), current, 0)
        rating = np.where(np.isfinite(current), 0, np.tile(lines.rating, 2))
        half = lines.angle_offsets(lines.angles(start.voltage))[1]
        zeros = np.zeros(2 * count)
        self.limits = (
            np.concatenate([zeros, np.full(len(rating), -np.inf), -half, grid.couplings.lower]),
            np.concatenate([zeros, rating, half, grid.couplings.upper]),
        )

    def dispatch(self, x: np.ndarray) -> Dispatch:
        angle, size = x[: 2 * len(self._grid.buses)].reshape(2, -1)
        p, q = x[2 * len(angle) :].reshape(2, -1)
        return replace(self._start, voltage=size * np.exp(1j * angle), output=p + 1j * q)

    def _flows(self, dispatch: Dispatch) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At each branch end: the voltage's magnitude, and the flow's own and mutual terms."""
        size = np.abs(dispatch.voltage)[self._near]
        near, far = dispatch.voltage[self._near], dispatch.voltage[self._far]
        return size, size**2 * self._own.conj(), near * (self._mutual * far).conj()

    def values(self, dispatch: Dispatch, in_service: np.ndarray | bool = True) -> np.ndarray:
        """The rows' values, with only the branch ends under a mask."""
        grid = self._grid
        size, own, mutual = self._flows(dispatch)
        flow = (own + mutual) * in_service
        surplus = check.surplus(grid, dispatch, *flow.reshape(2, -1))
        offset = grid.branches.angle_offsets(grid.branches.angles(dispatch.voltage))[0]
        offset = offset * np.broadcast_to(in_service, len(flow))[: len(offset)]
        loading = np.abs(flow) - self._current * size
        coupled = grid.couplings.matrix @ dispatch.outputs
        return np.concatenate([surplus.real, surplus.imag, loading, offset, coupled])

    def excess(self, values: np.ndarray) -> float:
        """The most by which some values of the rows are outside their limits."""
        low, high = self.limits
        return float(np.maximum(low - values, values - high).max())

    def jacobian(self, dispatch: Dispatch) -> sparse.csr_array:
        """The rows' derivatives by the unknowns."""
        grid = self._grid
        count = len(grid.buses)
        size = np.abs(dispatch.voltage)
        near, own, mutual = self._flows(dispatch)
        flow = own + mutual
        ends = np.arange(len(flow))
        columns = np.concatenate([self._near, self._far, count + self._near, count + self._far])
        slopes = [1j * mutual, -1j * mutual, (own + flow) / near, mutual / size[self._far]]
        by_flow = _matrix(np.tile(ends, 4), columns, np.concatenate(slopes), len(ends), self._width)

        at = np.arange(count)
        shunts = _matrix(at, count + at, 2 * size * grid.buses.shunt.conj(), count, self._width)
        by_surplus = self._supply - shunts - self._to_buses @ by_flow

        direction = np.exp(-1j * np.angle(flow))
        by_loading = (by_flow * direction[:, None]).real
        by_loading -= _matrix(ends, count + self._near, self._current, len(ends), self._width)
        coupled = grid.couplings.matrix @ self._outputs
        blocks = by_surplus.real, by_surplus.imag, by_loading, self._angles, coupled
        return sparse.vstack(list(map(sparse.csr_array, blocks)), format="csr")


def _matrix(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray | float, height: int, width: int
) -> sparse.csr_array:
    return sparse.csr_array((values + np.zeros(len(rows)), (rows, columns)), (height, width))
