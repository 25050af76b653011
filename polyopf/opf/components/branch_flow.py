"""Branches in the variables of the branch flow model, which can also be switched.

For the series impedance `z`, `S` is the power that enters it and `l` its squared current. With the
squared voltages `w` at its two ends, `w_far = w_near - 2 Re(conj(z) S) + |z|^2 l` and
`l w_near = |S|^2` (Baran and Wu, 1989). An open branch has all four at zero.
"""

from dataclasses import dataclass

import numpy as np

from polyopf.opf.components.records import Elements, Stack
from polyopf.opf.components.state import State
from polyopf.opf.components.transformers import Inner
from polyopf.opf.grid import Dispatch, Grid
from polyopf.opf.grid.controls import Positions
from polyopf.opf.grid.operation import Forest
from polyopf.opf.network.columns import Branch


@dataclass(frozen=True, eq=False)
class PiCircuits:
    """The `powers` and the squared `currents` into both ends of some branches' pi circuits."""

    powers: tuple[Stack, ...]
    currents: tuple[Stack, ...]


def switches(state: State) -> None:
    """Add a binary for each branch that may be switched: 1 if it is closed."""
    grid = state.grid
    chosen = np.flatnonzero(np.isin(grid.branches.row, list(grid.controls.switched)))
    if not len(chosen):
        return
    elements = state.branches[chosen]

    def value(dispatch: Dispatch, _: np.ndarray) -> np.ndarray:
        return grid.positions(dispatch).closed[elements.rows]

    closed = state.variables(elements, "closed", 0, 1, value, "integer", None)
    state.closed += (closed - 1).summed(chosen, len(grid.branches))

    def read(point: np.ndarray, positions: Positions) -> None:
        positions.closed[elements.rows] = closed(point).real

    state.readers.append(read)


def branch_flows(state: State, chosen: np.ndarray, inner: Inner) -> PiCircuits:
    """Add the variables and rows of some branches, and set their entries of `state.across`."""
    grid = state.grid
    lines = grid.branches[chosen]
    elements = state.branches[chosen]
    r, x, b = state.numbers(lines.table[:, [Branch.BR_R, Branch.BR_X, Branch.BR_B]].T)
    size = r * r + x * x
    impedance = state.complex(r, x)
    closed = state.closed[chosen]
    far_low, far_high = state.voltage_limits(lines.to_bus)
    limits = (inner.low[chosen], inner.high[chosen]), (far_low, far_high)
    most = _largest_currents(state, chosen, limits, size, abs(b) / 2)

    def flows(dispatch: Dispatch) -> tuple[np.ndarray, np.ndarray]:
        near, current = _series(grid, dispatch)
        return (near * current.conj())[chosen], np.abs(current[chosen]) ** 2

    reach = _root_above(most) * inner.high[chosen]
    p = state.auxiliary(elements, "series P", -reach, reach, lambda at, _: flows(at)[0].real)
    q = state.auxiliary(elements, "series Q", -reach, reach, lambda at, _: flows(at)[0].imag)
    current = state.auxiliary(elements, "squared current", 0, most, lambda at, _: flows(at)[1])
    power = p + q * 1j
    levels = inner.level[chosen], state.level[lines.to_bus]
    is_switched = np.isin(lines.row, list(grid.controls.switched))
    near, far = (
        _while_closed(state, elements, name, level, closed, ends, is_switched)
        for name, level, ends in zip(("near", "far"), levels, limits, strict=True)
    )
    state.equal(elements, "drop", near - (p * r + q * x) * 2 + current * size - far)
    state.cone(elements, "series cone", current, near, power)
    capped = is_switched & (most < np.inf)
    state.implied(
        elements[capped], "open current", closed[capped] - current[capped] * (1 / most[capped])
    )
    # With switches, the cone alone is relaxed: its variables then stay out of all products.
    if state.exact or not grid.controls.switched:
        state.equal(elements, "series current", current * near - p * p - q * q)
    across = near - power * impedance.conj()
    if not grid.branch_flow:
        # Closed, this is `V_near conj(V_far) = across`. With the rows above, it is the convex hull
        # of the branch's two states in the products of voltages.
        missed = inner.voltage[chosen] * state.voltage[lines.to_bus].conj() - across
        state.cone(elements, "switch cone", levels[0] - near, levels[1] - far, missed)
    else:
        state.voltage_reader = lambda point, positions: _voltages(state, power, point, positions)
    state.across = across.summed(chosen, len(grid.branches))

    half = b / 2
    delivered = power - current * impedance
    return PiCircuits(
        (power - near * half * 1j, -delivered - far * half * 1j),
        (
            current + near * half**2 - q * (2 * half),
            current + far * half**2 + delivered.imag * (2 * half),
        ),
    )


def _while_closed(
    state: State,
    elements: Elements,
    end: str,
    level: Stack,
    closed: Stack,
    limits: tuple[np.ndarray, np.ndarray],
    is_switched: np.ndarray,
) -> Stack:
    """A squared voltage times `closed`. Where that is a binary, four linear rows say so."""
    if not is_switched.any():
        return level
    own = elements[is_switched]
    whole = level[is_switched]
    on = closed[is_switched]
    low, high = (each[is_switched] ** 2 for each in limits)
    name = f"{end} level"
    part = state.auxiliary(own, name, 0, high, lambda _, point: (whole(point) * on(point)).real)
    rest = whole - part
    rows = part - on * low, on * high - part, rest - (1 - on) * low, (1 - on) * high - rest
    for piece, row in enumerate(rows, 1):
        state.limit(own, name, row, 0, columns=None, piece=piece)
    return level - rest.summed(np.flatnonzero(is_switched), len(elements))


def _largest_currents(
    state: State, chosen: np.ndarray, limits: tuple, size: np.ndarray, half_charging: np.ndarray
) -> np.ndarray:
    """A bound on each squared series current: from the voltage limits, and from the rating."""
    lines = state.grid.branches[chosen]
    (_, near_high), (far_low, far_high) = limits
    rating = abs(state.per_unit(lines.table[:, Branch.RATE_A]))
    at_far = np.where(np.isfinite(lines.max_current[:, 1]), rating, np.inf)
    by_power = np.isfinite(lines.rating) & (far_low > 0)
    at_far[by_power] = rating[by_power] / far_low[by_power]
    by_rating = (at_far + np.where(half_charging > 0, half_charging * far_high, 0)) ** 2
    return np.minimum((near_high + far_high) ** 2 / size, by_rating)


def _root_above(squares: np.ndarray) -> np.ndarray:
    """A power of two that is at least each square root. It is the same in either arithmetic."""
    exponents = np.ceil(np.log2(np.maximum(squares.astype(float), 2.0**-40)) / 2 + 0.01)
    return np.array([2 ** int(k) if 0 <= k < np.inf else 2.0**k for k in exponents], squares.dtype)


def _series(grid: Grid, dispatch: Dispatch) -> tuple[np.ndarray, np.ndarray]:
    """The voltage behind each branch's transformer at a dispatch, and its series current."""
    positions = grid.positions(dispatch)
    lines = grid.branches
    near = dispatch.voltage[lines.from_bus] / _ratios(grid, positions)
    current = (near - dispatch.voltage[lines.to_bus]) / lines.impedance
    return near, current * positions.closed[lines.row]


def _ratios(grid: Grid, positions: Positions) -> np.ndarray:
    rows = grid.branches.row
    return positions.tap[rows] * np.exp(1j * np.radians(positions.shift[rows]))


def _voltages(state: State, power: Stack, point: np.ndarray, positions: Positions) -> np.ndarray:
    """The complex voltages at a point: angles add up along the closed branches from each root."""
    grid = state.grid
    lines = grid.branches
    level = np.maximum(state.level(point).real, 0)
    ratio = _ratios(grid, positions)
    across = level[lines.from_bus] / np.abs(ratio) ** 2 - lines.impedance.conj() * power(point)
    apart = np.angle(across * ratio)
    forest = Forest.heaviest(grid, positions.closed[lines.row])
    angle = grid.buses.va.copy()
    for bus in forest.order[forest.parent[forest.order] >= 0].tolist():
        branch = forest.branch[bus]
        sign = 1 if lines.from_bus[branch] == bus else -1
        angle[bus] = angle[forest.parent[bus]] + sign * apart[branch]
    return np.sqrt(level) * np.exp(1j * angle)
