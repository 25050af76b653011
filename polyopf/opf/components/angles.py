"""Limits on the angle between two voltages, as rows on `W = V_f conj(V_t)`."""

from math import ceil

import numpy as np

from polyopf.opf.components.numbers import decimals
from polyopf.opf.components.records import Stack
from polyopf.opf.components.state import Elements, State
from polyopf.opf.grid.equipment import angle_limits as arcs
from polyopf.opf.network.columns import Bus


def angle_limits(state: State) -> None:
    """`ANGMIN <= angle(V_f) - angle(V_t) <= ANGMAX` on the branches that have such limits."""
    lines = state.grid.branches
    ends = arcs(lines.table)
    # The width decides the form of the rows, so it is exact in either arithmetic.
    distinct, place = np.unique(ends[0] + 1j * ends[1], return_inverse=True)
    width = decimals(distinct.imag) - decimals(distinct.real)
    limited = (width < 360)[place]
    if limited.any():
        low, high = state.numbers(ends[:, limited])
        form = np.sign(width - 180).astype(int)[place][limited]
        elements = state.branches[limited]
        _arcs(state, elements, "angle", lines.ends[limited], low, high, form, ("ANGMIN", "ANGMAX"))


def reference_differences(state: State) -> None:
    """Only differences of angles count, so a further reference bus is held against the first."""
    grid = state.grid
    further = np.setdiff1d(np.flatnonzero(grid.buses.is_reference), grid.anchors)
    if len(further):
        first = grid.anchors[grid.island[further]]
        apart = _file_angles(state, further) - _file_angles(state, first)
        ends = np.column_stack([further, first])
        form = np.full(len(further), -1)
        _arcs(state, state.buses[further], "reference angle", ends, apart, apart, form, None)


def reference_angles(state: State) -> None:
    """Hold each island's reference at the file's angle, for rows that a common turn changes."""
    anchors = state.grid.anchors
    turned = state.voltage[anchors] * state.turn(-_file_angles(state, anchors))
    state.equal(state.buses[anchors], "angle", turned.imag)
    state.limit(state.buses[anchors], "angle side", turned.real, 0, columns=None)


def _file_angles(state: State, buses: np.ndarray) -> np.ndarray:
    return state.numbers(np.nan_to_num(state.grid.buses.table[buses, Bus.VA], posinf=0, neginf=0))


def _arcs(
    state: State,
    elements: Elements,
    quantity: str,
    ends: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    form: np.ndarray,
    columns: tuple[str, str] | None,
) -> None:
    """Hold the angle between the buses `ends`, of shape (elements, 2), from `low` to `high`.

    Any arc is `Re(W exp(-j middle)) >= cos(half) |V_f| |V_t|`. `form` is -1, 0 or 1 for one that is
    under, at or over half a turn. One that is under is also a wedge between two half planes; the
    solvers then get only those, which need no magnitudes.
    """
    tops = [state.voltage_limits(bus)[1] for bus in ends.T]
    top = np.prod([np.where((each > 0) & (each < np.inf), each, 1) for each in tops], axis=0)
    scale = 1 / state.numbers([max(ceil(each), 1) for each in top.tolist()])
    across = state.voltage[ends[:, 0]] * state.voltage[ends[:, 1]].conj() * scale

    def turned(chosen: np.ndarray, degrees: np.ndarray) -> Stack:
        return across[chosen] * state.turn(-degrees[chosen])

    middle = (low + high) / 2
    if (whole := (form >= 0) | state.exact).any():
        excess = turned(whole, middle).real
        curved = np.flatnonzero(((form > 0) | state.exact)[whole])
        chosen = np.flatnonzero(whole)[curved]
        sizes = state.magnitude(ends[chosen, 0]) * state.magnitude(ends[chosen, 1])
        floor = sizes * state.turn((high - low)[chosen] / 2).real * scale[chosen]
        excess -= floor.summed(curved, excess.count)
        state.limit(elements[whole], f"{quantity} range", excess, 0, columns=columns)
    if (ray := low == high).any():
        state.limit(elements[ray], quantity, turned(ray, low).imag, 0, 0, columns=columns)
        state.limit(elements[ray], f"{quantity} side", turned(ray, low).real, 0, columns=None)
    if (wedge := (form < 0) & ~ray).any():
        state.limit(elements[wedge], quantity, turned(wedge, low).imag, lower=0, columns=columns)
        state.limit(elements[wedge], quantity, turned(wedge, high).imag, upper=0, columns=columns)
